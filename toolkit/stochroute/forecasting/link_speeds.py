"""A model's link speeds at one time: on the usual day, or forecast from the latest measurements."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
import pandas as pd

from stochroute.arrays import Floats, Ints
from stochroute.clock import TimeLike, format_time, parse_moment
from stochroute.errors import InputError, StochrouteWarning, refusing
from stochroute.forecasting.speed_sampler import SpeedSampler
from stochroute.io.features import GEO_FORMATS, write_geotable
from stochroute.io.files import TABLE_FORMATS, PathLike, output_format, write_text
from stochroute.io.tables import TableLike, write_table
from stochroute.networks.export import link_lines, warn_of_metres
from stochroute.networks.network import Network
from stochroute.observations.detectors.on_links import KPH
from stochroute.planning.objectives import quantile
from stochroute.plottable import Displayable
from stochroute.routing.events.calendar import ClosedLike, read_calendar
from stochroute.routing.plan import warn_of_unfitted_times
from stochroute.routing.start import observe, start_with_events
from stochroute.text import Json
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState, knot_weights

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from networkx import MultiDiGraph

    from stochroute.estimation.now import NowLike

_FOR_EVER_S = 10**9
_PER_DEGREE = 1e7  # OpenStreetMap's precision

_INTERVAL_S = 300.0


def _segments(network: Network, travel_s: Floats) -> tuple[Ints, Floats]:
    """The first point of each straight piece of a link, and the seconds per metre there."""
    link = np.repeat(np.arange(len(travel_s)), np.diff(network.shape_start)[: len(travel_s)])
    first = np.flatnonzero(link[:-1] == link[1:])
    return first, travel_s[link[first]] / network.length_m[link[first]]


def _write_osrm(network: Network, travel_s: Floats, path: PathLike) -> None:
    """Rows of two OSM nodes and whole km/h, with no header. OSRM takes 0 for a closed road."""
    first, pace = _segments(network, travel_s)
    start, end = network.shape_node[first], network.shape_node[first + 1]
    kph = np.maximum(np.rint(KPH / pace), np.isfinite(pace))
    rows = pd.DataFrame({"from": start, "to": end, "kph": kph})
    rows = rows[(start > 0) & (end > 0)].astype(np.int64).drop_duplicates(["from", "to"])
    if rows.empty:
        raise InputError(
            f"OSRM needs OpenStreetMap's node ids, which {network.name} does not hold. Make the "
            "model from the .osm or .osm.pbf file that OSRM was given."
        )
    write_text(path, rows.to_csv(header=False, index=False, lineterminator="\n"))


def _write_sumo(network: Network, travel_s: Floats, path: PathLike) -> None:
    """Edge data of one interval that lasts for ever."""
    if network.kind != "sumo":
        raise InputError(
            f"duarouter needs SUMO's edge ids, and {network.name} is no SUMO network. Give the "
            ".net.xml, or a model made from it; `stochroute scenario` makes one from a map."
        )
    edges = (
        f'        <edge id={quoteattr(edge)} traveltime="{time_s:.2f}"/>\n'
        for edge, time_s in zip(network.link_ids, np.minimum(travel_s, _FOR_EVER_S), strict=True)
    )
    interval = f'    <interval id="stochroute" begin="0" end="{_FOR_EVER_S}">\n'
    write_text(path, f"<meandata>\n{interval}{''.join(edges)}    </interval>\n</meandata>\n")


class Tool(NamedTuple):
    """A program's file of link times."""

    ending: str
    write: Callable[[Network, Floats, PathLike], None]


TOOLS = {"osrm": Tool(".csv", _write_osrm), "sumo": Tool(".xml", _write_sumo)}


def with_travel_times(graph: "MultiDiGraph", network: Network, travel_s: Floats) -> "MultiDiGraph":
    """A copy of `graph` whose edges have the times of the links that they lie on.

    Edges are matched piece by piece of their lines, since OSMnx cuts streets in other places.
    """
    import networkx

    if not isinstance(graph, networkx.MultiDiGraph):
        raise InputError("Give the MultiDiGraph that OSMnx made, with a direction to each edge.")
    graph = graph.copy()
    first, pace = _segments(network, travel_s)
    points = _keys(network.shape_xy)
    known = {(points[i], points[i + 1]): own for i, own in zip(first, pace, strict=True)}
    remedy = "As in OSMnx, nodes need `x` and `y`, and edges need `length`."
    with refusing("The graph has a missing or unreadable value", remedy):
        edges = [(data, float(data["length"])) for *_, data in graph.edges(data=True)]
        paces = np.array([_pace_along(line, known) for line in _lines(graph, network)])
    if np.isnan(paces).all():
        raise InputError(
            f"No edge of the graph lies on a road of {network.name}. Make the model from this "
            "graph, or from a map of the same place and date."
        )
    if missing := int(np.isnan(paces).sum()):
        warnings.warn(
            f"{missing:,} of the graph's {len(edges):,} edges are no roads for cars in "
            f"{network.name}. They get the speed of its slowest tenth.",
            StochrouteWarning,
            stacklevel=3,
        )
    paces[np.isnan(paces)] = np.quantile(paces[np.isfinite(paces)], 0.9)
    for (data, length_m), own in zip(edges, paces.tolist(), strict=True):
        data.update(travel_time=length_m * own, speed_kph=KPH / own)
    return graph


