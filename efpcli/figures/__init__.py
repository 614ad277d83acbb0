"""A directory in, pictures out."""
