"""Planners against each other, on the same trips in the same traffic."""
