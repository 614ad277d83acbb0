"""From a file or a formula to the rows that a model sees, and back to the user's units."""
