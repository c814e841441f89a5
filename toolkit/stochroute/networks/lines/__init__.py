"""Road centre lines from a GIS, turned into ways with OpenStreetMap's tags."""
