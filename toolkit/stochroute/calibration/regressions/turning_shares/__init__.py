"""The regression of θ, the share of a link's traffic on each turn."""
