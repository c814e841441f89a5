"""One drive of a validation on the map, step by step, with its reroutes."""

import math

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.clock import format_time
from stochroute.experiments.validation.result import Validation
from stochroute.report.maps import Atlas
from stochroute.report.render.charts import Chart, Dots, Frame, Line, Mark, brief
from stochroute.report.render.colours import BLUE, GREY, INK, ORANGE, RED, SKY
from stochroute.text import counted

_STEPS = 30


class _Drive:
    """One planner's car on one trip."""

    def __init__(self, atlas: Atlas, validation: Validation, trip: pd.Series, planner: str) -> None:
        def own(table: pd.DataFrame) -> pd.DataFrame:
            same = (table.run == trip.run) & (table.trip == trip.trip)
            return table[same & (table.planner == planner)]

        index, steps = atlas.network.link_index, own(validation.drives)
        steps, outcome = steps[steps.link.isin(index)], own(validation.trips).iloc[0]
        self.end_s = outcome.depart_s + outcome.time_s
        ending = f"{outcome.time_s:.0f} s" if outcome.arrived else "unfinished"
        self.label = f"{brief(planner, 24)}, {ending}"
        self.routes = [
            (route.time_s, atlas.along([index[link] for link in route.links if link in index]))
            for route in own(validation.routes).itertuples()
        ]
        shapes = [atlas.along([index[link]]) for link in steps.link]
        self.points = np.concatenate([np.empty((0, 2)), *shapes])
        # Only the entry to each link was recorded, so the car moves evenly between two of them.
        firsts = np.cumsum([0, *map(len, shapes)])
        firsts[-1] -= 1
        self._progress = [*steps.entered_s, self.end_s], firsts

    def until(self, time_s: float) -> Floats:
        """The line driven so far."""
        return self.points[: int(np.interp(time_s, *self._progress)) + 1]


def replay_charts(
    atlas: Atlas, validation: Validation, planner: str, baseline: str | None
) -> list[Chart]:
    """The drive on which `planner` rerouted most, beside the baseline's; none if no car set off."""
    trips = validation.trips[validation.trips.planner == planner]
    trip = trips.sort_values(["arrived", "reroutes", "length_m"]).iloc[-1]
    drive = _Drive(atlas, validation, trip, planner)
    if not len(drive.points):
        return []
    rival = None if baseline is None else _Drive(atlas, validation, trip, baseline)
    end_s = max(drive.end_s, rival.end_s if rival else 0)
    times_s = np.union1d(np.linspace(trip.depart_s, end_s, _STEPS), [t for t, _ in drive.routes])
    incidents = validation.incidents[validation.incidents.run == trip.run]
    frames = [
        Frame(
            f"{format_time(time_s)}, after {time_s - trip.depart_s:.0f} s",
            [*_drives_at(time_s, drive, rival), *_incidents(atlas, incidents, trip, time_s)],
        )
        for time_s in times_s
    ]
    x, y = drive.points[[0, -1]].T
    lines = [drive.points, *(line for _, line in drive.routes), *([rival.points] if rival else [])]
    chart = atlas.chart(
        f"One drive with {counted(trip.reroutes, 'reroute')}",
        [Dots(x, y, INK, size=10, captions=["Start", "End" if trip.arrived else "Stopped"])],
        around=np.concatenate(lines),
        large=True,
        frames=frames,
        shown=[len(frames) - 1],
        note=f"Trip {brief(trip.trip)} of run {trip.run}, on which {brief(planner)} changed its "
        "route most often. It was not picked for its result.",
    )
    return [chart]


def _drives_at(time_s: float, drive: _Drive, rival: _Drive | None) -> list[Mark]:
    known = [(since_s, line) for since_s, line in drive.routes if since_s <= time_s]
    gap = np.full((1, 2), math.nan)
    dropped = np.concatenate([gap, *(part for _, line in known[:-1] for part in (line, gap))])
    ahead = known[-1][1] if known and time_s < drive.end_s else gap
    turns = np.concatenate([gap, *(drive.until(since_s)[-1:] for since_s, _ in known[1:])])
    marks: list[Mark] = []
    for car, colour, width in ((rival, ORANGE, 6), (drive, BLUE, 3)):
        if car:
            x, y = np.concatenate([gap, car.until(time_s)]).T
            marks += [Line(x, y, colour, car.label, width=width), Dots(x[-1:], y[-1:], colour)]
    under: list[Mark] = [Line(ahead[:, 0], ahead[:, 1], SKY, width=2.5)]
    if len(drive.routes) > 1:
        under.insert(0, Line(dropped[:, 0], dropped[:, 1], GREY, "Routes given up", width=1.4))
        marks.append(Dots(turns[:, 0], turns[:, 1], INK, "Reroute", size=7, symbol="diamond"))
    return [*under, *marks]


def _incidents(atlas: Atlas, incidents: pd.DataFrame, trip: pd.Series, time_s: float) -> list[Mark]:
    """Those that have been under way at some time since the departure."""
    ends_s = incidents.start_s + incidents.duration_s
    met = incidents[(incidents.start_s <= time_s) & (ends_s >= trip.depart_s)]
    if met.empty:
        return []
    x, y = np.transpose([atlas.along([atlas.network.link_index[n]]).mean(axis=0) for n in met.link])
    tips = [f"Scheduled from {format_time(start_s)}" for start_s in met.start_s]
    return [Dots(x, y, RED, "Incident", size=11, symbol="x", tips=tips)]
