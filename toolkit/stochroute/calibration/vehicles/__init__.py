"""A model from GPS traces and recorded trips."""
