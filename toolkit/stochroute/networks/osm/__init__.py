"""OpenStreetMap data, from files, OSMnx graphs and downloads, as road networks."""
