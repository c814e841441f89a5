"""Fitting a model to detector readings."""
