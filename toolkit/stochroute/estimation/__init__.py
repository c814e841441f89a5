"""From recent measurements to a `TrafficState`, with a folder for each kind."""
