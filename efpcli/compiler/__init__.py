"""The vector language: its types, its machine code, tracing, and the object cache."""
