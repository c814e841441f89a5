"""Validation in which a share of the scenario's own cars is guided."""
