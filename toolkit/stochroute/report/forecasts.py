"""Forecasts of speeds, against what happened."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stochroute.arrays import Datetimes
from stochroute.forecasting.forecast import Forecast
from stochroute.forecasting.scores.readings import ReadingScores
from stochroute.report.maps import Atlas
from stochroute.report.model import coverage_charts, diagram_chart, space_time_chart
from stochroute.report.render.charts import (
    ASSUMED,
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PINK,
    Band,
    Chart,
    Dots,
    Frame,
    Line,
    Mark,
    Report,
    brief,
)
from stochroute.traffic.model import Model

_MOST_STATIONS = 100
_SHOWN_HORIZON_S = 900
_METHODS = {
    "model": ("Model", BLUE),
    "last_value": ("Last value", ORANGE),
    "usual": ("Usual speed", GREEN),
    "decaying": ("Own deviation, decaying", PINK),
}


def forecast_report(forecast: Forecast) -> Report:
    """Each station's recent readings and its forecast, those furthest from usual first."""
    model, recent = forecast.model, forecast.recent
    table = forecast.table.assign(below=lambda rows: rows.usual_kph - rows.speed_kph)
    table["place"] = table.station.where(table.station != "", "link " + table.link_id)
    seen_at = recent.station.where(recent.station != "", "link " + recent.get("link_id", ""))
    order = table.groupby("place").below.max().nlargest(_MOST_STATIONS).index
    frames = []
    for place in order:
        ahead, past = table[table.place == place], recent[seen_at == place]
        marks = _forecast_marks(ahead.time.to_numpy(), ahead)
        marks.append(Dots(past.time.to_numpy(), past.speed_kph, INK, "Readings", size=4.5))
        frames.append(Frame(brief(place), marks))
    atlas, worst = Atlas(model.network), table.loc[table.below.idxmax()]
    speeds = pd.concat([recent[["station", "time", "speed_kph"]], table])
    title = "No place is forecast to be much slower than usual"
    if worst.below >= 5:
        title = (
            f"{brief(worst.place)} is forecast at {worst.speed_kph:.0f} km/h for "
            f"{worst.time:%H:%M}, {worst.below:.0f} km/h slower than usual"
        )
    return Report(
        title=title,
        summary=f"{_subject(model)} Forecast for {table.horizon_s.max() / 60:g} min from the "
        f"readings of {table.issued.iloc[0]:%Y-%m-%d %H:%M}.",
        charts=[
            _station_chart("Speed", frames, shown=3),
            *_field_charts("Readings, then the forecast", model, speeds, "speed_kph"),
            *coverage_charts(atlas, model),
        ],
        credit=atlas.credit,
    )


def reading_scores_report(scores: ReadingScores) -> Report:
    """Errors by horizon, and the slowest day's forecasts against its readings."""
    model, summary, atlas = scores.model, scores.summary, Atlas(scores.model.network)
    horizons_s = summary.index[summary.pairs > 0]
    horizon_s = min(horizons_s, key=lambda s: abs(s - _SHOWN_HORIZON_S), default=_SHOWN_HORIZON_S)
    rows = scores.table[scores.table.horizon_s == horizon_s]
    rows = rows.assign(time=rows.issued + pd.Timedelta(seconds=horizon_s))
    lost = (rows.usual_kph - rows.observed_kph).clip(lower=0)
    day = lost.groupby(rows.time.dt.date).sum().idxmax()
    rows = rows[rows.time.dt.date == day]
    frames = []
    for station in lost[rows.index].groupby(rows.station).sum().nlargest(_MOST_STATIONS).index:
        own = rows[rows.station == station]
        marks = _forecast_marks(own.time.to_numpy(), own)
        marks.append(Dots(own.time.to_numpy(), own.observed_kph, INK, "Readings", size=3.5))
        frames.append(Frame(brief(station), marks))
    ahead, at = f"{horizon_s / 60:g} min ahead", summary.loc[horizon_s]
    rival = min(list(_METHODS)[1:], key=lambda method: at[f"rmse_{method}_kph"])
    title, finding = "No forecast could be compared with a reading", ""
    if at.pairs:
        title = (
            f"Speeds {ahead} are off by {at.rmse_model_kph:.1f} km/h, against "
            f"{at[f'rmse_{rival}_kph']:.1f} km/h for the best baseline"
        )
        finding = (
            f"Root mean square errors of {at.pairs:,.0f} forecasts. The 80% range held "
            f"{at.coverage_80:.0%} of the readings. The day shown, {day}, is the one that was "
            "furthest below the usual speeds."
        )
    return Report(
        title=title,
        summary=f"{_subject(model)} {finding}",
        charts=[
            *_field_charts(f"Readings on {day}", model, rows, "observed_kph"),
            *_field_charts(f"As forecast {ahead}", model, rows, "speed_kph"),
            _station_chart(f"Forecast {ahead}", frames, shown=1),
            _error_chart(summary),
            diagram_chart(model, shown=1),
            *coverage_charts(atlas, model),
        ],
        credit=atlas.credit,
    )


def _subject(model: Model) -> str:
    return f"Model: {brief(model.network.name)}." + f" {ASSUMED}" * (not model.calibrated)


def _forecast_marks(times: Datetimes, rows: pd.DataFrame) -> list[Mark]:
    if len(rows) == 1:
        # One point makes no line, so hold it for a minute.
        times, rows = times[0] + np.array([0, 60], "timedelta64[s]"), rows.iloc[[0, 0]]
    return [
        Band(times, rows.p10_kph, rows.p90_kph, BLUE, "80% range"),
        Line(times, rows.usual_kph, GREY, "Usual", width=1.2, dashed=True),
        Line(times, rows.speed_kph, BLUE, "Forecast"),
    ]


def _station_chart(title: str, frames: Sequence[Frame], *, shown: int) -> Chart:
    return Chart(
        title=title,
        x_label="Time of day",
        y_label="Speed (km/h)",
        frames=frames,
        control="menu",
        shown=range(min(shown, len(frames))),
        note=f"The menu lists up to {_MOST_STATIONS} places, from the furthest below usual speed.",
    )


def _error_chart(summary: pd.DataFrame) -> Chart:
    marks: list[Mark] = []
    for method, (label, colour) in _METHODS.items():
        minutes, errors = summary.index / 60, summary[f"rmse_{method}_kph"]
        marks += [
            Line(minutes, errors, colour, label, dashed=method != "model"),
            Dots(minutes, errors, colour, size=6),
        ]
    return Chart(
        title="Error by horizon",
        x_label="Horizon (min)",
        y_label="Root mean square error (km/h)",
        marks=marks,
    )


def _field_charts(title: str, model: Model, rows: pd.DataFrame, column: str) -> list[Chart]:
    """A space-time plot of one column, if the roads are a corridor and it has something to show."""
    stations = model.tables.get("stations")
    if model.network.kind != "corridor" or not stations:
        return []
    link = rows.station.map(dict(zip(stations["names"], stations["link"], strict=True)))
    grid = rows.assign(link=link).groupby(["link", "time"])[column].mean().unstack()
    if grid.shape[1] < 2:
        return []
    times = grid.columns.to_numpy()
    step = np.diff(times).min()
    # A time with no reading at all gets an empty column, or its neighbour would stretch over it.
    times = np.union1d(times, times[:-1][np.diff(times) >= 2 * step] + step)
    edges = np.append(times, times[-1] + step)
    speeds = grid.reindex(index=range(model.network.n_links), columns=times).to_numpy(float)
    return [space_time_chart(title, model, edges, speeds)]
