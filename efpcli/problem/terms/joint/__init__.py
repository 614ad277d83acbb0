"""What ties a measure to things outside it: other measures, constraints, learned parameters."""
