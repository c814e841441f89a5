"""Running averages of what vehicles or loops show, set against what they usually show."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.checks import check_array, require
from stochroute.observations.vehicles.recording import Observations
from stochroute.traffic.model import Model

N_FEATURES = 52

_MEMORIES_S = np.array([20.0, 90.0, 400.0])  # the time constants of the moving averages
_STANDSTILL_MPS = 0.3
_CRAWL_MPS = 0.5  # slower than this, a measured speed says little about the time to cross
_SPACING_M = 7.0  # of cars in a queue
_QUEUE_REACH_M = 300.0
_QUEUE_LINKS = 8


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
        check_array(self, "knot_s", (len(self.knot_s),), dtype=np.float64)
        require(len(self.knot_s), "the usual readings need a time")
        check_array(self, "standing_limit_s", (len(self.standing_limit_s),), 0)
        for name in ("volume", "movement"):
            check_array(self, name, (len(self.knot_s), len(self.standing_limit_s)), 0)
        for name in ("turn_volume", "turn_movement"):
            check_array(self, name, (len(self.knot_s), np.shape(self.turn_volume)[-1]), 0)


class SeenObstacles(NamedTuple):
    """Where a vehicle has stood for unusually long."""

    road: Bools  # and nothing gets past
    lane: Bools  # while the other lanes move
    overdue_s: Floats  # for how much longer than the limit


def find_obstacles(
    lanes: Ints, limit_s: Floats, standing_s: Floats | None, speed_mps: Floats
) -> SeenObstacles:
    """For readings of shape (..., links). Without standing times, none can be found."""
    overdue_s = (np.zeros(speed_mps.shape) if standing_s is None else standing_s) - limit_s
    overdue = overdue_s > 0
    road = overdue & ((lanes == 1) | ~(speed_mps > _STANDSTILL_MPS))
    return SeenObstacles(road, overdue & ~road, overdue_s)


class _Averages:
    """Exponential moving sums of vehicle-seconds and vehicle-metres, observed and usual.

    Results are (memories, links or turns). Speeds and flows follow by Edie's definitions.
    """

    def __init__(self, length_m: Floats) -> None:
        self._length_m = length_m
        self._sums = np.zeros((4, len(_MEMORIES_S), len(length_m)))
        self._span_s = np.full((len(_MEMORIES_S), 1), 1e-9)
        self.last_volume, self.standing_s = np.zeros((2, len(length_m)))

    def add(
        self, interval_s: float, volume: Floats, movement: Floats, usual: tuple[Floats, Floats]
    ) -> None:
        seen = np.where(np.isnan(volume), usual, [volume, np.nan_to_num(movement)])
        kept = np.exp(-interval_s / _MEMORIES_S)[:, None]
        self._sums = kept * self._sums + interval_s * np.vstack([seen, usual])[:, None]
        self._span_s = kept * self._span_s + interval_s
        self.last_volume = seen[0]

    def volumes(self) -> Floats:
        """The observed and the usual mean number of vehicles."""
        return self._sums[::2] / self._span_s

    def flows_per_min(self) -> Floats:
        """The observed and the usual flow."""
        return 60 * self._sums[1::2] / self._span_s / self._length_m

    def crossing_s(self, typical_s: Floats, prior_cars: float = 1.0) -> tuple[Floats, Floats]:
        """The observed time to cross, shrunk toward the usual by `prior_cars`; and the usual."""
        seconds, metres, usual_seconds, usual_metres = self._sums
        usual_s = (usual_seconds + typical_s) / (usual_metres / self._length_m + 1)
        return (seconds + prior_cars * usual_s) / (metres / self._length_m + prior_cars), usual_s


class LiveFeatures:
    """The regressors of each turn's coming delay. Give it every interval once, in order."""

    def __init__(self, model: Model, norms: Norms) -> None:
        network = self._network = model.network
        self._model, self._norms = model, norms
        self._links = _Averages(network.length_m)
        self._turns = _Averages(network.length_m[network.turn_from])
        nothing = np.zeros(network.n_links, bool)
        self.obstacles = SeenObstacles(nothing, nothing, np.zeros(network.n_links))

    def add(self, seen: Observations, row: int) -> None:
        """Take in interval `row` of `seen`."""
        norms, links, turns = self._norms, self._links, self._turns
        knot = np.abs(norms.knot_s - (seen.start_s + (row + 0.5) * seen.interval_s)).argmin()
        if seen.standing_s is not None and seen.turn_standing_s is not None:
            links.standing_s, turns.standing_s = seen.standing_s[row], seen.turn_standing_s[row]
        self.obstacles = find_obstacles(
            self._network.lanes, norms.standing_limit_s, links.standing_s, seen.speed_mps[row]
        )
        # A car that the others drive round says nothing about their speed.
        volume = np.maximum(seen.volume[row] - self.obstacles.lane, 0)
        usual = norms.volume[knot], norms.movement[knot]
        links.add(seen.interval_s, volume, seen.volume[row] * seen.speed_mps[row], usual)
        if seen.turn_volume is not None and seen.turn_speed_mps is not None:
            volume = seen.turn_volume[row]
            usual = norms.turn_volume[knot], norms.turn_movement[knot]
            turns.add(seen.interval_s, volume, volume * seen.turn_speed_mps[row], usual)

    def _typical_s(self, time_s: float) -> Floats:
        usual = self._model.usual
        return self._network.length_m / usual.at(usual.speed_mps, time_s)

    def surplus_s(self, time_s: float) -> Floats:
        """How much longer than usual each link has lately taken."""
        seen_s, usual_s = self._links.crossing_s(self._typical_s(time_s), prior_cars=0.3)
        slowest_s = np.maximum(self._network.length_m / _CRAWL_MPS, usual_s[1])
        return np.minimum(seen_s[1], slowest_s) - usual_s[1]

    def present_speed(self, time_s: float) -> Floats:
        """Each link's speed over the last two minutes or so."""
        return self._network.length_m / self._links.crossing_s(self._typical_s(time_s))[0][1]

    def present_volume(self, time_s: float) -> Floats:
        """The usual volume, and what each link has lately held beyond what it usually shows."""
        model, (seen, usual) = self._model, self._links.volumes()[:, 1]
        surplus = (seen - usual) * model.effective_length_m / self._network.length_m
        typical = model.usual.at(model.usual.volume, time_s) * self._norms.volume.any()
        return np.maximum(typical + surplus, 0)

    def queue_heads(self) -> Bools:
        """The blocked roads that are not simply queueing behind another."""
        return self.obstacles.road & (self._ahead(self.obstacles.road * 1.0) < 0.3)

    def of_turns(self, time_s: float) -> Floats:
        """The features as (turns, N_FEATURES). Stored weights rest on their order."""
        return np.array(np.broadcast_arrays(*self.named(time_s).values()), np.float32).T

    def named(self, time_s: float) -> dict[str, Floats | Bools]:
        """Each feature on every turn: of its link, the next link, its own lanes and the network.

        Times, volumes and flows are on a log scale, and a suffix gives the average's memory.
        """
        network, links, turns, obstacles = self._network, self._links, self._turns, self.obstacles
        model, own, onto = self._model, network.turn_from, network.turn_to
        typical_s, least_s = self._typical_s(time_s), model.least_s
        lost, usual_lost = (_log(s - least_s) for s in links.crossing_s(typical_s))
        turn_lost, turn_usual = (_log(s - least_s[own]) for s in turns.crossing_s(typical_s[own]))
        volume, usual_volume = _log(links.volumes() / network.lanes)
        flow, usual_flow = _log(links.flows_per_min() / network.lanes)
        turn_volume, turn_usual_volume = _log(turns.volumes())
        queue, standing = _log(links.last_volume / network.lanes), _log(links.standing_s / 10)
        room = (network.length_m + 5) * network.lanes / _SPACING_M
        full, overdue = np.minimum(links.last_volume / room, 1), _log(obstacles.overdue_s / 10)
        slower, fuller = lost[1] - usual_lost[1], volume[1] - usual_volume[1]
        passing = links.flows_per_min()[:, 1]
        crossing = [_log(np.bincount(network.link_to, f)[network.link_to] - f) for f in passing]
        block_ahead, block_behind = self._nearness(overdue * obstacles.road)
        totals = np.array([links.volumes()[:, 2].sum(axis=1), passing.sum(axis=1)]) + 5
        network_volume, network_flow = 3 * np.log(totals[:, 0] / totals[:, 1])
        return {
            **_by_memory("lost_time", lost[:, own]),
            "usual_lost_time": usual_lost[2, own],
            "queue": queue[own],
            **_by_memory("volume", volume[1:, own]),
            "usual_volume": usual_volume[2, own],
            **_by_memory("flow", flow[:, own]),
            "usual_flow": usual_flow[2, own],
            "storage_used": full[own],
            "standing_time": standing[own],
            "road_blocked": (overdue * obstacles.road)[own],
            "lane_blocked": (overdue * obstacles.lane)[own],
            "heads_a_queue": self.queue_heads()[own],
            "least_time": _log(least_s)[own],
            "several_lanes": network.lanes[own] > 1,
            "crossing_flow": crossing[0][own],
            "usual_crossing_flow": crossing[1][own],
            "upstream_blocked": block_behind[own],
            "upstream_queue": self._behind(queue)[own],
            "upstream_excess_volume": self._behind(fuller)[own],
            "far_upstream_excess_volume": self._behind(self._behind(fuller))[own],
            "far_upstream_excess_flow": self._behind(self._behind(flow[1] - usual_flow[1]))[own],
            "usual_spread": model.usual.at(model.usual.spread, time_s)[own],
            "next_lost_time": lost[0, onto],
            "next_excess_time": slower[onto],
            "next_storage_used": full[onto],
            "next_queue": queue[onto],
            "next_standing_time": standing[onto],
            "downstream_blocked": block_ahead[onto],
            "next_lane_blocked": (overdue * obstacles.lane)[onto],
            "downstream_storage_used": self._ahead(full)[onto],
            "downstream_excess_time": self._ahead(slower)[onto],
            "downstream_excess_volume": self._ahead(fuller)[onto],
            **_by_memory("turn_extra_lost_time", turn_lost[1:] - lost[1:, own]),
            "turn_usual_extra_lost_time": turn_usual[2] - usual_lost[2, own],
            "turn_extra_queue": _log(turns.last_volume) - queue[own],
            "turn_extra_volume": turn_volume[1] - volume[1, own],
            "turn_usual_extra_volume": turn_usual_volume[2] - usual_volume[2, own],
            "turn_standing_time": _log(turns.standing_s / 10),
            "signalled": network.turn_signalled,
            "gives_way": network.turn_yields,
            "angle": network.turn_angle_deg / 90,
            "turning_share": model.flow.share,
            "fixed_time_signal": model.turns.cycle_s > 0,
            "mean_signal_wait": _log(model.turns.mean_wait_s),
            "network_excess_volume": network_volume,
            "network_excess_flow": network_flow,
        }

    def _ahead(self, values: Floats) -> Floats:
        network, share = self._network, self._model.flow.share
        total = np.bincount(network.turn_from, share * values[network.turn_to], network.n_links)
        return total.astype(float, copy=False)

    def _behind(self, values: Floats) -> Floats:
        network = self._network
        weight = (
            self._model.flow.share
            * (self._norms.movement.mean(axis=0) / network.length_m + 1e-4)[network.turn_from]
        )
        total = np.bincount(network.turn_to, weight * values[network.turn_from], network.n_links)
        return total / (np.bincount(network.turn_to, weight, network.n_links) + 1e-9)

    def _nearness(self, blocks: Floats) -> tuple[Floats, Floats]:
        """How much of each link's traffic is bound for a block nearby, and comes from one."""
        ahead = behind = blocks
        fading = np.exp(-self._network.length_m / _QUEUE_REACH_M)
        for _ in range(_QUEUE_LINKS if blocks.any() else 0):
            ahead = np.maximum(blocks, fading * self._ahead(ahead))
            behind = np.maximum(blocks, fading * self._behind(behind))
        return ahead, self._behind(behind)


def _by_memory(name: str, rows: Floats) -> dict[str, Floats]:
    """A named feature for each row, which are those of the longest memories."""
    return {f"{name}_{s:.0f}s": row for s, row in zip(_MEMORIES_S[-len(rows) :], rows, strict=True)}


def _log(values: Floats) -> Floats:
    return np.log1p(np.maximum(values, 0))
