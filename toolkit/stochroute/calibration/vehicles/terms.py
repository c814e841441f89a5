"""The terms of a multilevel model of log travel times, each with a prior around zero.

The log of a link's delay is a sum of terms for the groups that it belongs to, from the whole map
down to the link itself. A road that nobody drove so takes after its class and its neighbourhood.
The priors' standard deviations were tuned on training days of taxis in San Francisco and Porto.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from stochroute.arrays import Floats, Ints, row_entries
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.turns import STRAIGHT_DEG, U_TURN_DEG
from stochroute.traffic.assumed.places import zones

Target = Literal["link", "turn", "start", "end"]

HOURS = 24
_SHARED = 0.25  # of a pattern of working days holds at weekends too, and the reverse
_DAY_STARTS_H = 4  # the small hours go with the evening before


class Block(NamedTuple):
    """Terms that change over the week in the same ways. Their sum is `member @ values @ basis`."""

    target: Target
    member: sparse.csr_array  # (links or turns, groups); the prior's standard deviation, or 0
    basis: Floats  # (patterns, rows of the usual day); (1, 1) for terms that never change
    reach: Floats  # (groups,); about how much of a span that touches the group lies in it


def build_terms(
    network: Network, weekday_type: tuple[int, ...], passes: Ints, fixed: Ints
) -> list[Block]:
    """The terms for a usual day with hourly rows.

    `passes` counts the vehicles on each link. Ferries and the links of `fixed` keep their times.
    """
    everywhere, link = np.zeros(network.n_links, int), network.original
    kind = np.where(network.access_only, len(RoadClass), network.road_class)
    district, block = zones(network, 1500.0), zones(network, 300.0)
    limit = np.round(np.log(network.free_speed_mps) / 0.15)
    street = _pairs(np.unique(network.street_names, return_inverse=True)[1], _pairs(district, kind))
    # Drivers know which streets are slow, so a street that they avoid is likely to be one.
    use = _pairs(np.floor(np.log2(1 + passes) / 2), kind > 3)
    busy = np.where(passes >= 20, link, -1)
    constant, week = np.ones((1, 1), np.float32), _Week(weekday_type)

    source, target = network.turn_from, network.turn_to
    angle = np.digitize(
        network.turn_angle_deg, [-U_TURN_DEG, -STRAIGHT_DEG, STRAIGHT_DEG, U_TURN_DEG]
    )
    control = _pairs(network.turn_signalled, network.turn_yields)
    # The highest class among the other streets that lead onto the same link.
    turns = row_entries(network.incoming[0], target)
    rival, own = (
        source[network.incoming[1][turns]],
        np.repeat(np.arange(len(target)), np.diff(network.incoming[0])[target]),
    )
    crossed = np.full(len(target), len(RoadClass))
    np.minimum.at(
        crossed, own, np.where(link[rival] == link[source[own]], len(RoadClass), kind[rival])
    )
    turn_levels = [
        (everywhere[source], 0.5),
        (_pairs(angle, control), 0.4),
        (_pairs(_pairs(kind[source], crossed), control), 0.3),
        (district[source], 0.2),
        (link[source], 0.4),
        (_pairs(link[source], link[target]), 0.4),
    ]
    end_levels = [
        (everywhere, 1.0),
        (kind, 0.2),
        (district, 0.15),
        (block, 0.15),
        (link, 0.25),
    ]
    static = [(everywhere, 1.0), (kind, 0.45), (limit, 0.2), (use, 0.15), (district, 0.18)]
    static += [(block, 0.15), (street, 0.15), (link, 0.3)]
    blocks = [
        _block("link", static, constant),
        _block("link", [(everywhere, 0.35), (kind, 0.09), (district, 0.09)], week.by_day_type(1)),
        _block("link", [(block, 0.07), (street, 0.07), (busy, 0.15)], week.by_day_type(2)),
        _block("link", [(everywhere, 0.06), (district, 0.03)], week.by_weekday(2)),
        _block("turn", turn_levels, constant),
        _block("start", end_levels, constant),
        _block("end", end_levels, constant),
    ]
    held = {"link": np.isin(link, fixed) | network.ferry, "turn": network.ferry[target]}
    for number, one in enumerate(blocks):
        if one.target in held:
            free = sparse.diags_array(~held[one.target], dtype=np.float32)
            blocks[number] = one._replace(member=(free @ one.member).tocsr())
    return blocks


class _Week:
    """Smooth patterns over the hours of the week, averaged into the rows of a usual day."""

    def __init__(self, weekday_type: tuple[int, ...]) -> None:
        self._hour = np.arange(7 * HOURS)
        row = np.array(weekday_type)[self._hour // HOURS] * HOURS + self._hour % HOURS
        self._rows = np.eye(row.max() + 1)[row] / np.bincount(row)

    def by_weekday(self, width_h: int) -> Floats:
        """Bumps every `width_h` hours of the week."""
        return (self._bumps(7 * HOURS, width_h) @ self._rows).astype(np.float32)

    def by_day_type(self, width_h: int) -> Floats:
        """Bumps every `width_h` hours of the day: of working days, and of weekends."""
        day = (self._hour - _DAY_STARTS_H) // HOURS % 7
        friday_night = (day == 4) & ((self._hour - _DAY_STARTS_H) % HOURS >= 17)
        sunday_night = (day == 6) & ((self._hour - _DAY_STARTS_H) % HOURS >= 17)
        weekend = ((day >= 5) | friday_night) & ~sunday_night
        bumps = self._bumps(HOURS, width_h)
        own = [bumps * np.where(chosen, 1, _SHARED) for chosen in (~weekend, weekend)]
        return (np.vstack(own) @ self._rows).astype(np.float32)

    def _bumps(self, period_h: int, width_h: int) -> Floats:
        """Gaussian bumps whose squares sum to 1 at every hour."""
        apart_h = (self._hour - np.arange(0, period_h, width_h)[:, None]) % period_h
        bumps = np.exp(-((np.minimum(apart_h, period_h - apart_h) / width_h) ** 2))
        return bumps / np.linalg.norm(bumps, axis=0)


def _pairs(first: np.ndarray, second: np.ndarray) -> Ints:
    """A number for each distinct pair of whole numbers from 0 up."""
    return np.unique(
        first.astype(np.int64) * (int(second.max(initial=0)) + 1) + second, return_inverse=True
    )[1]


def _block(target: Target, levels: list[tuple[np.ndarray, float]], basis: Floats) -> Block:
    """A level is each item's group, or -1 for none, and the prior's standard deviation."""
    members, reach = [], []
    for group, sd in levels:
        items = np.flatnonzero(group >= 0)
        names, column = np.unique(group[items], return_inverse=True)
        values = np.full(len(items), sd, np.float32)
        members.append(sparse.csr_array((values, (items, column)), (len(group), len(names))))
        reach.append(np.maximum((np.bincount(column) / 3000) ** 0.3, 0.1).clip(max=1))
    return Block(target, sparse.hstack(members, format="csr"), basis, np.concatenate(reach))
