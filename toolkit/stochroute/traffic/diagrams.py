"""Fundamental diagrams: mean speed as a piecewise-linear function of density."""

from dataclasses import dataclass

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.checks import check_array, require


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagrams:
    """A table of diagrams with equally many knots, and the row that each link uses.

    Density is in vehicles per metre and lane. The first knot is at zero and the last at the jam
    density, past which speed stays level. `noise_mps` is the standard deviation on each piece.
    """

    row: Ints  # (links,)
    scale: Floats  # (links,); multiplies the row's speeds and noise, so that links can share rows
    density: Floats  # (rows, knots)
    speed_mps: Floats  # (rows, knots)
    noise_mps: Floats  # (rows, knots - 1)

    def __post_init__(self) -> None:
        rows, knots = np.shape(self.density)
        check_array(self, "row", (len(self.row),), 0, rows - 1, np.int32)
        check_array(self, "scale", self.row.shape, 0)
        check_array(self, "density", (rows, knots), 0)
        check_array(self, "speed_mps", (rows, knots), 0)
        check_array(self, "noise_mps", (rows, knots - 1), 0)
        rising = knots > 1 and not self.density[:, 0].any() and (np.diff(self.density) > 0).all()
        require(rising, "a diagram's densities must rise from zero")

    def mean_speed(self, density: Floats) -> Floats:
        """The diagram's speed on each link, for densities of shape (..., links)."""
        knots, speeds = self.density[self.row], self.speed_mps[self.row]
        covered = np.clip((density[..., None] - knots[:, :-1]) / np.diff(knots), 0, 1)
        return self.scale * (speeds[:, 0] + (covered * np.diff(speeds)).sum(axis=-1))
