"""Entropy, stability and the exact optimum."""
