"""The stochastic flow model: its parameters, its usual day and its state."""
