"""Fitting, state estimation and scoring. Private: import from `stochroute`."""
