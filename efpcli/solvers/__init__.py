"""A problem in; a measure and its certificate out."""
