"""The user's functions, held against their formulas and their own derivatives."""
