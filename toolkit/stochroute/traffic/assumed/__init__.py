"""Assumed traffic, for a map with no measurements."""
