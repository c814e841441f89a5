"""Isochrones on the map: one chart for each confidence."""

from typing import TYPE_CHECKING

import numpy as np
import shapely

from stochroute.clock import format_time
from stochroute.report.maps import Atlas
from stochroute.report.render.charts import ASSUMED, INK, SERIES, Dots, Line, Mark, Report

if TYPE_CHECKING:
    from stochroute.routing.reach.isochrones import Isochrones


def isochrones_report(result: "Isochrones") -> Report:
    """The outlines of the areas, over the roads."""
    areas, atlas = result._areas, Atlas(result._model.network, result._places_xy[0])
    start = atlas.place(result._places_xy)
    around = np.vstack([start, atlas.place(shapely.get_coordinates(areas.geometry.array))])
    closed = result._state.closed_links(result._depart_s, result._depart_s + areas.within_s.max())
    charts = []
    for level, rows in areas.groupby("confidence"):
        marks: list[Mark] = []
        for number, row in enumerate(rows.itertuples()):
            rings = [part.exterior.coords for part in shapely.get_parts(row.geometry)]
            # Holes are fields and parks, which would only clutter the outline.
            parts = [np.vstack([atlas.place(ring), (np.nan, np.nan)]) for ring in rings]
            x, y = np.vstack([np.empty((0, 2)), *parts]).T
            label = f"{row.within_s / 60:g} min: {row.area_km2:.1f} km²"
            marks.insert(0, Line(x, y, SERIES[number % len(SERIES)], label, width=1.3))
        marks += atlas.closed(closed)
        marks.append(
            Dots(
                start[:, 0], start[:, 1], INK, "Destination" if result._toward else "Start", size=9
            )
        )
        charts.append(atlas.chart(f"In time on {level:.0%} of days", marks, around=around))
    longest = areas.iloc[-1]
    return Report(
        title=f"{longest.area_km2:.1f} km² is within {longest.within_s / 60:g} min on "
        f"{longest.confidence:.0%} of days",
        summary=f"By car, {'toward' if result._toward else 'from'} the nearest dot, "
        f"leaving at {format_time(result._depart_s)[:5]}."
        + f" {ASSUMED}"
        * (not result.calibrated),
        charts=charts,
        credit=atlas.credit,
    )
