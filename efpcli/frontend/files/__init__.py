"""Running a Python file of the user's, and seeing what it reads and leaves unused."""
