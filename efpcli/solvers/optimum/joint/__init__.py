"""V* of a system, from the ordinary search for each of its measures."""
