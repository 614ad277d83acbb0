"""What a run says of itself: its troubles, whether it has settled, and its error bars."""
