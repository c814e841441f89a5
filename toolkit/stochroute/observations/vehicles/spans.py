"""Timed stretches of route: the measurements that vehicles give."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stochroute.arrays import Bools, Floats, Ints, row_entries, row_starts
from stochroute.clock import DAY_S, FIRST_WEEKDAY
from stochroute.networks.network import Network
from stochroute.networks.turns import turns_between
from stochroute.observations.vehicles.matching.matcher import Matched
from stochroute.observations.vehicles.span_kernels import TimedSpans
from stochroute.planning.search.router import Leg
from stochroute.traffic.usual import UsualDay

QUEUE_M = 40.0  # a turn's delay is spent on this last part of the link before it
_LONGEST_WAIT_S = 180.0  # a vehicle that stands for longer is loading or parked, not queueing
_LONGEST_GAP_S = 300.0
_STEP_S = 30.0

_PER_SPAN = ("start_m", "end_m", "depart_s", "duration_s", "trip")
_PER_ENTRY = ("link", "link_share", "turn", "turn_share")


@dataclass(frozen=True, eq=False, kw_only=True)
class Spans:
    """Span `i` owns the entries from `start[i]` to `start[i + 1]`, one for each of its links."""

    start: Ints
    link: Ints
    link_share: Floats  # of the link's length
    turn: Ints  # the turn out of the link; any turn where its share is 0
    turn_share: Floats  # of that turn's delay
    start_m: Floats  # per span, as are the rest; the offset on its first link
    end_m: Floats  # and on its last
    depart_s: Floats  # since 1970, on the road's clock
    duration_s: Floats
    trip: Ints  # the trace or recorded trip that it is part of

    def __len__(self) -> int:
        return len(self.trip)

    @property
    def first_link(self) -> Ints:
        """The link on which each span starts."""
        return self.link[self.start[:-1]]

    @property
    def last_link(self) -> Ints:
        """The link on which each span ends."""
        return self.link[self.start[1:] - 1]

    def total(self, per_entry: Floats) -> Floats:
        """The sum over each span's entries."""
        return np.add.reduceat(per_entry, self.start[:-1], dtype=float)

    def timed(self, usual: UsualDay) -> TimedSpans:
        """For the kernels. A span is timed at its departure, so that its duration is not used."""
        rows = usual.rows_at(self.depart_s, FIRST_WEEKDAY)
        return TimedSpans(self.start, self.link, self.link_share, self.turn, self.turn_share, *rows)

    def on_entries(self, table: Floats, usual: UsualDay) -> Floats:
        """For each entry, its link's value in a table with the rows of `usual`."""
        counts = np.diff(self.start)
        before, after, weight = usual.rows_at(self.depart_s, FIRST_WEEKDAY)
        early, late = (table[np.repeat(row, counts), self.link] for row in (before, after))
        return early + np.repeat(weight, counts) * (late - early)

    def by_group(self, per_entry: Floats, group: Ints) -> sparse.csr_array:
        """A (spans, groups) matrix of sums, given each link's group."""
        shape = len(self), int(group.max()) + 1
        sums = sparse.csr_array((per_entry.copy(), group[self.link], self.start.copy()), shape)
        sums.sum_duplicates()
        return sums

    def residuals_s(self, expected_s: Floats) -> Floats:
        """Bounded, so that one vehicle's unexplained stop is not taken for a jam."""
        return np.minimum(self.duration_s - expected_s, 1.5 * expected_s + 30)

    def leg(self, span: int) -> Leg:
        """One span's route, leaving at its time of day."""
        route = tuple(self.link[self.start[span] : self.start[span + 1]].tolist())
        return Leg(route, (self.start_m[span], self.end_m[span]), self.depart_s[span] % DAY_S)

    def take(self, chosen: Bools | Ints) -> "Spans":
        """Some of the spans."""
        rows = np.arange(len(self))[chosen]
        entries = row_entries(self.start, rows)
        return Spans(
            start=row_starts(np.diff(self.start)[rows]),
            **{name: getattr(self, name)[entries] for name in _PER_ENTRY},
            **{name: getattr(self, name)[rows] for name in _PER_SPAN},
        )

    @classmethod
    def joined(cls, parts: Sequence["Spans"]) -> "Spans":
        """Several sets as one."""
        names = (*_PER_SPAN, *_PER_ENTRY)
        return cls(
            start=row_starts(np.concatenate([np.diff(part.start) for part in parts])),
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names},
        )


