"""The directory format: safe writes, the lock, checkpoints, and reading it back."""
