"""The impact of events: maps of the changes in time and flow, and the delayed cars over time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stochroute.arrays import Bools, Floats
from stochroute.io.tables.times import to_datetimes
from stochroute.loading.effects import Effect
from stochroute.report.maps import Atlas
from stochroute.report.render.charts import (
    ASSUMED,
    BLUE,
    INK,
    ORANGE,
    RED,
    SKY,
    SPEED_SCALE,
    Band,
    Chart,
    Dots,
    Line,
    Mark,
    Report,
    brief,
)
from stochroute.routing.impact.impact import Impact
from stochroute.text import format_figure

_SLOWER_S = (
    (10, 30, "10 to 30 s slower"),
    (30, 120, "30 s to 2 min slower"),
    (120, np.inf, "Over 2 min slower"),
)
_LEAST_CHANGE_VPH = 20.0
_LEAST_VIEW_KM = 0.4
_LISTED_LINKS = 8


def impact_report(result: Impact) -> Report:
    """With a second set of maps for SUMO, if it ran."""
    facts, network = result.to_dict(), result._model.network
    sites = np.unique(np.concatenate([event.links for event in result._events]))
    atlas = Atlas(network, network.shape(sites[0])[0] if len(sites) else None)
    sources = {"": ""} | ({"sumo_": " in SUMO"} if "sumo" in facts else {})
    changes = {name: _changes(result, prefix) for prefix, name in sources.items()}
    added_s, added_vph = changes[""]
    least_vph = max(_LEAST_CHANGE_VPH, 0.1 * np.abs(added_vph).max())
    shown = np.union1d(
        sites, np.flatnonzero((added_s > _SLOWER_S[0][0]) | (np.abs(added_vph) > least_vph))
    )
    around = None
    if len(shown):
        points = atlas.along(shown.tolist())
        around = np.vstack([points, points.mean(axis=0) + _LEAST_VIEW_KM * np.c_[[-1, 1]]])
    marked = _site_marks(atlas, result)
    maps = [
        atlas.chart(
            f"{title}{name}", [*marks(atlas, *changes[name], least_vph), *marked], around=around
        )
        for title, marks in (("Time on each link", _time_marks), ("Flow", _flow_marks))
        for name in changes
        if network.kind != "scattered"
    ]
    delay = facts["delay_veh_h"]
    names = ", ".join(dict.fromkeys(brief(event.name, 50) for event in result._events[:3]))
    more = f" and {len(result._events) - 3:,} more" * (len(result._events) > 3)
    return Report(
        title=f"{abs(delay['mean']):,.1f} vehicle-hours {'lost' if delay['mean'] >= 0 else 'saved'}"
        f" (80% range of the loss: {delay['p10']:,.1f} to {delay['p90']:,.1f})",
        summary=f"The {facts['duration_s'] / 60:.0f} minutes from {facts['start'][:5]}, with "
        f"{names}{more}." + f" {ASSUMED}" * (not result.calibrated),
        charts=[*maps[:2], _over_time(result), *maps[2:]],
        credit=atlas.credit,
        table=result._summary_rows(),
        notes=[
            *facts["warnings"],
            *map(_link_note, result._worst_links(_LISTED_LINKS).itertuples()),
        ],
    )


def _changes(result: Impact, prefix: str) -> tuple[Floats, Floats]:
    """The added time and flow of every link, copies included."""
    table, original = result.table, result._model.network.original
    seconds, flows = (
        (table[f"{prefix}{name}_after_{unit}"] - table[f"{prefix}{name}_before_{unit}"]).fillna(0)
        for name, unit in (("time", "s"), ("flow", "vph"))
    )
    return seconds.to_numpy()[original], flows.to_numpy()[original]


def _classes(atlas: Atlas, classes: Sequence[tuple[Bools, str, str, float]]) -> list[Mark]:
    return [
        atlas.roads(links, colour, label, width=width)
        for links, colour, label, width in classes
        if links.any()
    ]


def _time_marks(atlas: Atlas, added_s: Floats, _added_vph: Floats, _least_vph: float) -> list[Mark]:
    slower = [
        ((added_s >= low) & (added_s < high), colour, label, 2.5)
        for (low, high, label), colour in zip(_SLOWER_S, SPEED_SCALE[3:0:-1], strict=True)
    ]
    return _classes(atlas, [(added_s <= -_SLOWER_S[0][0], SKY, "Over 10 s quicker", 2.0), *slower])


def _flow_marks(atlas: Atlas, _added_s: Floats, added_vph: Floats, least_vph: float) -> list[Mark]:
    return _classes(
        atlas,
        [
            (sign * added_vph > limit, colour, f"Over {limit:.0f} veh/h {word}", width)
            for sign, word, colours in ((-1, "fewer", (SKY, BLUE)), (1, "more", (ORANGE, RED)))
            for limit, colour, width in zip(
                (least_vph, 4 * least_vph), colours, (1.8, 3.0), strict=True
            )
        ],
    )


def _site_marks(atlas: Atlas, result: Impact) -> list[Mark]:
    network = result._model.network
    places = [
        atlas.along([e.links[len(e.links) // 2]]).mean(axis=0)
        for e in result._events
        if len(e.links)
    ]
    closed = [event.links[event.closes(network.lanes)] for event in result._events]
    x, y = np.reshape(places, (-1, 2)).T
    return [
        *atlas.closed(np.concatenate(closed)),
        *[Dots(x, y, INK, "Event", size=9, symbol="x")] * len(places[:1]),
    ]


def _over_time(result: Impact) -> Chart:
    def delayed(effects: Sequence[Effect]) -> Floats:
        return np.array([effect.delayed for effect in effects])

    ours, steps_s = delayed(result._effects), result._period.steps_s
    low, high = np.quantile(ours, (0.1, 0.9), axis=0)
    # The quiet end of a long aftermath would squeeze the rest.
    lively = np.flatnonzero(np.abs(ours.mean(axis=0)) > 0.1 * np.abs(ours.mean(axis=0)).max())
    last = max(np.searchsorted(steps_s, result._period.end_s), round(1.3 * lively.max(initial=0)))
    shown, times = slice(last + 1), to_datetimes(steps_s[: last + 1])
    marks: list[Mark] = [
        Band(times, low[shown], high[shown], BLUE, "80% of futures"),
        Line(times, ours.mean(axis=0)[shown], BLUE, "Mean"),
    ]
    if result._in_sumo:
        marks.append(Line(times, delayed(result._in_sumo[1]).mean(axis=0)[shown], ORANGE, "SUMO"))
    return Chart(
        title="Cars running late",
        x_label="Time of day",
        y_label="Vehicles",
        marks=marks,
    )


def _link_note(row: pd.Series) -> str:
    name = f"link:{row.link_id}" + f" ({brief(row.street)})" * bool(row.street)
    return (
        f"{name}: {row.time_before_s:.0f} s becomes {format_figure(row.time_after_s, '.0f')} s, "
        f"{row.flow_before_vph:.0f} veh/h become {row.flow_after_vph:.0f}, and the queue reaches "
        f"{row.queue_m:.0f} m."
    )
