"""`efp init`: a spec for a table."""
