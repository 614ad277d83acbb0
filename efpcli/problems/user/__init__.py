"""`model: {kind: python}`: a problem from the user's own file."""
