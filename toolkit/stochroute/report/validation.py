"""Validations: paired differences, predictions against outcomes, one drive, and fleets."""

import math
from itertools import cycle

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.clock import format_time
from stochroute.experiments.validation.days.validate import RECORDED_PEERS
from stochroute.experiments.validation.fleets import FleetValidation
from stochroute.experiments.validation.result import Validation
from stochroute.experiments.validation.tables import Rows, summary_table, world_in_words
from stochroute.microsim.drive.peers import catalogue as sumo_peers
from stochroute.report.maps import Atlas
from stochroute.report.render.charts import (
    ASSUMED,
    BLUE,
    GREY,
    INK,
    ORANGE,
    RED,
    SERIES,
    SKY,
    Chart,
    Dots,
    Frame,
    Line,
    Mark,
    Report,
    brief,
)
from stochroute.report.trips import prediction_chart
from stochroute.text import Json, counted

_STEPS = 30

_PEERS = {
    *sumo_peers.PEERS,
    *sumo_peers.FLEET_PEERS,
    *RECORDED_PEERS,
    "adaptive-policy",
    "mean-future",
}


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


def validation_report(validation: Validation) -> Report:
    """Headed by a planner that is fixed in advance, and not by whichever happened to win."""
    made, atlas = validation.settings, Atlas(validation._network)
    planner, baseline = headline_pair(validation)
    title, finding = f"{brief(planner)} took {validation.planners.mean_s[planner]:.0f} s a trip", ""
    charts = replay_charts(atlas, validation, planner, baseline)
    if baseline is not None:
        title, finding = verdict(validation.compare(planner, baseline))
        groups = sorted(
            validation.comparisons.groupby("baseline", sort=False), key=lambda g: g[0] != baseline
        )
        charts += [_differences(name, rows) for name, rows in groups]
    if predictions := _predictions(validation.trips):
        charts.insert(2, prediction_chart(predictions, "mean"))
    unit, world = world_in_words(made)
    trips, source = counted(made["trips"], "trip"), brief(made["scenario"])
    study = f"{trips} per planner in '{source}', {world}. The seed is {made['seed']}."
    return Report(
        title=title,
        summary=" ".join(filter(None, (finding, study, caveat(made)))),
        charts=charts or [_times(validation.trips)],
        credit=atlas.credit,
        table=_table(validation),
        notes=[
            f"Every planner drove the same trips in the same traffic. Intervals take the {unit} as "
            f"the unit of chance. An unfinished trip counts as {made['limit_s']:,.0f} s."
        ],
    )


def _table(validation: Validation) -> Rows:
    rows = summary_table(validation._summary, validation.settings)
    return [[brief(name), *cells] for name, *cells in rows]


def caveat(settings: Json) -> str:
    """What to say if the planners' model was not calibrated."""
    return "" if settings["calibrated"] else f"The planners' model has {ASSUMED.lower()}"


def headline_pair(validation: Validation) -> tuple[str, str | None]:
    """The paper's best planner, or the first, against the peer that did best here."""
    names = list(validation.planners.index)
    ours = sorted(names, key=lambda n: (n != "k-beam-greedy", n in _PEERS, n == "max-speed"))
    if len(names) == 1:
        return ours[0], None
    baselines = validation.comparisons.baseline.unique()
    mean_s = validation.planners.filter(regex="^(all_)?mean_s$").iloc[:, 0]
    baseline = min(baselines, key=lambda n: (n not in _PEERS, mean_s[n]))
    return next(name for name in ours if name != baseline), baseline


def verdict(pair: Json) -> tuple[str, str]:
    """A headline and a sentence that claim no more than a paired difference's interval allows."""
    planner, baseline = brief(pair["planner"]), brief(pair["baseline"])
    percent, low, high = (pair[f"{part}_percent"] for part in ("difference", "low", "high"))
    size = f"The difference is {pair['difference_s']:+.1f} s a trip, or {percent:+.1f}%"
    if math.isnan(low):
        title = f"One run cannot tell {planner} from {baseline}"
        return title, f"{size}; an interval needs two runs or more."
    interval = f"{size} (95% interval {low:+.1f}% to {high:+.1f}%)."
    if low <= 0 <= high:
        title = f"These runs show no clear difference between {planner} and {baseline}"
        return title, f"{interval} The interval includes zero."
    way = "less" if percent < 0 else "more"
    return f"{planner} took {abs(percent):.1f}% {way} time than {baseline}", interval


