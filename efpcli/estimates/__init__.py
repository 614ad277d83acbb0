"""What one cloud tells: its entropy, its stability, and log Z."""
