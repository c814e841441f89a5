"""Fitting a model to SUMO runs."""
