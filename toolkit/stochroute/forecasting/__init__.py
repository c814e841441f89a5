"""Forecasts of speeds, and scores of a model on data that it has not seen."""
