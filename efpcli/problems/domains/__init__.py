"""One file for each space that particles can live in."""
