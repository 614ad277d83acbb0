"""NumPy in; vector code out. Nothing here knows of a problem."""
