"""Version 1 of the HTTP API of the Open Source Routing Machine (OSRM)."""
