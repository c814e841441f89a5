"""Everything that touches SUMO. Private: import from `stochroute`."""
