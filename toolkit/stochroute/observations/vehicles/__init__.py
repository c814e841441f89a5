"""What single vehicles did: their trips, and their passes over links."""
