"""A model: its diagrams over their data, its usual day, and where it had sensors."""

from collections.abc import Sequence

import numpy as np

from stochroute.arrays import Datetimes, Floats, Ints
from stochroute.clock import DAY_S, WEEKDAYS, format_time
from stochroute.networks.geometry import route_shape
from stochroute.report.maps import Atlas
from stochroute.report.render.charts import (
    ASSUMED,
    BLUE,
    GREY,
    INK,
    KPH,
    ORANGE,
    RED,
    Band,
    Chart,
    Dots,
    Frame,
    Line,
    Mark,
    Report,
    SpeedField,
    brief,
)
from stochroute.report.trips import held_out_charts
from stochroute.text import counted
from stochroute.traffic.fitted import DiagramPoints
from stochroute.traffic.model import Model

_MOST_DIAGRAMS = 60
_MOST_CAPTIONS = 12
_WEDNESDAY, _SATURDAY = 2, 5


def model_report(model: Model) -> Report:
    """What was fitted, from what, and what the data left open."""
    atlas, fit = Atlas(model.network), model.fit
    if not model.calibrated:
        source, summary = "assumed traffic", ASSUMED
    elif fit.get("source") == "sumo":
        source = f"traffic fitted to {counted(fit['runs'], 'SUMO run')}"
        summary = "A fit says nothing of accuracy: the score command measures that on fresh runs."
    else:
        source = f"traffic fitted to {counted(fit.get('readings', 0), 'reading')}"
        summary = (
            f"From {fit.get('first')} to {fit.get('last')}. A fit says nothing of accuracy: "
            "the score command draws forecasts against the readings of other days."
        )
    last = [diagram_chart(model, shown=3 if "diagram_points" in model.tables else 1)]
    if fit.get("source") == "vehicles":
        counts = {"trace": fit.get("traces", {}).get("traces"), "trip": fit["trips"]["used"]}
        source = "traffic fitted to " + " and ".join(counted(n, w) for w, n in counts.items() if n)
        summary = f"From {fit['first']} to {fit['last']}. The score command tests it on other days."
        held_out = model.tables.get("held_out_trips")
        last = [_passes_chart(atlas, model), *(held_out_charts(held_out) if held_out else ())]
    corridor = model.network.kind == "corridor"
    return Report(
        title=f"{brief(model.network.name)}: {source}",
        summary=summary,
        charts=[
            _usual_field(model) if corridor else _usual_map(atlas, model),
            _usual_speed(model),
            *coverage_charts(atlas, model),
            *last,
        ],
        credit=atlas.credit,
        notes=[
            *(f"Not determined by the data: {what}." for what in fit.get("undetermined", ())),
            *map(str, fit.get("notes", ())),
        ],
    )


def on_clock(time_s: Floats) -> Datetimes:
    """Seconds after midnight as datetimes, which charts show as times of day."""
    return np.datetime64("2001-01-01") + np.round(time_s).astype("timedelta64[s]")


def _hours_observed(model: Model, weekday: int) -> list[int]:
    kind = "weekend" if weekday == _SATURDAY else "working_days"
    return model.fit.get("hours_observed", {}).get(kind, [])


def _weekday(model: Model) -> int:
    """The day to draw: a working day, unless only weekends were observed."""
    weekends_only = _hours_observed(model, _SATURDAY) and not _hours_observed(model, _WEDNESDAY)
    return _SATURDAY if weekends_only else _WEDNESDAY


def _day_s(model: Model, steps: int) -> Floats:
    usual = model.usual
    first, last = (0, DAY_S) if usual.wraps else usual.knot_s[[0, -1]]
    # Outside the hours that had readings, the day is only assumed.
    if hours := _hours_observed(model, _weekday(model)):
        first, last = 3600 * min(hours), 3600 * (max(hours) + 1)
    return np.linspace(first, max(last, first + 60), steps + 1)


def _usual_map(atlas: Atlas, model: Model) -> Chart:
    usual, times_s, day = model.usual, _day_s(model, 24), _weekday(model)
    marks = atlas.congestion(np.array([usual.at(usual.speed_mps, t, day) for t in times_s]))
    frames = [Frame(format_time(t)[:5], own) for t, own in zip(times_s, marks, strict=True)]
    opening = int(np.abs(times_s - model.default_depart_s).argmin())
    return atlas.chart(
        "Usual congestion",
        [],
        around=_driven_area(atlas, model),
        large=True,
        frames=frames,
        shown=[opening],
    )


