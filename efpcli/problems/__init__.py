"""Data, models and losses, and the compiled field that they exert on particles."""
