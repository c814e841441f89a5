"""The stochastic flow model and its sampler. Private: import from `stochroute`."""
