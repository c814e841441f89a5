"""Lists of road segments, and their places on a network."""
