"""Typed records of what a run or a search found, and its notices."""
