"""Measuring a running simulation, by its vehicles, loops and signals."""
