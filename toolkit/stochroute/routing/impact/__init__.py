"""What events do to a whole city."""
