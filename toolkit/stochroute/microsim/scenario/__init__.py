"""SUMO scenarios: reading the user's, and making one from a map."""
