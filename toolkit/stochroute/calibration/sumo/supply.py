"""Capacities from SUMO runs: measured where queues left, and then fitted by replaying the runs.

Near capacity, a few per cent decide whether there is a queue, and no direct measure is that sharp.
So the engine replays each run's own vehicles, and a stochastic search (SPSA, with each parameter
judged by the links near it, as in Lu and others' W-SPSA) brings its link times to SUMO's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochroute.arrays import Floats, Ints, row_owners
from stochroute.compiled import in_threads
from stochroute.demand.trips import Routes
from stochroute.loading.area import Area
from stochroute.loading.events import Event
from stochroute.loading.load import Itineraries, Vehicles, load
from stochroute.networks.network import Network
from stochroute.networks.right_of_way import NO_SIGNAL
from stochroute.networks.supply import ENOUGH_QUEUED, SATURATION_S, SPACING_M, Supply, assume_supply
from stochroute.networks.turns import prior_delays_s
from stochroute.observations.vehicles.recording import Movements, Recording

_QUEUED_S = 10.0  # a car that is this late when the one before it leaves stands in a queue
_FULL_CARS, _FULL_SHARE = 6, 0.8  # a lane with more cars than this, this densely packed, was full
_UNHINDERED, _UNHINDERED_AT_A_SIGNAL = 0.25, 0.04  # the quickest shares of a link's cars
_PERIOD_S = 600.0  # over which a link's times are summed
_LOSS_POWER = 0.85
_CLOSE = 0.3  # a smaller relative misfit counts by its square
_MOST_ROUNDS = 80
# How far each kind of parameter is first moved, in its log.
_DRIVING_STEPS = {
    "wave_mps": 0.08,
    "start_up_s": 0.2,
    "restart_s": 0.12,
    "merge_headway": 0.06,
    "entry_headway": 0.05,
    "long_vehicles": 0.1,
    "sorting_m": 0.15,
    "overflow": 0.2,
    "patience": 0.2,
    "past_incident": 0.1,
}
_HEADWAY_STEP, _GAP_STEP, _EXTENSION_STEP, _GREEN_STEP, _STORAGE_STEP = 0.1, 0.2, 0.2, 0.4, 0.1
_TRIAL = 0.8  # of such a step
_LEARNING_RATE, _SHRINKAGE, _LEAST_SLOPE = 0.25, 0.02, 0.002
_DRIVING_TRIALS = 0.15  # the share of the trials that move what all roads have in common
_UPSTREAM_M, _DOWNSTREAM_M = 600.0, 200.0  # over which a turn's effect fades
_LINKS_BEFORE, _LINKS_AFTER = 24, 6


@dataclass(frozen=True, eq=False)
class Replay:
    """One run's vehicles, and what they did on each link."""

    network: Network
    moved: Movements
    events: tuple[Event, ...]

    @cached_property
    def routes(self) -> Routes:
        """One for each vehicle."""
        return Routes(self.moved.start, self.moved.link)

    @cached_property
    def turn(self) -> Ints:
        """By which each link was left; -1 at a route's end."""
        return self.routes.turns(self.network)

    @cached_property
    def cars_by_turn(self) -> Ints:
        """How many vehicles' routes hold each turn."""
        return np.bincount(self.turn + 1, minlength=self.network.n_turns + 1)[1:]

    @cached_property
    def _cars(self) -> tuple[Itineraries, Ints]:
        first, route = self.routes.distinct()
        return Itineraries.of(Area(self.network), self.routes.take(first)), route

    @cached_property
    def _seen_s(self) -> Floats:
        return self._totals_s(self.moved.link, self.moved.entry_s, self.moved.exit_s)

    @cached_property
    def _scale(self) -> float:
        return float((self._seen_s**_LOSS_POWER).sum() + 1e-9)

    def _totals_s(self, link: Ints, entry_s: Floats, exit_s: Floats) -> Floats:
        """The time spent on each link by the cars that entered it in each period."""
        (start_s, end_s), entered = self.moved.span_s, np.isfinite(entry_s)
        periods = int((end_s - start_s) // _PERIOD_S) + 2
        cell = link[entered] * periods + ((entry_s[entered] - start_s) / _PERIOD_S).astype(int)
        spent_s = np.maximum(np.fmin(exit_s, end_s) - entry_s, 0)[entered]
        totals_s = np.bincount(cell, spent_s, self.network.n_links * periods)
        return totals_s.astype(float).reshape(-1, periods)

    def misfit(self, area: Area, supply: Supply, seed: int) -> Floats:
        """The engine's times less SUMO's, as (links, periods), with long queues damped."""
        (routes, route), moved = self._cars, self.moved
        cars = Vehicles.of(route, moved.due_s, moved.size, np.random.default_rng(seed))
        loading = load(area, area.roads(supply), routes, cars, moved.span_s, self.events)
        ours_s, seen_s = self._totals_s(*loading.passages()[1:]), self._seen_s
        # A replay cannot divert its cars as the run did, so a small shortfall of capacity makes a
        # huge queue. Counted in full, that would push every capacity up.
        over = ours_s > seen_s
        ours_s[over] = seen_s[over] * (1 + np.log(ours_s[over] / (seen_s[over] + 1e-9)))
        return (ours_s**_LOSS_POWER - seen_s**_LOSS_POWER) / self._scale

    def pull(self, misfit: Floats) -> Floats:
        """The slope of Huber's loss at a misfit."""
        return np.clip(misfit * self._scale / (_CLOSE * self._seen_s**_LOSS_POWER + 1e-9), -1, 1)


def replays_of(network: Network, recordings: Sequence[Recording]) -> list[Replay]:
    """Of the runs that show their vehicles' times."""
    return [
        Replay(network, run.movements, tuple(incident.event() for incident in run.incidents))
        for run in recordings
        if run.movements is not None and np.isfinite(run.movements.exit_s).any()
    ]


def measure_supply(network: Network, recordings: Sequence[Recording]) -> Supply:
    """Headways and storage from the queues, and running times from the quickest cars."""
    replays = replays_of(network, recordings)
    rules = next((run.right_of_way for run in recordings if run.right_of_way), None)
    turn, apart_s = (np.concatenate(own) for own in zip(*map(_queued, replays), strict=True))
    single = network.lanes[network.turn_from[turn]] == 1
    # Longer intervals hold a red light, or a wait for a gap or for room.
    steady = single & (apart_s <= 2 * (np.median(apart_s[single]) if single.any() else 0))
    saturation_s = (0.9 * apart_s[steady].sum() + ENOUGH_QUEUED * SATURATION_S) / (
        steady.sum() + ENOUGH_QUEUED
    )
    supply = assume_supply(network, rules, max(float(saturation_s), 0.5))
    cars, total_s = (np.bincount(turn[steady], x, network.n_turns) for x in (None, apart_s[steady]))
    ratio = np.maximum(0.95 * total_s / np.maximum(cars, 1) / supply.headway_s, 0.3)
    return replace(
        supply,
        headway_s=supply.headway_s * ratio ** (cars / (cars + ENOUGH_QUEUED)),
        storage=_storage(network, replays),
        crossing_s=_crossing_s(network, supply, replays),
        queued=np.bincount(turn, minlength=network.n_turns).astype(float),
    ).with_room_to_flow(network)


def _queued(replay: Replay) -> tuple[Ints, Floats]:
    """The turn of each car that left a queue, and how long after the link's last car it did."""
    network, moved = replay.network, replay.moved
    left = np.flatnonzero(np.isfinite(moved.exit_s) & (replay.turn >= 0))
    left = left[np.lexsort((moved.exit_s[left], moved.link[left]))]
    car, before = left[1:], left[:-1]
    link = moved.link[car]
    free_s = moved.entry_s[car] + network.length_m[link] / network.free_speed_mps[link]
    queued = (link == moved.link[before]) & (free_s + _QUEUED_S < moved.exit_s[before])
    return replay.turn[car[queued]], (moved.exit_s[car] - moved.exit_s[before])[queued]


def _storage(network: Network, replays: Sequence[Replay]) -> Floats:
    """By the spacing of cars on full links, and no less than each link was seen to hold."""
    held, longest_s = np.zeros((2, network.n_links))
    for moved in (replay.moved for replay in replays):
        done = np.isfinite(moved.exit_s)
        link, size = moved.link[done], np.repeat(moved.size.clip(1), np.diff(moved.start))[done]
        entry_s, exit_s, links = moved.entry_s[done], moved.exit_s[done], np.tile(link, 2)
        order = np.lexsort((np.r_[exit_s, entry_s], links))
        np.maximum.at(held, links[order], np.cumsum(np.r_[-size, size][order]))
        np.maximum.at(longest_s, link, exit_s - entry_s)
    held = held / network.lanes - 1  # one of them stood in the junction
    per_m = held / np.maximum(network.length_m, 1)
    full = (network.lanes == 1) & (held > _FULL_CARS) & (per_m * SPACING_M > _FULL_SHARE)
    full &= longest_s > _QUEUED_S * held
    usual_per_m = np.median(np.r_[per_m[full], 1 / SPACING_M])
    return np.maximum(network.length_m * usual_per_m + 0.5, held)


def _crossing_s(network: Network, supply: Supply, replays: Sequence[Replay]) -> Floats:
    """So that a turn and the link after it take what their unhindered cars took."""
    turn = np.concatenate([replay.turn[:-1] for replay in replays])
    time_s = np.concatenate([(r.moved.exit_s - r.moved.entry_s)[1:] for r in replays])
    driven = np.flatnonzero((turn >= 0) & np.isfinite(time_s))
    order = driven[np.lexsort((time_s[driven], turn[driven]))]
    turn, time_s = turn[order], time_s[order]
    counts = np.bincount(turn, minlength=network.n_turns)
    to_signal = np.isin(network.turn_to, network.turn_from[supply.rules.signal != NO_SIGNAL])
    quickest = counts * np.where(to_signal, _UNHINDERED_AT_A_SIGNAL, _UNHINDERED)
    unhindered_s = time_s[(np.cumsum(counts) - counts + quickest.astype(int))[turn]]
    free = time_s <= unhindered_s + 2  # SUMO's times are whole seconds
    cars, total_s = (np.bincount(turn[free], x, network.n_turns) for x in (None, time_s[free]))
    # The map's delay for a SUMO turn holds the time to drive through its junction.
    side = bool(network.report.get("left_hand_traffic"))
    marks = network.turn_angle_deg, network.turn_signalled, network.turn_yields
    prior_s = np.maximum(network.turn_delay_s - prior_delays_s(*marks, left_hand=side), 0)
    prior_s += supply.crossing_s / 2
    expected_s = prior_s + supply.running_s[network.turn_to]
    more_s = np.minimum(total_s / np.maximum(cars, 1) - expected_s, 4 + 0.3 * expected_s)
    return np.maximum(prior_s + more_s * cars / (cars + 3), 0)


class _Parameters(NamedTuple):
    """The logs of the factors that the search moves, as one vector."""

    step: Floats  # how far each is moved; 0 for those that stay
    nearby: sparse.csr_array  # (parameters, links); how much each link's loss speaks of each
    kinds: sparse.csr_array  # (parameters, kinds); what parameters of one kind move by together
    kind_step: Floats


def refine_supply(
    network: Network, supply: Supply, replays: Sequence[Replay]
) -> tuple[int, Iterator[Supply]]:
    """The number of rounds of the search, and the best guess after each."""
    rounds = min(_MOST_ROUNDS, 10 + 6 * len(replays))
    return rounds, _search(network, supply, replays, rounds)


def _search(
    network: Network, supply: Supply, replays: Sequence[Replay], rounds: int
) -> Iterator[Supply]:
    area, (step, nearby, kinds, kind_step) = Area(network), _parameters(network, supply, replays)
    random, common = np.random.default_rng(0), np.arange(len(step)) < len(_DRIVING_STEPS)
    own, by_kind, mean, power = np.zeros(len(step)), np.zeros(len(kind_step)), 0.0, 0.0

    misfits: dict[Replay, Floats] = {}

    def slope(trial: tuple[Replay, Floats, Floats, int]) -> Floats:
        replay, centre, move, seed = trial
        up, down = (replay.misfit(area, _scaled(supply, centre + s * move), seed) for s in (1, -1))
        # Loadings of their own say which way to go. Judged by the two trials, the search would
        # prefer capacities at which nothing depends on chance, and those are too high.
        misfit = replay.misfit(area, _scaled(supply, centre), seed + 1)
        misfits[replay] = (misfit + misfits.get(replay, misfit)) / 2
        return nearby @ (replay.pull(misfits[replay]) * (up - down)).sum(axis=1) * np.sign(move)

    for done in range(rounds):
        cooling, centre = 1 - 0.6 * done / rounds, own + kinds @ by_kind
        trials = []
        for replay in replays:
            moved = common == (random.random() < _DRIVING_TRIALS)
            move = _TRIAL * cooling * step * moved * random.choice((-1, 1), len(step))
            trials.append((replay, centre, move, int(random.integers(2**31))))
        slopes = np.array(in_threads(slope, trials))
        slopes = np.hstack([slopes, slopes @ kinds])
        power += (0.2 if done else 1) * ((slopes**2).sum(axis=0) - power)
        descent = np.clip(slopes.sum(axis=0) / np.sqrt(power + _LEAST_SLOPE**2), -2, 2)
        descent *= _LEARNING_RATE * cooling
        own -= step * descent[: len(step)] + _SHRINKAGE * own * ~common
        by_kind -= kind_step * descent[len(step) :]
        # The steps are noisy, so the result is the mean of the last half of them.
        mean += (own + kinds @ by_kind - mean) / max(done + 1 - rounds // 2, 1)
        yield _scaled(supply, np.asarray(mean))


def _scaled(supply: Supply, logs: Floats) -> Supply:
    rules, turns, phases = supply.rules, len(supply.headway_s), len(supply.extension_s)
    sizes = len(_DRIVING_STEPS), turns, turns, phases, phases
    driving, headway, gap, extension, green, storage = np.split(np.exp(logs), np.cumsum(sizes))
    habits = {
        n: getattr(supply.driving, n) * f for n, f in zip(_DRIVING_STEPS, driving, strict=True)
    }
    longest_s = rules.shortest_s + (rules.longest_s - rules.shortest_s) * np.minimum(green, 1)
    return replace(
        supply,
        rules=replace(rules, longest_s=longest_s),
        driving=replace(supply.driving, **habits),
        headway_s=supply.headway_s * headway,
        gap_s=supply.gap_s * gap,
        extension_s=supply.extension_s * extension,
        storage=supply.storage * storage,
    )


def _parameters(network: Network, supply: Supply, replays: Sequence[Replay]) -> _Parameters:
    """In the order of `_scaled`."""
    rules, turns = supply.rules, np.arange(network.n_turns)
    by_turn = links_near_turns(network, replays)
    used = np.mean([replay.cars_by_turn for replay in replays], axis=0) > 3
    signalled, foes = rules.signal != NO_SIGNAL, np.diff(rules.foe_start)
    actuated = rules.longest_s > rules.shortest_s

    def by_group(group: Ints, members: Ints, groups: int) -> sparse.csr_array:
        shape = groups, network.n_turns
        member = sparse.csr_array((np.ones(len(members)), (group, members)), shape=shape)
        return (member @ by_turn).minimum(1)

    by_signal = by_group(rules.signal[signalled], turns[signalled], len(rules.offset_s))
    by_phase = by_signal[row_owners(rules.phase_start)]
    by_link = by_group(network.turn_from, turns, network.n_links)
    everywhere = sparse.csr_array(np.ones((len(_DRIVING_STEPS), network.n_links)))
    # What is learnt at a turn carries over to those of its kind, which may never have had a queue.
    traits = np.column_stack(
        [
            np.ones(network.n_turns),
            signalled,
            network.turn_yields & ~signalled,
            np.clip((np.abs(network.turn_angle_deg) - 20) / 70, 0, 1.5),
            network.lanes[network.turn_from] > 1,
            (foes > 1) & ~signalled,
        ]
    )
    phases, links = np.ones((len(actuated), 1)), np.ones((network.n_links, 1))
    blocks = np.zeros((len(_DRIVING_STEPS), 1)), traits, traits, phases, 0 * phases, links
    steps = 0, _HEADWAY_STEP / 4, _GAP_STEP / 2, _EXTENSION_STEP / 4, 0, _STORAGE_STEP / 4
    return _Parameters(
        step=np.r_[
            list(_DRIVING_STEPS.values()),
            _HEADWAY_STEP * used,
            _GAP_STEP * (used & (foes > 0)),
            _EXTENSION_STEP * actuated,
            _GREEN_STEP * actuated,
            _STORAGE_STEP * (np.bincount(network.turn_from, used, network.n_links) > 0),
        ],
        nearby=sparse.vstack([everywhere, by_turn, by_turn, by_phase, by_phase, by_link], "csr"),
        kinds=sparse.csr_array(sparse.block_diag([sparse.csr_array(block) for block in blocks])),
        kind_step=np.repeat(steps, [block.shape[1] for block in blocks]),
    )


def links_near_turns(network: Network, replays: Sequence[Replay]) -> sparse.csr_array:
    """(turns, links): how much of a link's traffic takes the turn soon after, or just before."""
    shape = network.n_turns, network.n_links
    weight, on_link = sparse.csr_array(shape), np.zeros(network.n_links)
    for replay in replays:
        first, route = replay.routes.distinct()
        routes = replay.routes.take(first)
        turn, owner = routes.turns(network), row_owners(routes.start)
        count, along_m = np.bincount(route)[owner], np.cumsum(network.length_m[routes.link])
        on_link += np.bincount(routes.link, count, network.n_links)
        here = np.tile(np.arange(len(owner)), _LINKS_BEFORE + _LINKS_AFTER + 1)
        there = here + np.repeat(np.arange(-_LINKS_AFTER, _LINKS_BEFORE + 1), len(owner))
        here, there = (entry[(there >= 0) & (there < len(owner))] for entry in (here, there))
        same = (owner[here] == owner[there]) & (turn[there] >= 0)
        here, there = here[same], there[same]
        ahead_m = along_m[there] - along_m[here]
        near = np.exp(-np.maximum(ahead_m / _UPSTREAM_M, -ahead_m / _DOWNSTREAM_M))
        weight += sparse.csr_array((near * count[here], (turn[there], routes.link[here])), shape)
    weight = sparse.coo_array(weight)
    cars = np.sum([replay.cars_by_turn for replay in replays], axis=0)
    # A few cars that wait can hold up a whole link.
    weight.data /= np.maximum(np.minimum(on_link[weight.col], 3 * cars[weight.row]), 1)
    ends = sparse.csr_array(
        (np.ones(network.n_links), (np.arange(network.n_links), network.link_to))
    )
    same_junction = 0.5 * ends[network.turn_from] @ ends.T
    return sparse.csr_array(weight).maximum(same_junction).minimum(1)
