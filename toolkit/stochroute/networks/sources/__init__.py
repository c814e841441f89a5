"""Networks that are not from OpenStreetMap: SUMO's, the paper's grid, a corridor."""
