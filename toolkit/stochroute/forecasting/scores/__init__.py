"""A score for each kind of unseen data, and its baselines."""
