"""From each origin to many places at once: matrices and isochrones."""
