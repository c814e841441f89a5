"""Sensor files as tidy readings, and stations on links. Private: import from `stochroute`."""
