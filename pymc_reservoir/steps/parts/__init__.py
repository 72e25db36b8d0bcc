"""What the step methods share."""
