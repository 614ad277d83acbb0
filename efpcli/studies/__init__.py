"""Comparisons and sweeps: many runs, called cells, under one directory."""
