"""Running averages of what vehicles or loops show, set against what they usually show."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats
from stochroute.traffic.checks import check_array, require
from stochroute.traffic.model import Model

N_FEATURES = 52

_MEMORIES_S = np.array([20.0, 90.0, 400.0])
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


class Obstacles(NamedTuple):
    """Where a vehicle has stood for unusually long."""

    road: Bools  # and nothing gets past
    lane: Bools  # while the other lanes move
    overdue_s: Floats  # for how much longer than the limit


def find_obstacles(
    lanes: Any, limit_s: Floats, standing_s: Floats | None, speed_mps: Floats
) -> Obstacles:
    """For readings of shape (..., links). Without standing times, none can be found."""
    overdue_s = (np.zeros(speed_mps.shape) if standing_s is None else standing_s) - limit_s
    overdue = overdue_s > 0
    road = overdue & ((lanes == 1) | ~(speed_mps > _STANDSTILL_MPS))
    return Obstacles(road, overdue & ~road, overdue_s)


class _Averages:
    """Vehicle-seconds and vehicle-metres, seen and usual, as (memories, links or turns)."""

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
        """Seen and usual."""
        return self._sums[::2] / self._span_s

    def flows_per_min(self) -> Floats:
        """Seen and usual."""
        return 60 * self._sums[1::2] / self._span_s / self._length_m

    def crossing_s(self, typical_s: Floats, lean: float = 1.0) -> tuple[Floats, Floats]:
        """Seen and usual, each leaning on the next by `lean` vehicles."""
        seconds, metres, usual_seconds, usual_metres = self._sums
        usual_s = (usual_seconds + typical_s) / (usual_metres / self._length_m + 1)
        return (seconds + lean * usual_s) / (metres / self._length_m + lean), usual_s


class LiveFeatures:
    """Feed it every interval in order; it gives the regressors of each turn's coming delay."""

    def __init__(self, model: Model, norms: Norms) -> None:
        network = self._network = model.network
        self._model, self._norms = model, norms
        self._links = _Averages(network.length_m)
        self._turns = _Averages(network.length_m[network.turn_from])
        nothing = np.zeros(network.n_links, bool)
        self.obstacles = Obstacles(nothing, nothing, np.zeros(network.n_links))

    def add(self, seen: Any, row: int) -> None:
        """Take in interval `row` of some `microsim.recording.Observations`."""
        norms, links, turns = self._norms, self._links, self._turns
        knot = np.abs(norms.knot_s - (seen.start_s + (row + 0.5) * seen.interval_s)).argmin()
        if seen.standing_s is not None:
            links.standing_s, turns.standing_s = seen.standing_s[row], seen.turn_standing_s[row]
        self.obstacles = find_obstacles(
            self._network.lanes, norms.standing_limit_s, links.standing_s, seen.speed_mps[row]
        )
        # A car that the others drive round says nothing about their speed.
        volume = np.maximum(seen.volume[row] - self.obstacles.lane, 0)
        usual = norms.volume[knot], norms.movement[knot]
        links.add(seen.interval_s, volume, seen.volume[row] * seen.speed_mps[row], usual)
        if seen.turn_volume is not None:
            volume, usual = (
                seen.turn_volume[row],
                (norms.turn_volume[knot], norms.turn_movement[knot]),
            )
            turns.add(seen.interval_s, volume, volume * seen.turn_speed_mps[row], usual)

    def _typical_s(self, time_s: float) -> Floats:
        usual = self._model.usual
        return self._network.length_m / usual.at(usual.speed_mps, time_s)

    def surplus_s(self, time_s: float) -> Floats:
        """How much longer than usual each link has lately taken."""
        seen_s, usual_s = self._links.crossing_s(self._typical_s(time_s), lean=0.3)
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
        """(turns, N_FEATURES): the turn's lanes, its two links, those around, and the network."""
        network, links, turns, obstacles = self._network, self._links, self._turns, self.obstacles
        own, onto = network.turn_from, network.turn_to
        typical_s = self._typical_s(time_s)
        least_s = self._model.least_s
        lost, usual_lost = (_log(s - least_s) for s in links.crossing_s(typical_s))
        turn_lost, turn_usual = (_log(s - least_s[own]) for s in turns.crossing_s(typical_s[own]))
        volume, usual_volume = _log(links.volumes() / network.lanes)
        flow, usual_flow = _log(links.flows_per_min() / network.lanes)
        turn_volume, turn_usual_volume = _log(turns.volumes())
        queue = _log(links.last_volume / network.lanes)
        full = np.minimum(
            links.last_volume * _SPACING_M / (network.length_m + 5) / network.lanes, 1
        )
        overdue = _log(obstacles.overdue_s / 10)
        slower, fuller = lost[1] - usual_lost[1], volume[1] - usual_volume[1]
        passing = links.flows_per_min()[:, 1]
        crossing = [
            _log(np.bincount(network.link_to, f, len(network.node_ids))[network.link_to] - f)
            for f in passing
        ]
        block_ahead, block_behind = self._nearness(overdue * obstacles.road)
        of_link = [
            *lost, usual_lost[2], queue, *volume[1:], usual_volume[2], *flow, usual_flow[2], full,
            _log(links.standing_s / 10), overdue * obstacles.road, overdue * obstacles.lane,
            self.queue_heads(), _log(least_s), network.lanes > 1, *crossing, block_behind,
            self._behind(queue), self._behind(fuller), self._behind(self._behind(fuller)),
            self._behind(self._behind(flow[1] - usual_flow[1])),
            self._model.usual.at(self._model.usual.spread, time_s),
        ]  # fmt: skip
        of_next = [
            lost[0], slower, full, queue, _log(links.standing_s / 10), block_ahead,
            overdue * obstacles.lane, self._ahead(full), self._ahead(slower), self._ahead(fuller),
        ]  # fmt: skip
        totals = np.array([links.volumes()[:, 2].sum(axis=1), passing.sum(axis=1)]) + 5
        of_turn = [
            *(turn_lost[1:] - lost[1:, own]), turn_usual[2] - usual_lost[2, own],
            _log(turns.last_volume) - queue[own], turn_volume[1] - volume[1, own],
            turn_usual_volume[2] - usual_volume[2, own], _log(turns.standing_s / 10),
            network.turn_signalled, network.turn_yields, network.turn_angle_deg / 90,
            self._model.flow.share, self._model.turns.cycle_s > 0,
            _log(self._model.turns.mean_wait_s),
            *(3 * np.log(totals[:, 0] / totals[:, 1])),
        ]  # fmt: skip
        columns: list[Any] = [
            np.array(of_link)[:, own],
            np.array(of_next)[:, onto],
            np.broadcast_arrays(*of_turn),
        ]
        return np.vstack(columns).T.astype(np.float32)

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


def _log(values: Floats) -> Floats:
    return np.log1p(np.maximum(values, 0))
