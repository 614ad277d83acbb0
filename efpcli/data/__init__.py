"""The rows of a problem: their encoding, the split, and generated rows."""
