"""Runs of a system: its measures in turns, its multipliers and its learned parameters."""
