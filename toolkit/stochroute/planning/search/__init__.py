"""Time-dependent shortest paths, and the time of a given route."""
