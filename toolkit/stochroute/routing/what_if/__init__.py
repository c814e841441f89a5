"""Closures: which links they cover, and what they do to the rest of the traffic."""
