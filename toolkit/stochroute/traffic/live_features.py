"""Running averages of what vehicles or loops show, set against what they usually show."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats
from stochroute.traffic.checks import require, settle
from stochroute.traffic.model import Model

MEMORIES_S = np.array([20.0, 90.0, 400.0])
LINK_FEATURES = (
    "delay 20 s", "delay 90 s", "delay 400 s", "volume 20 s", "volume 90 s", "volume 400 s",
    "large delay", "large volume", "delay ahead", "volume ahead", "delay behind", "volume behind",
    "flow further behind", "network volume", "network flow", "lane blocked", "road blocked ahead",
    "constant",
)  # fmt: skip
N_LINK_FEATURES = 2 * len(LINK_FEATURES)  # each again, times how congested the link usually is
N_TURN_FEATURES = 6

_LARGEST_FEATURE = 3.0
_STANDSTILL_MPS = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class Norms:
    """What the sensors usually show, as (knots, links) or (knots, turns)."""

    knot_s: Floats
    volume: Floats
    movement: Floats  # volume times speed
    turn_volume: Floats
    turn_movement: Floats
    standing_limit_s: Floats  # (links,); a vehicle that has stood for longer marks an obstacle

    def __post_init__(self) -> None:
        settle(self, "knot_s", (len(self.knot_s),), dtype=np.float64)
        require(len(self.knot_s), "the usual readings need a time")
        settle(self, "standing_limit_s", (len(self.standing_limit_s),), 0)
        for name in ("volume", "movement"):
            settle(self, name, (len(self.knot_s), len(self.standing_limit_s)), 0)
        for name in ("turn_volume", "turn_movement"):
            settle(self, name, (len(self.knot_s), np.shape(self.turn_volume)[-1]), 0)


class Obstacles(NamedTuple):
    """Where a vehicle has stood for unusually long."""

    road: Bools  # and nothing gets past
    lane: Bools  # while the other lanes move
    overdue_s: Floats  # for how much longer than the limit


def find_obstacles(
    lanes: Any, limit_s: Floats, standing_s: Floats | None, speed_mps: Floats
) -> Obstacles:
    """For readings of shape (..., links). Without standing times, none can be found."""
    overdue_s = (0 * speed_mps if standing_s is None else standing_s) - limit_s
    overdue = overdue_s > 0
    road = overdue & ((lanes == 1) | ~(speed_mps > _STANDSTILL_MPS))
    return Obstacles(road, overdue & ~road, overdue_s)


class LiveFeatures:
    """Feed it every interval in order; it gives the regressors of the state estimate."""

    def __init__(self, model: Model, norms: Norms) -> None:
        network = model.network
        self._model, self._norms = model, norms
        # (memories, seen or usual, seconds or metres, links or turns)
        self._links = np.zeros((len(MEMORIES_S), 2, 2, network.n_links))
        self._turns = np.zeros((len(MEMORIES_S), 2, 2, network.n_turns))
        nothing = np.zeros(network.n_links, bool)
        self.obstacles = Obstacles(nothing, nothing, np.zeros(network.n_links))
        self.volume = np.zeros(network.n_links)  # in the last interval

    def add(self, seen: Any, row: int) -> None:
        """Take in interval `row` of some `microsim.recording.Observations`."""
        norms, network = self._norms, self._model.network
        knot = np.abs(norms.knot_s - (seen.start_s + (row + 0.5) * seen.interval_s)).argmin()
        standing_s = None if seen.standing_s is None else seen.standing_s[row]
        self.obstacles = obstacles = find_obstacles(
            network.lanes, norms.standing_limit_s, standing_s, seen.speed_mps[row]
        )
        self.volume = np.nan_to_num(seen.volume[row])
        kept = np.exp(-seen.interval_s / MEMORIES_S)[:, None, None, None]

        def accumulate(
            sums: Floats, volume: Floats, speed: Floats, usual: Any, skip: Bools
        ) -> None:
            # A blocked road is an incident, and must not linger in the averages once it clears.
            now = np.where(skip | np.isnan(volume), usual, [volume, np.nan_to_num(volume * speed)])
            sums *= kept
            sums += seen.interval_s * np.array([now, usual])

        usual = norms.volume[knot], norms.movement[knot]
        moving = np.maximum(seen.volume[row] - obstacles.lane, 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            speed = np.where(moving > 0, seen.speed_mps[row] * seen.volume[row] / moving, 0)
        accumulate(self._links, moving, speed, usual, obstacles.road)
        if seen.turn_volume is not None:
            usual = norms.turn_volume[knot], norms.turn_movement[knot]
            skip = (obstacles.road | obstacles.lane)[network.turn_from]
            accumulate(self._turns, seen.turn_volume[row], seen.turn_speed_mps[row], usual, skip)

    def _crossing_s(self, sums: Floats, length_m: Floats, usual_s: Floats) -> tuple[Floats, Floats]:
        """The seen and the usual time to cross, each leaning on the next by one vehicle."""
        usual_s = (sums[:, 1, 0] + usual_s) / (sums[:, 1, 1] / length_m + 1)
        return (sums[:, 0, 0] + usual_s) / (sums[:, 0, 1] / length_m + 1), usual_s

    def _usual_s(self, time_s: float) -> Floats:
        usual = self._model.usual
        return self._model.network.length_m / usual.at(usual.speed_mps, time_s)

    def present_speed(self, time_s: float) -> Floats:
        """Each link's speed over the last few minutes; a crawl where the road is blocked."""
        length_m = self._model.network.length_m
        seen_s = self._crossing_s(self._links, length_m, self._usual_s(time_s))[0][1:].mean(axis=0)
        return length_m / (seen_s + self.obstacles.road * (self.obstacles.overdue_s + 60))

    def of_links(self, time_s: float) -> Floats:
        """(links, N_LINK_FEATURES); zero, but for the constants, when all is as usual."""
        network, sums = self._model.network, self._links
        least_s = network.length_m / self._model.flow.top_speed_mps
        typical_s = self._usual_s(time_s)
        lost_s = np.maximum(
            np.array(self._crossing_s(sums, network.length_m, typical_s)) - least_s, 0
        )
        delay = np.log((lost_s[0] + 1) / (lost_s[1] + 1))
        mean_volume = sums[:, :, 0] / MEMORIES_S[:, None, None]
        volume = np.log((mean_volume[:, 0] + 1) / (mean_volume[:, 1] + 1))
        passed = sums[1, :, 1] / network.length_m
        flow = np.log((passed[0] + 3) / (passed[1] + 3))
        totals = sums[2].sum(axis=-1) + [1e3, 1e4]
        blocked_ahead = self._ahead(self.obstacles.road * 1.0)
        columns = [
            *delay, *volume, np.maximum(delay[1] - 1, 0), np.maximum(volume[0] - 0.7, 0),
            self._ahead(delay[1]), self._ahead(volume[0]),
            self._behind(delay[1]), self._behind(volume[1]), self._behind(self._behind(flow)),
            *(3 * np.log(totals[0] / totals[1])), self.obstacles.lane,
            (blocked_ahead + self._ahead(blocked_ahead)) * ~self.obstacles.road, 1.0,
        ]  # fmt: skip
        plain = np.clip(np.broadcast_arrays(*columns), -_LARGEST_FEATURE, _LARGEST_FEATURE)
        congestion = 2 * (1 - least_s / typical_s) - 1
        return np.vstack([plain, plain * congestion]).T.astype(np.float32)

    def of_turns(self, time_s: float) -> Floats:
        """(turns, N_TURN_FEATURES); how much more a turn's lanes are held up than its link."""
        network, link = self._model.network, self._model.network.turn_from
        usual_s = self._usual_s(time_s)
        own_s = np.subtract(*self._crossing_s(self._turns, network.length_m[link], usual_s[link]))
        link_s = np.subtract(*self._crossing_s(self._links, network.length_m, usual_s))[:, link]
        own_queue = self._turns[:, 0, 0] - self._turns[:, 1, 0]
        link_queue = ((self._links[:, 0, 0] - self._links[:, 1, 0]) / network.lanes)[:, link]
        queue = (own_queue - link_queue) / MEMORIES_S[:, None]
        apart = (network.lanes[link] > 1) & self._turns[-1, 1, 0].astype(bool)
        features = np.vstack([np.clip(own_s - link_s, -120, 120) / 10, queue]) * apart
        return features.T.astype(np.float32)

    def _ahead(self, values: Floats) -> Floats:
        network, share = self._model.network, self._model.flow.share
        return np.bincount(network.turn_from, share * values[network.turn_to], network.n_links)

    def _behind(self, values: Floats) -> Floats:
        network, share = self._model.network, self._model.flow.share
        weight = share * (self._links[2, 1, 1] / network.length_m + 0.1)[network.turn_from]
        total = np.bincount(network.turn_to, weight * values[network.turn_from], network.n_links)
        return total / (np.bincount(network.turn_to, weight, network.n_links) + 1e-9)

    def queue_heads(self) -> Bools:
        """The blocked roads that are not simply queueing behind another."""
        road = self.obstacles.road
        return road & (self._ahead(road * 1.0) < 0.3)
