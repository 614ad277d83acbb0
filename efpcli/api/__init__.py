"""The Python interface: what `efpcli.run` and its kin do, and what they return."""
