"""Plots and HTML pages. Private: import from `stochroute`."""
