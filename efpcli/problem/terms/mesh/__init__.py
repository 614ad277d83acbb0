"""Pairs that depend on x − x′ alone, summed through a mesh in a time that grows as N."""
