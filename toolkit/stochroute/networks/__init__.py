"""Road networks as arrays: loading, snapping and export."""