def _keys(xy: Floats) -> list[complex]:
    return (np.rint(xy * _PER_DEGREE) @ (1, 1j)).tolist()


def _lines(graph: "MultiDiGraph", network: Network) -> list[Floats]:
    """Each edge's points, in the network's coordinates."""
    from pyproj import Transformer

    lines = [
        np.array(data["geometry"].coords)[:, :2]
        if "geometry" in data
        else np.array([(graph.nodes[node]["x"], graph.nodes[node]["y"]) for node in ends], float)
        for *ends, data in graph.edges(data=True)
    ]
    if not (network.geographic and graph.graph.get("crs")):
        return lines
    to_degrees = Transformer.from_crs(graph.graph["crs"], "EPSG:4326", always_xy=True)
    return [np.column_stack(to_degrees.transform(*line.T)) for line in lines]


def _pace_along(line: Floats, known: dict[tuple[complex, complex], float]) -> float:
    """The mean over the pieces that are known; NaN if none is."""
    paces = np.array([known.get(piece, np.nan) for piece in pairwise(_keys(line))])
    weights = (np.hypot(*np.diff(line, axis=0).T) + 1e-12) * ~np.isnan(paces)
    return float(np.nansum(paces * weights) / weights.sum()) if weights.any() else np.nan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Speeds(Displayable):
    """Every link's speed at one time. Get them from `speeds`.

    Attributes
    ----------
    table
        One row for each link. `speed_kph` is its length over the mean time to drive it, and
        `p10_kph` and `p90_kph` are the range of its five-minute speed. `travel_time_s` adds
        `turn_delay_s`, the mean delay of the turns at its end. `flow_vph` is the usual day's, with
        what events change.
    calibrated
        False if the speeds rest on assumed traffic.
    """

    table: pd.DataFrame
    calibrated: bool
    _model: Model
    _time_s: float
    _forecast: bool
    _travel_s: Floats

    def __repr__(self) -> str:
        assumed = "" if self.calibrated else ", assumed traffic"
        return f"<Speeds: {len(self.table):,} links at {format_time(self._time_s)}{assumed}>"

    def _shown_rows(self) -> pd.DataFrame:
        return self.table

    def to_dict(self) -> Json:
        """What `stochroute speeds --json` prints. `mean_kph` is of driving every link once."""
        driven = np.isfinite(self._travel_s)
        length_m = self._model.network.length_m[: len(self.table)][driven]
        return {
            "links": len(self.table),
            "at": format_time(self._time_s),
            "forecast": self._forecast,
            "calibrated": self.calibrated,
            "mean_kph": float(KPH * length_m.sum() / max(self._travel_s[driven].sum(), 1e-9)),
        }

    def to_gdf(self) -> "GeoDataFrame":
        """`table` with each link's line."""
        from geopandas import GeoDataFrame

        network = self._model.network
        crs = "EPSG:4326" if network.geographic else None
        return GeoDataFrame(self.table.copy(), geometry=link_lines(network), crs=crs)

    def to_networkx(self, graph: "MultiDiGraph") -> "MultiDiGraph":
        """A copy of your OSMnx graph with `travel_time` and `speed_kph`, turn delays included."""
        return with_travel_times(graph, self._model.network, self._travel_s)

    def save(self, path: PathLike, *, tool: str | None = None) -> None:
        """Write a table, `.geojson` or `.gpkg`; or what the `tool` "osrm" or "sumo" reads."""
        ending = output_format(path, formats_for(tool))
        if tool is not None:
            TOOLS[tool].write(self._model.network, self._travel_s, path)
        elif ending in GEO_FORMATS:
            if ending == ".geojson":
                warn_of_metres(self._model.network, ".gpkg")
            write_geotable(self.to_gdf(), path, "speeds")
        else:
            write_table(self.table, path)


def formats_for(tool: str | None) -> tuple[str, ...]:
    """The extensions of the files that can be written for a tool, or for none."""
    if tool is None:
        return (*TABLE_FORMATS, *GEO_FORMATS)
    if tool not in TOOLS:
        raise InputError(f"Cannot write speeds for {tool!r}. Use one of: {', '.join(TOOLS)}.")
    return (TOOLS[tool].ending,)


