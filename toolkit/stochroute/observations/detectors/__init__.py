"""Detector files as tidy readings, and their stations on links."""
