"""The one driver loop, the run directory, comparisons and sweeps."""
