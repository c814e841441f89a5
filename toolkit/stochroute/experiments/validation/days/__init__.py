"""Validation without SUMO: through days that were recorded, or sampled from the model."""
