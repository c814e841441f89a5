"""Argument parsing and printing. Private: import from `stochroute`."""
