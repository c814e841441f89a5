"""Sampling futures: Equation 2 of the paper, and what this model adds to it."""
