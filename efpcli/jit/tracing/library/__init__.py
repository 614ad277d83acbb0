"""The formulas of the functions of NumPy and SciPy, written on symbols."""
