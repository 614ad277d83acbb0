"""Results, in words, on standard output. Warnings and notes go to standard error."""