def _differences(baseline: str, rows: pd.DataFrame) -> Chart:
    y_range = (0.4 - len(rows), 0.8)
    ends = np.append(rows.filter(like="_percent").to_numpy(), 0)
    least, most = np.nanmin(ends), np.nanmax(ends)
    margin = 0.08 * (most - least) + 0.1
    marks: list[Mark] = [Line([0, 0], y_range, GREY, width=1, dashed=True)]
    for place, row in enumerate(rows.to_dict("records")):
        low, high, percent = row["low_percent"], row["high_percent"], row["difference_percent"]
        colour = BLUE if low > 0 or high < 0 else GREY
        tip = f"{verdict(row)[1]}\nFaster on {row['faster']} trips, slower on {row['slower']}."
        marks += [
            Line([low, high], [-place, -place], colour, width=2),
            Dots([percent], [-place], colour, captions=[f"{percent:+.1f}%"], tips=[tip]),
        ]
    return Chart(
        title=f"Against {brief(baseline)}, with 95% intervals",
        x_label="Difference in trip time (%); negative is faster",
        marks=marks,
        x_range=(least - margin, most + margin),
        y_range=y_range,
        y_names={-place: brief(name, 24) for place, name in enumerate(rows.planner)},
        note="Grey: the interval includes zero, or there is none.",
    )


def _predictions(trips: pd.DataFrame) -> list[tuple[str, str, pd.Series, pd.Series]]:
    # A forecast is of the drive itself, and says nothing of a teleport.
    fair = trips[trips.arrived & (trips.teleports == 0) & trips.predicted_s.notna()]
    return [
        (brief(name, 24), colour, own.predicted_s, own.time_s - own.wait_s)
        for (name, own), colour in zip(fair.groupby("planner", sort=False), cycle(SERIES))
    ]


def _times(trips: pd.DataFrame) -> Chart:
    minutes = np.sort(trips.time_s) / 60
    share = 100 * np.arange(1, len(minutes) + 1) / len(minutes)
    return Chart(
        title="Trip times",
        x_label="Trip time (min)",
        y_label="Trips that took no longer (%)",
        marks=[Dots(minutes, share, BLUE)],
    )


def fleets_report(validation: FleetValidation) -> Report:
    """Headed by the largest share, against the peer that did best there."""
    made, fleets = validation.settings, validation.fleets
    planner, baseline = headline_pair(validation)
    mean_s, finding = validation.planners.all_mean_s[planner], ""
    title = f"Trips took {mean_s:.0f} s with {brief(planner)}"
    if baseline is not None:
        title, finding = verdict(validation.compare(planner, baseline))
    source, (_, world) = brief(made["scenario"]), world_in_words(made)
    study = f"All vehicles of '{source}', {world}. The seed is {made['seed']}."
    return Report(
        title=f"{title}, at {max(made['shares']):.0%} guided",
        summary=" ".join(filter(None, (finding, study, caveat(made)))),
        charts=[
            _by_share(fleets, "all_mean_s", "All vehicles"),
            _by_share(fleets, "guided_mean_s", "The guided cars"),
        ],
        table=_table(validation),
        notes=[
            "Times include the wait to depart. An unfinished trip counts as "
            f"{made['limit_s']:,.0f} s."
        ],
    )


def _by_share(fleets: pd.DataFrame, column: str, title: str) -> Chart:
    marks: list[Mark] = []
    colours = cycle(SERIES)
    for name, own in fleets.groupby("planner", sort=False):
        percent, mean_s = 100 * own.share.to_numpy(), own[column].to_numpy()
        colour = GREY if name == "none" else next(colours)
        marks += [
            Line(percent, mean_s, colour, dashed=name == "none"),
            Dots(percent, mean_s, colour, brief(name, 24)),
        ]
    return Chart(
        title=title,
        x_label="Cars guided (%)",
        y_label="Mean trip (s)",
        marks=marks,
        x_range=(0, 105),
    )
