"""Lists of stations, and their places on a network."""
