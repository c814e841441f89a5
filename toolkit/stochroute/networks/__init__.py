"""Road networks as arrays: loading, snapping and export. Private: import from `stochroute`."""
