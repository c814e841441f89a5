"""The HTTP server: a page with a map, OSRM's API, and a door for live measurements."""
