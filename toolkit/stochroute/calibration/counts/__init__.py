"""A demand from counts on links and turns."""
