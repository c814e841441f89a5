"""Whole jobs: trips, batches, the paper's table, validation. Private: import from `stochroute`."""
