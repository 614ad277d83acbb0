"""The vector language: its types, its machine code, and the object cache."""
