"""One file for each loss ℓ(y, f)."""
