"""F as a sum of terms: their models and losses, rewrites, and the linearisation."""
