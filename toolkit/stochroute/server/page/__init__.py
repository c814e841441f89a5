"""The page with the map, and the answers that its scripts ask for."""
