"""One file for each algorithm: a state, how it starts, and one epoch."""
