"""Validation on days that were recorded."""
