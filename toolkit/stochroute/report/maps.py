"""A network on a flat map in kilometres, and the charts of the roads alone."""

from collections.abc import Sequence
from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from stochroute.arrays import Bools, Floats, Ints, row_entries, row_starts
from stochroute.networks.geometry import METRES_PER_DEGREE
from stochroute.networks.network import Network, RoadClass
from stochroute.report.render.charts import (
    BLUE,
    INK,
    ROAD,
    SKY,
    SPEED_SCALE,
    Chart,
    Dots,
    Frame,
    Mark,
    Report,
    RoadLayer,
    Shapes,
    brief,
)

OSM_CREDIT = "Map data © OpenStreetMap contributors (openstreetmap.org/copyright)"
_LEAST_MARGIN_KM = 0.1
_DRAWN_WHOLE_LINKS = 10_000
_MOST_STREETS = 16_000  # more would make a page slow to pan
_TOLERANCE_KM = 0.004
_CONGESTION_COLOURS = SPEED_SCALE[3:0:-1]
# The limits of the three classes, as shares of the free speed, from light traffic to heavy.
_CLASSES = ((0.9, 0.7, 0.5), (0.8, 0.6, 0.4), (0.7, 0.5, 0.3), (0.6, 0.4, 0.2), (0.5, 0.35, 0.2))
_MOST_COLOURED = 0.4


class ChartOptions(TypedDict, total=False):
    """The fields of a `Chart` that a map leaves to its caller."""

    large: bool
    note: str
    frames: Sequence[Frame]
    shown: Sequence[int]


def credits_of(network: Network) -> list[str]:
    """What a picture of these roads must say about their source."""
    from_osm = network.kind == "osm" or len(network.way_ids) or network.name == "berlin"
    return [OSM_CREDIT] if from_osm else []


