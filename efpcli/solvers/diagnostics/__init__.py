"""What a cloud tells: its entropy, its stability, and whether it is at equilibrium."""
