"""What the picture of each result shows."""