def route_spans(
    network: Network, start: Ints, link: Ints, turn: Ints | None = None, **per_span: np.ndarray
) -> Spans:
    """Spans along legal routes, with the other fields of `Spans` as given.

    `turn` is the turn out of each entry's link, or -1. With it, a span may start or end in the
    queue before a turn, and then bears part of that delay. Without it, each span is a whole trip.
    """
    first, last = start[:-1], start[1:] - 1
    length_m = network.length_m[link].astype(np.float32)
    from_m, to_m = np.zeros_like(length_m), length_m.copy()
    from_m[first], to_m[last] = per_span["start_m"], per_span["end_m"]
    if turn is None:
        turn = np.append(turns_between(network, link[:-1], link[1:]), -1)[: len(link)]
        turn[last] = -1
        turn_share: Floats = np.ones_like(length_m)
    else:
        queue_m = np.minimum(length_m, QUEUE_M)
        turn_share = np.maximum(to_m - np.maximum(from_m, length_m - queue_m), 0) / queue_m
    return Spans(
        start=start,
        link=link.astype(np.int32),
        link_share=np.maximum(to_m - from_m, 0) / length_m,
        turn=np.maximum(turn, 0).astype(np.int32),
        turn_share=turn_share * (turn >= 0),
        **per_span,
    )


def piece_spans(network: Network, matched: Matched) -> Spans:
    """Each matched piece from end to end."""
    pieces = matched.pieces
    return route_spans(
        network,
        pieces.start,
        pieces.link,
        start_m=pieces.depart_offset_m,
        end_m=pieces.arrival_offset_m,
        depart_s=pieces.depart_s,
        duration_s=pieces.exit_s[pieces.start[1:] - 1] - pieces.depart_s,
        trip=matched.trace,
    )


def gap_spans(network: Network, matched: Matched, *, keep_end_stops: bool = False) -> Spans:
    """The stretches between points about 30 s apart, without stops that traffic did not cause.

    Those are the long stops, and the stops at a trip's two ends.
    """
    traces, pieces, piece = matched.traces, matched.pieces, matched.piece_of_point
    time_s = traces.time_s[matched.point]
    tick = (time_s - pieces.depart_s[piece]) // _STEP_S
    opens = np.diff(piece, prepend=-1) > 0
    kept = np.flatnonzero(opens | np.roll(opens, -1) | (np.diff(tick, prepend=0) > 0))
    before, after = (ends[piece[kept[:-1]] == piece[kept[1:]]] for ends in (kept[:-1], kept[1:]))

    trace = np.repeat(np.arange(len(traces)), np.diff(traces.start))
    moving = np.cumsum(traces.stay_s == 0) - (traces.stay_s == 0)  # the steps before each point
    at_an_end = (moving == moving[traces.start[trace]]) | (
        moving == moving[traces.start[trace + 1] - 1]
    )
    idle = (traces.stay_s > _LONGEST_WAIT_S) | (
        at_an_end & (traces.stay_s > 0) & (not keep_end_stops)
    )
    idle_before = np.cumsum(idle) - idle
    fair = idle_before[matched.point[after]] == idle_before[matched.point[before]]
    fair &= time_s[after] - time_s[before] <= _LONGEST_GAP_S
    before, after = before[fair], after[fair]

    counts = matched.entry[after] - matched.entry[before] + 1
    start = row_starts(counts)
    entries = np.repeat(matched.entry[before] - start[:-1], counts) + np.arange(start[-1])
    turn = np.append(turns_between(network, pieces.link[:-1], pieces.link[1:]), -1)
    turn[pieces.start[1:] - 1] = -1
    return route_spans(
        network,
        start,
        pieces.link[entries],
        turn[entries],
        start_m=matched.offset_m[before],
        end_m=matched.offset_m[after],
        depart_s=time_s[before],
        duration_s=time_s[after] - time_s[before],
        trip=matched.trace[piece[before]],
    )
