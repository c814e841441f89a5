"""Matching traces to a network: the Python side of the compiled matcher."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from weakref import WeakKeyDictionary, proxy

import numpy as np

from stochroute.arrays import Floats, Ints, row_owners, row_starts
from stochroute.compiled import in_threads
from stochroute.errors import StochrouteWarning
from stochroute.networks.geometry import local_metres
from stochroute.networks.heap_kernels import workspace
from stochroute.networks.network import Network, Setting
from stochroute.networks.turns import STRAIGHT_DEG, U_TURN_DEG
from stochroute.observations.vehicles.matching.index_kernels import (
    Candidates,
    Grid,
    build_grid,
    find_all_near,
)
from stochroute.observations.vehicles.matching.viterbi_kernels import (
    BREAK,
    OFF_THE_MAP,
    THINNED,
    Graph,
    Lattice,
    MatchedLinks,
    Settings,
    match_traces,
)
from stochroute.observations.vehicles.recording import Journeys
from stochroute.observations.vehicles.traces.cleaning import Traces
from stochroute.observations.vehicles.traces.points import TOP_SPEED_MPS
from stochroute.observations.vehicles.traces.stop_kernels import hold_still
from stochroute.progress import track
from stochroute.text import Json

_ON_ROAD_M = 12.0
_FARTHEST_M = 750.0
_USUAL_SHARE = 0.75  # of the points that are on a road, when nothing is wrong
_FEWEST_POINTS = 30

_CANDIDATES = 16
_CLASS_WEIGHT = np.array([1.0, 1.0, 1.05, 1.1, 1.15, 1.3])
_ACCESS_ONLY_WEIGHT = 1.6
_TURN_M, _U_TURN_M = 8.0, 30.0
_ERROR_M = (5.0, 25.0)
_SAMPLED_POINTS = 2000
_POINTS_PER_TASK = 20_000
_TASKS_PER_ROUND = 16
_SHORTEST_PIECE_M = 30.0


def warn_of_offset(grid: Grid, xy: Floats) -> None:
    """Search for a shift of these points, in metres, that puts far more of them on roads."""

    def on_roads(shifts: Floats, points: Floats) -> Floats:
        moved = (shifts[:, None] + points).reshape(-1, 2)
        found = Candidates.room(len(moved), 1)
        find_all_near(grid, moved, _ON_ROAD_M, found)
        return found.size.reshape(len(shifts), -1).mean(axis=1)

    if len(xy) < _FEWEST_POINTS or (share := on_roads(np.zeros((1, 2)), xy)[0]) >= _USUAL_SHARE:
        return
    steps = np.arange(-_FARTHEST_M, _FARTHEST_M + 1, 1.25 * _ON_ROAD_M)
    shifts = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    # A few points pick the promising shifts, and all of them judge those.
    shifts = shifts[np.argsort(-on_roads(shifts, xy[:: 1 + len(xy) // 40]), kind="stable")[:50]]
    shares = on_roads(shifts, xy)
    if shares.max() >= max(_USUAL_SHARE, share + 0.25):
        east, north = -shifts[shares.argmax()]
        warnings.warn(
            f"The points lie about {abs(east):.0f} m {'east' if east > 0 else 'west'} and "
            f"{abs(north):.0f} m {'north' if north > 0 else 'south'} of the roads, so this steady "
            "offset spoils their routes. Convert them to WGS 84. Positions from mainland China are "
            "often in GCJ-02.",
            StochrouteWarning,
            stacklevel=3,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Matched:
    """The pieces into which traces break, and where on them each matched point lies."""

    traces: Traces
    pieces: Journeys  # legal routes, with the time at which each link was left
    trace: Ints  # per piece
    point: Ints  # per matched point, as are the next two: its index in `traces`
    entry: Ints  # its link, as an index into `pieces.link`
    offset_m: Floats
    error_m: float  # the typical distance of a point from its road

    @cached_property
    def piece_of_point(self) -> Ints:
        """The piece of each matched point."""
        return np.searchsorted(self.pieces.start, self.entry, "right") - 1

    @cached_property
    def share(self) -> Floats:
        """The share of each trace's points that are matched."""
        counts = np.bincount(self.trace[self.piece_of_point], minlength=len(self.traces))
        return counts / np.diff(self.traces.start)

    def to_dict(self) -> Json:
        """The counts of what was read, dropped, split and matched."""
        traces = self.traces
        off_the_map = len(traces.time_s) - len(self.point)
        return {
            "traces": len(traces),
            "points": traces.points_read,
            "matched": len(self.point) / len(traces.time_s),
            "dropped": traces.dropped | {"off_the_map": off_the_map},
            "splits": traces.splits,
            "breaks": len(self.trace) - len(np.unique(self.trace)),
            "gps_error_m": round(self.error_m, 1),
        }


_MATCHERS: WeakKeyDictionary[Network, "Matcher"] = WeakKeyDictionary()