def _usual_field(model: Model) -> Chart:
    usual, edges_s, day = model.usual, _day_s(model, 288), _weekday(model)
    middles_s = (edges_s[1:] + edges_s[:-1]) / 2
    speeds = KPH * np.array([usual.at(usual.speed_mps, t, day) for t in middles_s]).T
    if hours := _hours_observed(model, day):
        speeds[:, ~np.isin(middles_s // 3600, hours)] = np.nan
    title = f"A usual {WEEKDAYS[day].title()}"
    return space_time_chart(title, model, on_clock(edges_s), speeds)


def space_time_chart(title: str, model: Model, time_edges: Datetimes, speed_kph: Floats) -> Chart:
    """Speeds along a corridor, given as (links, times)."""
    network = model.network
    edges_km = np.append(0, np.cumsum(network.length_m)) / 1000
    return Chart(
        title=title,
        x_label="Time of day",
        y_label="Distance in driving direction (km)",
        note="Grey: no reading." if np.isnan(speed_kph).any() else "",
        marks=[SpeedField(time_edges, edges_km, speed_kph, KPH * network.free_speed_mps.max())],
    )


def _usual_speed(model: Model) -> Chart:
    usual, times_s = model.usual, _day_s(model, 96)

    def mean_kph(weekday: int) -> Floats:
        means = []
        for time_s in times_s:
            cars = usual.at(usual.volume, time_s, weekday) + 1e-9
            means.append(np.average(usual.at(usual.speed_mps, time_s, weekday), weights=cars))
        return KPH * np.array(means)

    speeds = mean_kph(_weekday(model))
    weekly = all(_hours_observed(model, day) for day in (_WEDNESDAY, _SATURDAY))
    marks = [Line(on_clock(times_s), speeds, BLUE, "Wednesday" * weekly)]
    if weekly:
        marks.append(Line(on_clock(times_s), mean_kph(_SATURDAY), ORANGE, "Saturday", dashed=True))
    title = f"Usual speed falls to {speeds.min():.0f} km/h at "
    title += format_time(times_s[speeds.argmin()])[:5]
    return Chart(
        title=title if np.ptp(speeds) >= 1 else f"Usual speed stays near {speeds.mean():.0f} km/h",
        x_label="Time of day",
        y_label="Mean speed of all vehicles (km/h)",
        marks=marks,
    )


def coverage_charts(atlas: Atlas, model: Model) -> list[Chart]:
    """The stations on the map, or the links that SUMO's runs gave data for; none without data."""
    network, seen = model.network, np.zeros(model.network.n_links, bool)
    marks: list[Mark] = []
    if stations := model.tables.get("stations"):
        seen[stations["link"]] = True
        names = [brief(name, 20) for name in stations["names"]]
        places = zip(stations["link"], stations["offset_m"], strict=True)
        x, y = atlas.place([route_shape(network, [link], 0, m)[-1] for link, m in places]).T
        captions = names if len(names) <= _MOST_CAPTIONS else ()
        marks.append(Dots(x, y, INK, "Station", size=6, tips=names, captions=captions))
        subject = f"{counted(len(names), 'station')}, on"
    elif points := model.tables.get("diagram_points"):
        seen[points["link"]] = True
        subject = "The kept sample of data covers"
    else:
        return []
    title = f"{subject} {seen.sum():,} of {network.n_links:,} links"
    return [atlas.chart(title, [atlas.roads(seen, BLUE, "Link with data", width=1.3), *marks])]


def _passes_chart(atlas: Atlas, model: Model) -> Chart:
    passes = model.tables["passes"]["count"]
    classes = (
        (1, 10, RED, "1 to 9"),
        (10, 100, ORANGE, "10 to 99"),
        (100, np.inf, BLUE, "100 or more"),
    )
    marks = [
        atlas.roads((passes >= low) & (passes < high), colour, f"{label} vehicles", width=1.2)
        for low, high, colour, label in classes
    ]
    title = f"Vehicles drove {(passes > 0).sum():,} of {len(passes):,} links"
    note = "Thinly driven and grey roads take after their class and their neighbourhood."
    return atlas.chart(title, marks, around=_driven_area(atlas, model), note=note)


def _driven_area(atlas: Atlas, model: Model) -> Floats | None:
    """The corners of the part of the map that holds nearly all of the vehicles' data."""
    if (passes := model.tables.get("passes")) is None or passes["count"].sum() < 1000:
        return None
    weights = passes["count"].astype(float)
    return np.quantile(atlas.starts, [0.005, 0.995], 0, weights=weights, method="inverted_cdf")


def diagram_chart(model: Model, *, shown: int) -> Chart:
    """The diagrams of the links with the most to show, each over its data."""
    network, points = model.network, model.tables.get("diagram_points")
    links: Sequence[int] | Ints
    if points and len(points["link"]):
        # Many points over a wide range of densities, on a link long enough to hold a queue.
        link, root = points["link"], np.sqrt(points["density"])
        mean = np.bincount(link, root)[link] / np.bincount(link)[link]
        spread = np.bincount(link, np.abs(root - mean), network.n_links)
        weight = spread * np.minimum(network.length_m, 100)
        links = np.argsort(-weight)[: min(np.count_nonzero(weight), _MOST_DIAGRAMS) or 1]
    else:
        links = np.unique(network.road_class, return_index=True)[1]
    return Chart(
        title="Fundamental diagram" if points else "Assumed diagram",
        x_label="Density (vehicles per km and lane)",
        y_label="Speed (km/h)",
        frames=[_diagram(model, link, points) for link in links],
        control="menu",
        shown=range(min(shown, len(links))),
        note="Beyond the densest reading, the curve is assumed or borrowed from similar links.",
    )


def diagram_curve(model: Model, link: int) -> tuple[Floats, Floats, Floats]:
    """A link's densities in vehicles per metre, and the mean and noise of its speed in km/h."""
    diagrams = model.diagrams
    row, scale = diagrams.row[link], KPH * diagrams.scale[link]
    # Each piece has a noise of its own, so every inner knot is drawn twice.
    density, mean = np.repeat([diagrams.density[row], diagrams.speed_mps[row]], 2, axis=1)[:, 1:-1]
    return density, scale * mean, scale * np.repeat(diagrams.noise_mps[row], 2)


def _diagram(model: Model, link: int, points: DiagramPoints | None) -> Frame:
    network, (per_m, mean, noise) = model.network, diagram_curve(model, link)
    density = 1000 * per_m
    marks: list[Mark] = [
        Band(density, np.maximum(mean - noise, 0), mean + noise, BLUE, "± 1 SD"),
        Line(density, mean, BLUE, "Mean speed"),
    ]
    if points:
        own = points["link"] == link
        x, y = 1000 * points["density"][own], KPH * points["speed_mps"][own]
        marks.insert(0, Dots(x, y, GREY, "Data", size=3, opacity=0.5))
    name = f"link {brief(network.link_ids[link], 24)}"
    street = brief(network.street_names[link], 24)
    return Frame(f"{name} ({street})" if street else name, marks)