def speeds(
    model: ModelLike,
    at: TimeLike | None = None,
    *,
    now: "NowLike | None" = None,
    stations: TableLike | None = None,
    closed: ClosedLike | None = None,
    events: TableLike | None = None,
    samples: int = 96,
    seed: int | None = None,
) -> Speeds:
    """Every link's speed and its range, to look at or to hand to another router.

    Parameters
    ----------
    model
        A `Model`, or anything that `load_model` takes.
    at
        The time, as `depart` in `plan`.
    now, stations
        As in `plan`. The speeds are then a forecast for the five minutes from `at`.
    closed, events
        As in `plan`. A closed link has a speed of 0, and takes for ever.
    samples
        The number of futures drawn.
    seed
        Of those futures. Without one, the same question still gets the same answer.
    """
    model = load_model(model)
    network, usual = model.network, model.usual
    links = np.unique(network.original)
    sampler = SpeedSampler(model, links, samples=samples, seed=seed)
    if at is not None:
        parse_moment(at, "time")
    observed = observe(model, now, stations)
    state, time_s = start_with_events(model, observed, at, read_calendar(model, events, closed))
    span_s = time_s, time_s + _INTERVAL_S
    warn_of_unfitted_times(model, [time_s])

    paces = np.sort(sampler.paces(state, time_s - state.time_s, _INTERVAL_S))
    if observed is None:
        speed_mps = usual.at(usual.speed_mps, time_s, state.weekday, links)
        speed_mps = np.minimum(speed_mps, model.flow.top_speed_mps[links])
        if state.event_delays is not None:
            added_s, length_m = (
                model.event_delay_s(state, *span_s)[links, -1],
                network.length_m[links],
            )
            speed_mps = length_m / np.maximum(length_m / speed_mps + added_s, model.least_s[links])
    else:
        # Without the slowest: one sample's rare standstill would outweigh all of the others.
        speed_mps = 1 / paces[:, :-1].mean(axis=1)
    driving_s = network.length_m[links] / speed_mps
    delay_s = _mean_turn_delay_s(model, state, time_s)[links]
    travel_s = np.maximum(driving_s + delay_s, model.least_s[links])
    columns = {
        "speed_kph": KPH * speed_mps,
        # Rare long delays can pull a mean out of the range, which is then widened to hold it.
        "p10_kph": KPH * np.minimum(1 / quantile(paces, 0.9), speed_mps),
        "p90_kph": KPH * np.maximum(1 / quantile(paces, 0.1), speed_mps),
        "turn_delay_s": travel_s - driving_s,
        "travel_time_s": travel_s,
        "flow_vph": 3600 * _flow_vps(model, state, span_s)[links],
    }
    table = pd.DataFrame(columns, dtype=float).round(2)
    shut = np.isin(links, state.closed_links(time_s, time_s))
    table.loc[shut] = 0.0
    table.loc[shut, "travel_time_s"] = travel_s[shut] = np.inf
    table.insert(0, "link_id", network.link_ids[: len(links)])
    return Speeds(
        table=table,
        calibrated=model.calibrated,
        _model=model,
        _time_s=time_s,
        _forecast=observed is not None,
        _travel_s=travel_s,
    )


def _flow_vps(model: Model, state: TrafficState, span_s: tuple[float, float]) -> Floats:
    """The usual flows, with what events change. A link has those of its copies too."""
    flow_vps = model.usual_flow_vps(span_s[:1], state.weekday)[0].astype(float)
    if delays := state.event_delays:
        flow_vps[delays.links] += delays.added_vps[:, delays.knots(*span_s)].mean(axis=1)
    return np.maximum(np.bincount(model.network.original, flow_vps), 0)


def _mean_turn_delay_s(model: Model, state: TrafficState, time_s: float) -> Floats:
    """For each link, over the turns at its end by their shares. A ferry gets the wait to board."""
    network, delay_s = model.network, model.turns.delay_s.astype(float)
    if state.turn_extra_s is not None:
        delay_s += state.turn_extra_s @ knot_weights(np.array(time_s - state.time_s))
    boarding = network.ferry[network.turn_to] & ~network.ferry[network.turn_from]

    def mean(link: np.ndarray, weight: Floats) -> Floats:
        total, weights = (np.bincount(link, weight * x, network.n_links) for x in (delay_s, 1))
        return total / np.maximum(weights, 1e-12)

    share = model.flow.share + 1e-6  # even shares, where no car was seen to go on
    return mean(network.turn_from, share * ~boarding) + mean(network.turn_to, share * boarding)
