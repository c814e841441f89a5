"""A network on a flat map in kilometres, and the charts of the roads alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stochroute.arrays import Floats
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network, RoadClass
from stochroute.report.charts import (
    BLUE,
    INK,
    ROAD,
    SKY,
    SPEED_SCALE,
    Chart,
    Dots,
    Mark,
    Report,
    Roads,
    Shapes,
    brief,
)

_OSM_CREDIT = "Map data © OpenStreetMap contributors (openstreetmap.org/copyright)"
_CONGESTION = ((0.6, SPEED_SCALE[3]), (0.4, SPEED_SCALE[2]), (0.2, SPEED_SCALE[1]))
_LEAST_MARGIN_KM = 0.1


class Atlas:
    """A network's roads, east and north of its middle."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._origin = np.median(network.shape_xy, axis=0) * network.geographic
        self.shapes = Shapes(self.place(network.shape_xy), network.shape_start)
        from_osm = network.kind == "osm" or len(network.way_ids) or network.name == "berlin"
        self.credit = _OSM_CREDIT if from_osm else ""

    def place(self, points: Any) -> Floats:
        """From the network's coordinates to the map's; both are (points, 2)."""
        points = np.asarray(points, float).reshape(-1, 2)
        origin = np.broadcast_to(self._origin, points.shape)
        if not self.network.geographic:
            return points / 1000
        # The scale of the middle latitude throughout, so that north is up everywhere.
        east = displacement_m(origin, np.c_[points[:, 0], origin[:, 1]], geographic=True)
        north = displacement_m(origin, np.c_[origin[:, 0], points[:, 1]], geographic=True)
        return (east + north) / 1000

    def along(self, links: Sequence[int]) -> Floats:
        """The line through some links, end to end."""
        xy, start = self.shapes
        return np.concatenate([xy[:0], *(xy[start[link] : start[link + 1]] for link in links)])

    def chart(
        self, title: str, marks: Sequence[Mark], *, around: Floats | None = None, **more: Any
    ) -> Chart:
        """`marks` over the roads, seen `around` some points or whole. `more` goes to `Chart`."""
        points = self.shapes.xy if around is None else around
        low, high = points.min(axis=0), points.max(axis=0)
        margin = max((0.03 if around is None else 0.12) * (high - low).max(), _LEAST_MARGIN_KM)
        x_range, y_range = zip(low - margin, high + margin, strict=True)
        network = self.network
        main = network.road_class <= RoadClass.SECONDARY
        roads = [Roads(~main, ROAD, width=0.6), Roads(main, ROAD, width=1.3)]
        return Chart(
            title=title, x_label="East (km)", y_label="North (km)", marks=[*roads, *marks],
            x_range=x_range, y_range=y_range, shapes=self.shapes, **more,
        )  # fmt: skip

    def congestion(self, speed_mps: Floats) -> list[Mark]:
        """The slow links by class, the slowest on top. NaN is left unmarked."""
        share = speed_mps / self.network.free_speed_mps
        floors = [*(limit for limit, _ in _CONGESTION[1:]), -np.inf]
        return [
            Roads(
                (share >= floor) & (share < limit), colour, f"Under {limit:.0%} of free speed",
                width=1.5, on_top=True,
            )
            for (limit, colour), floor in zip(_CONGESTION, floors, strict=True)
        ]  # fmt: skip


def network_report(network: Network) -> Report:
    """The roads by class, and the signals."""
    atlas, facts = Atlas(network), network.to_dict()
    groups = (
        ("Secondary and tertiary", RoadClass.SECONDARY, RoadClass.TERTIARY, SKY, 1.0),
        ("Motorway, trunk and primary", RoadClass.MOTORWAY, RoadClass.PRIMARY, BLUE, 1.5),
    )
    marks: list[Mark] = [
        Roads(chosen, colour, label, width=width)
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
        charts=[atlas.chart("Roads by class", marks, large=True)],
        credit=atlas.credit,
    )
