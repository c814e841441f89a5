"""Finding SUMO's programs, and running them."""
