"""The usual day by type of day and time, and the log delay in which traffic departs from it."""

from dataclasses import dataclass
from types import EllipsisType

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.checks import check_array, require
from stochroute.clock import DAY_S

MIN_SPEED_MPS = 0.01  # speeds are rectified to this, so that every link can be crossed in the end

# A reading at or above the top speed would have no delay to take the log of.
LEAST_DELAY = 0.02
MOST_DELAY = 200.0
_LARGEST_DEVIATION = 8.0


@dataclass(frozen=True, eq=False, kw_only=True)
class UsualDay:
    """Tables of link values, and the row that holds at each knot in time.

    Values are linear between knots. Several knots may share a row, which keeps a large map small.
    """

    knot_s: Floats  # (knots,), rising; seconds after midnight
    row: Ints  # (day types, knots)
    weekday_type: tuple[int, ...] = (0,) * 7  # the day type of Monday to Sunday
    wraps: bool = False  # the knots go round the clock; otherwise the first and last are held
    volume: Floats  # (rows, links); vehicles
    speed_mps: Floats  # (rows, links); length over the mean time to cross
    spread: Floats  # (rows, links); how far a deviation of one moves the log of the delay

    def __post_init__(self) -> None:
        shape = np.shape(self.speed_mps)
        check_array(self, "knot_s", (len(self.knot_s),), dtype=np.float64)
        check_array(self, "row", (len(self.row), len(self.knot_s)), 0, shape[0] - 1, np.int32)
        check_array(self, "volume", shape, 0)
        check_array(self, "speed_mps", shape, MIN_SPEED_MPS / 2)
        check_array(self, "spread", shape, 0)
        require(len(shape) == 2 and self.row.size, "the usual day must have a row")
        require((np.diff(self.knot_s) > 0).all(), "the usual day's knots must rise")
        require(
            len(self.weekday_type) == 7 and set(self.weekday_type) <= set(range(len(self.row))),
            "each weekday must have a day type",
        )

    @classmethod
    def constant(
        cls, volume: Floats, speed_mps: Floats, spread: Floats | float = 0.0
    ) -> "UsualDay":
        """The same traffic all day, every day."""
        return cls(
            knot_s=np.zeros(1),
            row=np.zeros((1, 1), np.int32),
            wraps=True,
            volume=np.atleast_2d(volume),
            speed_mps=np.atleast_2d(speed_mps),
            spread=np.zeros((1, len(speed_mps))) + spread,
        )

    def rows_at(self, time_s: Floats, weekday: int) -> tuple[Ints, Ints, Floats]:
        """For each time, the rows before and after it, and the weight of the one after."""
        knots, types = self.knot_s, np.array(self.weekday_type)
        place: Floats | float
        if self.wraps:
            days, time_s = np.divmod(time_s - knots[0], DAY_S)
            place = np.interp(time_s, np.append(knots - knots[0], DAY_S), range(len(knots) + 1))
        else:
            days, place = np.zeros_like(time_s), np.interp(time_s, knots, range(len(knots)))
        knot = np.asarray(place, int)

        def row(index: Ints) -> Ints:
            day = weekday + days.astype(int) + index // len(knots)
            return self.row[types[day % 7], index % len(knots)]

        return row(knot), row(knot + 1), (place - knot).astype(np.float32)

    def at(
        self, table: Floats, time_s: float, weekday: int = 0, links: Ints | EllipsisType = ...
    ) -> Floats:
        """One of this day's tables at one time, on all links or some."""
        (before,), (after,), (weight,) = self.rows_at(np.array([time_s], float), weekday)
        return (1 - weight) * table[before][links] + weight * table[after][links]

    def over(self, table: Floats, time_s: Floats, weekday: int, links: Ints) -> Floats:
        """One of this day's tables as (times, links)."""
        before, after, weight = self.rows_at(np.asarray(time_s, float), weekday)
        earlier = table[before[:, None], links]
        return earlier + weight[:, None] * (table[after[:, None], links] - earlier)

    def covers(self, time_s: float) -> bool:
        """Whether the day was described at this time, rather than held from its nearest end."""
        margin = np.diff(self.knot_s).max(initial=0)
        return self.wraps or self.knot_s[0] - margin <= time_s <= self.knot_s[-1] + margin


def log_delay(speed_mps: Floats, top_speed_mps: Floats) -> Floats:
    """The log of the time lost against the top speed, as a share of the time at that speed."""
    return np.log(np.clip(top_speed_mps / np.maximum(speed_mps, 1e-6) - 1, LEAST_DELAY, MOST_DELAY))


def standardised(speed_mps: Floats, usual_mps: Floats, spread: Floats, top_mps: Floats) -> Floats:
    """Each speed's standardised deviation z from the usual day."""
    z = (log_delay(speed_mps, top_mps) - log_delay(usual_mps, top_mps)) / np.maximum(spread, 1e-6)
    return np.clip(z + spread / 2, -_LARGEST_DEVIATION, _LARGEST_DEVIATION)
