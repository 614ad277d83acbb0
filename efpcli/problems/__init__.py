"""What is minimised: models, losses, the reference measure and the user's file."""