def match_traces_to(
    network: Network, traces: Traces, *, error_m: float | None = None, progress: bool = False
) -> Matched:
    """Match with the network's one `Matcher`, and warn if the positions are shifted."""
    if network not in _MATCHERS:
        _MATCHERS[network] = Matcher(proxy(network))
    matcher = _MATCHERS[network]
    warn_of_offset(matcher.grid, local_metres(network, traces.xy[:: 1 + len(traces.xy) // 300]))
    return matcher.match(traces, error_m=error_m, progress=progress)


class Matcher:
    """A network, indexed for matching and for snapping many points."""

    def __init__(self, network: Network) -> None:
        self.network = network
        shape_xy = local_metres(network, network.shape_xy)
        self.grid = build_grid(network, shape_xy)
        start_xy, end_xy = shape_xy[network.shape_start[:-1]], shape_xy[network.shape_start[1:] - 1]
        angle, weight = (
            np.abs(network.turn_angle_deg),
            _CLASS_WEIGHT[network.road_class],
        )
        weight = np.where(network.access_only, _ACCESS_ONLY_WEIGHT, weight)
        # SUMO's links stop short of the junction between them.
        inside_m = np.hypot(*(start_xy[network.turn_to] - end_xy[network.turn_from]).T)
        turn_m = (
            inside_m + _TURN_M * (angle > 1.5 * STRAIGHT_DEG) + _U_TURN_M * (angle >= U_TURN_DEG)
        )
        self.graph = Graph(
            network.length_m,
            weight,
            start_xy,
            network.turn_start,
            network.turn_to,
            turn_m,
            _tunnels_m(network, shape_xy),
        )

    def near(self, xy: Floats, radius_m: float, most: int) -> Candidates:
        """The nearest links of each longitude and latitude."""
        found = Candidates.room(len(xy), most)
        find_all_near(self.grid, local_metres(self.network, xy), float(radius_m), found)
        return found

    def settings(self, traces: Traces, error_m: float | None = None) -> Settings:
        """The model's parameters, by default with the GPS error that these points show."""
        if error_m is None:
            found = self.near(traces.xy[:: 1 + len(traces.xy) // _SAMPLED_POINTS], 50.0, 1)
            distance_m = found.distance_m[found.size > 0, 0]
            # The median absolute deviation, as Newson and Krumm estimate it.
            error_m = 1.4826 * float(np.median(distance_m)) if len(distance_m) else 0.0
        error_m = float(np.clip(error_m, *_ERROR_M))
        return Settings(
            error_m=error_m,
            freedom=4.0,
            radius_m=max(50.0, 6 * error_m),
            spacing_m=2 * error_m,
            detour_m=15.0,
            detour_mps=2.0,
            break_cost=10.0,
            beam=12.0,
            top_speed_mps=TOP_SPEED_MPS,
            in_tunnel=2.0 * traces.timed,
            heaviest=float(self.graph.weight.max()),
        )

    def match(
        self, traces: Traces, *, error_m: float | None = None, progress: bool = False
    ) -> Matched:
        """Match every trace, on all cores."""
        settings, xy = self.settings(traces, error_m), local_metres(self.network, traces.xy)
        if traces.timed:
            hold_still(traces.start, traces.time_s, xy)
        entry, offset_m = np.full(len(xy), THINNED, np.int32), np.zeros(len(xy))

        def run(bounds: tuple[int, int]) -> Ints:
            start = traces.start[bounds[0] : bounds[1] + 1]
            lattice, room = self._lattice(np.diff(start).max()), 4 * (start[-1] - start[0])
            size = -1
            while size < 0:
                routes = MatchedLinks(np.empty(room := 4 * room + 64, np.int32), entry, offset_m)
                size = match_traces(
                    self.grid, self.graph, settings, lattice, start, xy, traces.time_s, routes
                )
            return routes.link[:size].copy()

        cuts = np.searchsorted(traces.start, np.arange(0, len(xy), _POINTS_PER_TASK))
        tasks = list(pairwise(np.unique(np.append(cuts, len(traces))).tolist()))
        rounds = [tasks[n : n + _TASKS_PER_ROUND] for n in range(0, len(tasks), _TASKS_PER_ROUND)]
        shown = track(rounds, "Matching", total=len(rounds), show=progress)
        links = [part for some in shown for part in in_threads(run, some)]
        for (first, end), before in zip(
            tasks, row_starts(np.array([*map(len, links)])), strict=False
        ):
            own = entry[traces.start[first] : traces.start[end]]
            own[own >= 0] += before
        routes = MatchedLinks(np.concatenate(links), entry, offset_m)
        return _pieces(self.network, traces, xy, routes, settings.error_m)

    def _lattice(self, rows: int) -> Lattice:
        size = self.network.n_links
        return Lattice(
            point=np.empty(rows, np.int32),
            near=Candidates.room(rows, _CANDIDATES),
            cost=np.empty((rows, _CANDIDATES)),
            back=np.empty((rows, _CANDIDATES), np.int32),
            chosen=np.empty(rows, np.int32),
            emission=np.empty(_CANDIDATES),
            source=np.empty(size, np.int32),
            driven_m=np.empty(size),
            search=workspace(size, self.network.n_turns),
        )


def _tunnels_m(network: Network, shape_xy: Floats) -> Floats:
    """Where each link enters its first tunnel and leaves its last, as (links, 2)."""
    link, step_m = row_owners(network.shape_start), np.hypot(*np.diff(shape_xy, axis=0).T)
    along_m = np.append(0, np.cumsum(step_m))
    along_m -= along_m[network.shape_start[link]]
    inside = np.flatnonzero((network.shape_setting[:-1] == Setting.TUNNEL) & (np.diff(link) == 0))
    span_m = np.tile([np.inf, -np.inf], (network.n_links, 1))
    np.minimum.at(span_m[:, 0], link[inside], along_m[inside])
    np.maximum.at(span_m[:, 1], link[inside], along_m[inside + 1])
    return span_m


def _pieces(
    network: Network, traces: Traces, xy: Floats, routes: MatchedLinks, error_m: float
) -> Matched:
    """Lay all routes end to end, put every point on that line, and cut it into pieces."""
    breaks = routes.link == BREAK
    length_m = np.where(breaks, 1.0, network.length_m[routes.link])
    ends_m = np.cumsum(length_m)
    point, along_m, piece = _positions(routes, xy, length_m, np.cumsum(breaks))

    first, last = _runs(piece)
    trace = np.searchsorted(traces.start, point[first], "right") - 1
    # A scrap of a piece is more likely a few stray points than a drive.
    entire = last - first + 1 == np.diff(traces.start)[trace]
    real = entire | (along_m[last] - along_m[first] >= _SHORTEST_PIECE_M)
    kept = np.repeat(real, last - first + 1)
    point, along_m, trace = point[kept], along_m[kept], trace[real]
    first, last = _runs(piece[kept])

    # A point beyond a link's end is projected onto that end, though none of the link was driven.
    middle_m = (along_m[first] + along_m[last]) / 2
    first_entry = np.searchsorted(ends_m, np.minimum(along_m[first] + 0.5, middle_m))
    last_entry = np.searchsorted(ends_m, np.maximum(along_m[last] - 0.5, middle_m))
    start = row_starts(last_entry - first_entry + 1)
    entries = np.repeat(first_entry - start[:-1], np.diff(start)) + np.arange(start[-1])
    owner = np.repeat(np.arange(len(first)), last - first + 1)
    entry = np.clip(np.searchsorted(ends_m, along_m), first_entry[owner], last_entry[owner])
    offset_m = np.clip(along_m - ends_m[entry] + length_m[entry], 0, length_m[entry])

    # Between two points, time is shared in proportion to the free-flow times.
    free_s = length_m / network.free_speed_mps[routes.link]
    ends_s, time_s = np.cumsum(free_s), traces.time_s[point]
    at_s = ends_s[entry] - free_s[entry] * (1 - offset_m / length_m[entry])
    exit_s = np.interp(ends_s[entries], at_s, time_s) if len(point) else np.zeros(0)
    exit_s[start[1:] - 1] = time_s[last]
    pieces = Journeys(
        start=start,
        link=routes.link[entries],
        exit_s=exit_s,
        depart_s=time_s[first],
        depart_offset_m=offset_m[first],
        arrival_offset_m=offset_m[last],
        disturbed=np.zeros(len(first), bool),
    )
    entry += (start[:-1] - first_entry)[owner]
    return Matched(
        traces=traces,
        pieces=pieces,
        trace=trace,
        point=point,
        entry=entry,
        offset_m=offset_m,
        error_m=error_m,
    )


def _positions(
    routes: MatchedLinks, xy: Floats, length_m: Floats, piece_of_entry: Ints
) -> tuple[Ints, Floats, Ints]:
    """The matched points, their distance along all routes, and their piece.

    A thinned point lies between its neighbours, by its distances from them.
    """
    tested = np.flatnonzero(routes.entry != THINNED)
    anchor = np.cumsum(routes.entry != THINNED) - 1
    point = np.flatnonzero(routes.entry[tested][anchor] != OFF_THE_MAP)
    before, after = tested[anchor[point]], tested[np.minimum(anchor[point] + 1, len(tested) - 1)]
    piece = piece_of_entry[routes.entry[before]]
    goes_on = (routes.entry[after] >= 0) & (piece_of_entry[routes.entry[after]] == piece)
    after = np.where(goes_on, after, before)
    # Offsets are kept just inside their links, so that a distance tells the link.
    starts_m = np.cumsum(length_m) - length_m
    from_m, to_m = (
        starts_m[entry] + np.clip(routes.offset_m[end], 1e-3, length_m[entry] - 1e-3)
        for end in (before, after)
        for entry in [routes.entry[end]]
    )
    behind_m, ahead_m = (np.hypot(*(xy[point] - xy[end]).T) for end in (before, after))
    along_m = from_m + (to_m - from_m) * behind_m / (behind_m + ahead_m + 1e-9)
    return point, np.maximum.accumulate(along_m), piece


def _runs(values: Ints) -> tuple[Ints, Ints]:
    """The first and the last index of each run of equal values."""
    first = np.flatnonzero(np.diff(values, prepend=-1))
    return first, np.append(first[1:], len(values))[: len(first)] - 1
