"""Time-dependent search and the planners. Private: import from `stochroute`."""
