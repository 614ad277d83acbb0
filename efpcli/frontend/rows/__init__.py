"""How the rows of a table reach the functions that read them: by name, by group, and with gaps."""
