"""A file or a frame in, typed columns out."""
