"""A tour: its legs on the map, each stop's arrival against its window, and the driver's table."""

import numpy as np

from stochroute.clock import format_time
from stochroute.report.maps import Atlas
from stochroute.report.render.charts import (
    ASSUMED,
    INK,
    RED,
    ROAD,
    SERIES,
    Chart,
    Dots,
    Line,
    Mark,
    Report,
    brief,
)
from stochroute.routing.tours.tour import Tour
from stochroute.text import counted

_AT_RISK = 0.9
_MOST_NAMED = 40
_GAP = np.full((1, 2), np.nan)


def tour_report(tour: Tour) -> Report:
    """The map, the timetable and the stops in order."""
    facts, stops = tour.to_dict(), tour.stops[tour.stops.error == ""]
    lines = [np.array(leg.geometry["coordinates"]) for leg in tour.legs]
    atlas = Atlas(tour._model.network, focus=np.vstack(lines).mean(axis=0))
    lines, marks = [*map(atlas.place, lines)], list[Mark]()
    for vehicle, rows in stops.groupby("vehicle").groups.items():
        x, y = np.vstack([part for row in rows for part in (lines[row], _GAP)]).T
        label = f"Vehicle {vehicle}" * (facts["vehicles"] > 1)
        marks.append(Line(x, y, SERIES[(vehicle - 1) % len(SERIES)], label, width=2.5))
    ends, is_stop = (
        np.array([line[-1] for line in lines]),
        np.array([v.stop > 0 for v in tour._visits]),
    )
    risky = (stops.on_time_chance < _AT_RISK).to_numpy()
    for own, colour, label in ((~risky, INK, ""), (risky, RED, f"On time under {_AT_RISK:.0%}")):
        if len(rows := stops[own & is_stop]):
            names = {"tips": [*map(brief, rows.id)], "captions": [*map(str, rows.order)]}
            marks.append(Dots(*ends[rows.index].T, colour, label, **names))  # type: ignore[arg-type, call-arg]
    marks.append(Dots(ends[-1:, 0], ends[-1:, 1], INK, "Depot", size=11, symbol="square"))
    p10, p50, p90 = (facts["duration_s"][level] / 60 for level in ("p10", "p50", "p90"))

    def clock(ahead_s: float) -> str:
        return format_time(tour._depart_s + ahead_s + 30)[:5]

    return Report(
        title=f"{counted(facts['served'], 'stop')} in about {p50:.0f} min; on average "
        f"{facts['late_stops']:.1f} are reached late",
        summary=f"{counted(facts['vehicles'], 'vehicle')} from {clock(0)}, "
        f"{facts['length_m'] / 1000:.1f} km, back after {p10:.0f} to {p90:.0f} min four "
        f"times in five (seed {tour.seed}). "
        + ("Calibrated traffic." if tour.calibrated else ASSUMED),
        charts=[
            atlas.chart("The order of the stops", marks, around=np.vstack(lines)),
            _timetable(tour),
        ],
        credit=atlas.credit,
        table=[
            ["Stop", "Vehicle", "Order", "Arrive", "Likely", "Window", "On time", "km", "By"],
            *(
                [
                    brief(row.id),
                    str(row.vehicle),
                    str(row.order),
                    row.arrive,
                    f"{clock(row.arrive_p10_s)} to {clock(row.arrive_p90_s)}",
                    f"{row.earliest} to {row.latest}".strip().removesuffix("to"),
                    f"{row.on_time_chance:.0%}",
                    f"{row.length_m / 1000:.1f}",
                    brief(row.streets, 80),
                ]
                for row in stops.itertuples()
            ),
        ],
        notes=[f"Not served: {brief(name)}. {why}" for name, why in facts["not_served"].items()],
    )


def _timetable(tour: Tour) -> Chart:
    stops = tour.stops[tour.stops.error == ""]
    y, end_s = -np.arange(len(stops), dtype=float), 1.05 * stops.arrive_p90_s.max()
    own = [visit.stop for visit in tour._visits]
    window_s = np.array([tour._stops.earliest_s[own], tour._stops.latest_s[own]]) - tour._depart_s
    window_s = np.where(np.isfinite(window_s).any(axis=0), window_s.clip(0, end_s), np.nan)

    def bars(from_s: np.ndarray, to_s: np.ndarray, colour: str, label: str, width: float) -> Line:
        x = np.column_stack([from_s, to_s, np.nan * y]).ravel() / 60
        return Line(x, np.repeat(y, 3), colour, label, width=width)

    marks: list[Mark] = [bars(*window_s, ROAD, "Window", 7)] * bool(np.isfinite(window_s).any())  # type: ignore[call-arg]
    marks.append(bars(stops.arrive_p10_s, stops.arrive_p90_s, SERIES[0], "80% of arrivals", 2.5))
    marks.append(Dots(stops.arrive_p50_s.to_numpy() / 60, y, SERIES[0], size=5))
    every = 1 + len(stops) // _MOST_NAMED
    return Chart(
        title="Arrivals",
        x_label=f"Time since {format_time(tour._depart_s)[:5]} (min)",
        marks=marks,
        y_names=dict(zip(y[::every], (brief(name, 16) for name in stops.id[::every]), strict=True)),
        y_range=(y[-1] - 0.7, 0.7),
    )