class Atlas:
    """A network's roads, east and north of its middle.

    A large network is thinned: minor roads are kept only near `focus`, a point in its coordinates.
    """

    def __init__(self, network: Network, focus: Floats | None = None) -> None:
        self.network = network
        self._origin = np.median(network.node_xy, axis=0) * network.geographic
        points, start = network.shape_xy, network.shape_start
        if network.kind == "sumo":
            # SUMO's shapes stop short of the junctions, which would leave gaps in every street.
            ends = network.node_xy[np.c_[network.link_from, network.link_to].ravel()]
            points = np.insert(points, np.c_[start[:-1], start[1:]].ravel(), ends, axis=0)
            start = start + 2 * np.arange(len(start))
        self.shapes = Shapes(self.place(points), start)
        self.starts = self.shapes.xy[start[:-1]]
        self._line = np.arange(network.n_links)  # each link's place in `shapes`, or -1
        if network.n_links > _DRAWN_WHOLE_LINKS:
            self._thin(focus)
        self.credit = " ".join(
            ["Some minor roads are left out."] * int(self._line.min() < 0) + credits_of(network)
        )

    def _thin(self, focus: Floats | None) -> None:
        """One simplified line for both directions of a street, and only so many streets."""
        import shapely

        network = self.network
        ends = np.sort([network.link_from, network.link_to], axis=0)
        keys = np.c_[ends.T, network.length_m.round().astype(int)]
        _, first, street = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        rank = network.road_class[first].astype(float)
        if focus is not None:
            away_km = np.hypot(*(self.starts[first] - self.place(focus)).T)
            rank = away_km * (1 + rank) ** 2
        kept = np.ones(len(first), bool)
        if len(first) > _MOST_STREETS:
            # Whole classes, and at least the highest one.
            kept = (rank < np.sort(rank)[_MOST_STREETS]) | (rank == rank.min())
        self._line = np.where(kept, np.cumsum(kept) - 1, -1)[street.ravel()]
        xy, start = self.shapes
        owner = np.repeat(np.arange(kept.sum()), np.diff(start)[first[kept]])
        lines = shapely.linestrings(xy[row_entries(start, first[kept])], indices=owner)
        lines = shapely.simplify(lines, _TOLERANCE_KM)
        counts = shapely.get_num_coordinates(lines)
        self.shapes = Shapes(shapely.get_coordinates(lines), row_starts(counts))

    def place(self, points: ArrayLike) -> Floats:
        """From the network's coordinates to the map's; both are (points, 2)."""
        points = np.asarray(points, float).reshape(-1, 2)
        if not self.network.geographic:
            return points / 1000
        degrees = points - self._origin
        degrees[:, 0] = ((degrees[:, 0] + 180) % 360 - 180) * np.cos(np.radians(self._origin[1]))
        return degrees * METRES_PER_DEGREE / 1000

    def along(self, links: Sequence[int]) -> Floats:
        """The line through some links, end to end."""
        return self.place(np.concatenate([np.empty((0, 2)), *map(self.network.shape, links)]))

    def roads(self, links: Bools, colour: str, label: str = "", *, width: float) -> RoadLayer:
        """The mark for some links."""
        chosen = np.zeros(len(self.shapes.start) - 1, bool)
        chosen[self._line[links & (self._line >= 0)]] = True
        return RoadLayer(chosen, colour, label, width=width)

    def closed(self, links: Ints, label: str = "Closed") -> list[Mark]:
        """The mark for closed links, if there are any."""
        chosen = np.isin(np.arange(self.network.n_links), links)
        return [self.roads(chosen, INK, label, width=3.0)] if len(links) else []

    def chart(
        self,
        title: str,
        marks: Sequence[Mark],
        *,
        around: Floats | None = None,
        **more: Unpack[ChartOptions],
    ) -> Chart:
        """`marks` over the roads, seen `around` some points or whole. `more` goes to `Chart`."""
        points = self.shapes.xy if around is None else around
        low, high = points.min(axis=0), points.max(axis=0)
        margin = max((0.03 if around is None else 0.1) * (high - low).max(), _LEAST_MARGIN_KM)
        x_range, y_range = zip(low - margin, high + margin, strict=True)
        main = self.network.road_class <= RoadClass.SECONDARY
        roads = [self.roads(~main, ROAD, width=0.7), self.roads(main, ROAD, width=1.3)]
        return Chart(
            title=title,
            x_label="East (km)",
            y_label="North (km)",
            marks=[*roads, *marks],
            x_range=x_range,
            y_range=y_range,
            shapes=self.shapes,
            **more,
        )

    def congestion(self, speed_mps: Floats) -> list[list[Mark]]:
        """For each row of (times, links), the slow links by class. NaN is left unmarked.

        All times share their classes: the mildest that leave most of the links unmarked.
        """
        shares = speed_mps / self.network.free_speed_mps
        known = np.isfinite(shares[0]).sum()
        fitting = (
            limits
            for limits in _CLASSES
            if (shares < limits[0]).sum(axis=1).max() <= _MOST_COLOURED * known
        )
        limits = next(fitting, _CLASSES[-1])
        labels = [f"Under {limit:.0%} of free speed" for limit in limits]
        classes = list(
            zip(limits, (*limits[1:], -np.inf), _CONGESTION_COLOURS, labels, strict=True)
        )
        return [
            [self.roads((s >= low) & (s < high), *look, width=1.5) for high, low, *look in classes]
            for s in shares
        ]


def network_report(network: Network) -> Report:
    """The roads by class, and the signals."""
    atlas, facts = Atlas(network), network.to_dict()
    groups = (
        ("Secondary and tertiary", RoadClass.SECONDARY, RoadClass.TERTIARY, SKY, 1.0),
        ("Motorway, trunk and primary", RoadClass.MOTORWAY, RoadClass.PRIMARY, BLUE, 1.5),
    )
    marks: list[Mark] = [
        atlas.roads(chosen, colour, label, width=width)
        for label, first, last, colour, width in groups
        if (chosen := (network.road_class >= first) & (network.road_class <= last)).any()
    ]
    signals = np.unique(network.link_to[network.turn_from[network.turn_signalled]])
    if len(signals):
        x, y = atlas.place(network.node_xy[signals]).T
        marks.append(Dots(x, y, INK, "Signals", size=3 if len(signals) > 100 else 5, opacity=0.8))
    return Report(
        title=f"{brief(network.name)}: {facts['length_km']:,.0f} km in {facts['links']:,} links",
        summary=f"{facts['nodes']:,} nodes, {facts['turns']:,} permitted turns and "
        f"{facts['banned_turns']:,} banned ones. Each direction of a road is a link.",
        charts=[atlas.chart("RoadLayer by class", marks, large=True)],
        credit=atlas.credit,
    )
