"""What is solved, and its δF/δm."""
