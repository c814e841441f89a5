"""Isochrones: the area that is reached within a time, with a given confidence."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from contourpy import contour_generator
from geopandas import GeoDataFrame
from scipy.spatial import KDTree
from shapely.affinity import translate

from stochroute import limits
from stochroute.arrays import Floats, Ints, row_entries, row_starts
from stochroute.clock import DurationLike, TimeLike, format_time, parse_duration
from stochroute.errors import InputError
from stochroute.io.features import GEO_FORMATS, write_geotable
from stochroute.io.files import PathLike, output_format
from stochroute.io.tables import TableLike
from stochroute.networks.geometry import METRES_PER_DEGREE, point_at, unwrapped
from stochroute.networks.network import Network, Position, RoadClass, Setting
from stochroute.networks.points import PointLike, locate
from stochroute.networks.snapping import Role, links_in_box
from stochroute.observations.places import PlacesLike, read_places
from stochroute.planning.future import Outlook
from stochroute.planning.objectives import sorted_quantiles
from stochroute.planning.search.tree_kernels import Targets
from stochroute.planning.trees import Trees
from stochroute.plottable import PICTURE_FORMATS, Plottable
from stochroute.routing.events.calendar import ClosedLike, read_calendar
from stochroute.routing.events.sites import is_file
from stochroute.routing.plan import warn_of_unfitted_times
from stochroute.routing.start import observe, start_with_events
from stochroute.seeds import choose_seed
from stochroute.text import Json
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

if TYPE_CHECKING:
    from stochroute.estimation.now import NowLike

FORMATS = (*GEO_FORMATS, *PICTURE_FORMATS)
OFF_ROAD_M = 150.0  # the area reaches this far from a road
# Between the points of a road that are timed, by the longest limit. An edge is off by up to half of
# it, which a small area cannot afford.
_LIMITS_S, _SPACINGS_M = (120.0, 480.0), (10.0, 40.0)
_MOST_CELLS = 1200  # along one side of the grid
_LUCKY_DAY = 1.5  # no trip is this many times quicker than in the mean traffic
_LONGEST_S = 6 * 3600


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Isochrones(Plottable):
    """The areas within reach from or to some points. Get them from `isochrones`.

    Attributes
    ----------
    calibrated
        False if the times rest on assumed traffic.
    seed
        Repeats these areas.
    """

    calibrated: bool
    seed: int
    _model: Model
    _state: TrafficState
    _depart_s: float
    _places_xy: Floats
    _toward: bool
    _areas: GeoDataFrame

    def __repr__(self) -> str:
        assumed = "" if self.calibrated else ", assumed traffic"
        largest = self._areas.area_km2.max()
        return f"<Isochrones: {len(self._areas)} areas, up to {largest:.1f} km²{assumed}>"

    def to_gdf(self) -> GeoDataFrame:
        """One row for each area: `within_s`, `confidence`, `area_km2`, `geometry`."""
        return self._areas.copy()

    def to_dict(self) -> Json:
        """What `stochroute isochrones --json` prints."""
        return {
            "depart": format_time(self._depart_s),
            "direction": "to" if self._toward else "from",
            "calibrated": self.calibrated,
            "seed": self.seed,
            "isochrones": self._areas.drop(columns="geometry").to_dict("records"),
        }

    def save(self, path: PathLike) -> None:
        """Write `.geojson`, `.gpkg`, a picture or a page."""
        if output_format(path, FORMATS) in PICTURE_FORMATS:
            self.plot(path)
        else:
            write_geotable(self._areas, path, "isochrones")


def isochrones(
    model: ModelLike,
    origin: "PointLike | PlacesLike | None" = None,
    within: DurationLike | Sequence[DurationLike] = (),
    *,
    destination: "PointLike | PlacesLike | None" = None,
    to: "PointLike | PlacesLike | None" = None,
    confidence: float | Sequence[float] = (0.5, 0.9),
    depart: TimeLike | None = None,
    now: "NowLike | None" = None,
    stations: TableLike | None = None,
    closed: ClosedLike | None = None,
    events: TableLike | None = None,
    driving_only: bool = False,
    samples: int = 96,
    seed: int | None = None,
) -> Isochrones:
    """The area that a car reaches from `origin` in time, or from which it gets `to` a place.

    A place is inside if the nearest point of a street, up to 150 m away, is reached in time. Areas
    of a shorter limit or a higher confidence lie within the others.

    Parameters
    ----------
    model, depart, now, stations, closed, events, driving_only
        As in `plan`.
    origin
        A point as in `plan`; or several, as a list or as the places of `matrix`. Each part of the
        area then counts from the nearest.
    destination, to
        Two names for one or several such points, in place of `origin`.
    within
        One limit or several, such as ``["10min", "20min"]``.
    confidence
        The chance of arriving in time: 0.5 is a usual day, and 0.9 nine days in ten.
    samples
        The number of futures.
    seed
        Makes the areas repeatable.
    """
    limits_s, levels = _checked(within, confidence)
    samples, seed = limits.check_count(samples, "samples", most=1000), choose_seed(seed)
    model = load_model(model)
    if sum(own is not None for own in (origin, destination, to)) != 1:
        raise InputError("Isochrones run from a place or to one. Give either --from or --to.")
    given = next(own for own in (origin, destination, to) if own is not None)
    network, places = (
        model.network,
        _places(model.network, given, "destination" if origin is None else "origin"),
    )
    ends = [position for own in places for position in own]
    calendar = read_calendar(model, events, closed)
    state, depart_s = start_with_events(model, observe(model, now, stations), depart, calendar)
    warn_of_unfitted_times(model, [depart_s])

    reach_s = _LUCKY_DAY * limits_s[-1]
    trees = Trees(
        Outlook(model, state, seed, driving_only=driving_only), depart_s, samples, reach_s
    )
    places_xy = np.array([point_at(network, *own[0]) for own in places])
    origin_xy, spacing_m = places_xy[0], float(np.interp(limits_s[-1], _LIMITS_S, _SPACINGS_M))
    due_s = depart_s + limits_s[-1], reach_s
    if origin is None:
        entered = trees.links_toward(ends, due_s)
    else:
        entered = trees.first_guess(ends, reach_s * (1 if trees.outlook.is_drawn else 1.5))[0]
    around = _links_around(network, entered, origin_xy)
    xy, targets = _street_points(network, around, origin_xy, spacing_m)
    near = np.add.reduceat(np.isin(targets.link, entered), targets.start[:-1]) > 0
    counts = np.diff(targets.start)
    own = np.repeat(near, counts)
    targets = Targets(row_starts(counts[near]), targets.link[own], targets.offset_m[own])
    if origin is None:
        times_s = np.sort(trees.reach_toward(ends, targets, due_s).times_s)
    else:
        times_s = np.sort(trees.reach(ends, targets, reach_s).times_s)

    rows = []
    for level in levels:
        street_s = np.full(len(xy), np.nan)
        street_s[near] = sorted_quantiles(times_s, [level])[0]
        rows.append(np.fmin(street_s, 1.2 * limits_s[-1]))
    contours = _contours(xy, np.array(rows), limits_s, spacing_m)
    areas = [
        {"within_s": limit_s, "confidence": level, "area_km2": round(shape.area / 1e6, 3)}
        | {"geometry": _on_the_map(network, shape, origin_xy)}
        for level, shapes in zip(levels, contours, strict=True)
        for limit_s, shape in zip(limits_s, shapes, strict=True)
    ]
    frame = GeoDataFrame(areas, crs="EPSG:4326" if network.geographic else None)
    return Isochrones(
        calibrated=model.calibrated,
        seed=seed,
        _model=model,
        _state=state,
        _depart_s=depart_s,
        _places_xy=places_xy,
        _toward=origin is None,
        _areas=frame.sort_values(["within_s", "confidence"], ignore_index=True),
    )


def _places(network: Network, given: object, role: Role) -> list[tuple[Position, ...]]:
    """The positions of one point, of a list of points and files, or of a table of places."""
    if isinstance(given, list | tuple) and given and not isinstance(given[0], Real):
        return [own for one in given for own in _places(network, one, role)]
    is_table = isinstance(given, pd.DataFrame) or isinstance(
        getattr(given, "geom_type", 0), pd.Series
    )
    if is_table or isinstance(given, os.PathLike) or (isinstance(given, str) and is_file(given)):
        points = read_places(given, role).on_roads(network).points
    else:
        is_nodes = isinstance(given, list | tuple) and all(isinstance(n, Integral) for n in given)
        points = list(given) if is_nodes and given else [given]  # type: ignore[call-overload]
    if error := next((point for point in points if isinstance(point, InputError)), None):
        raise error
    return [locate(network, point, role) for point in points]


def _checked(within: object, confidence: object) -> tuple[list[float], list[float]]:
    def listed(value: object) -> list[object]:
        if isinstance(value, str):
            return list(value.split(","))
        return list(value) if isinstance(value, Iterable) else [value]

    limits_s = sorted({parse_duration(one, "time limit") for one in listed(within)})  # type: ignore[arg-type]
    if not 0 < len(limits_s) <= 50 or not 1 <= limits_s[0] <= limits_s[-1] <= _LONGEST_S:
        raise InputError("Give 1 to 50 time limits of 1s to 6h, as in 10min,20min.")
    levels = listed(confidence)
    if not 0 < len(levels) <= 10 or not all(
        isinstance(c, Real) and 0.01 <= float(c) <= 0.99 for c in levels
    ):
        raise InputError(f"Give 1 to 10 confidences from 0.01 to 0.99, not {confidence!r}.")
    return limits_s, sorted({float(level) for level in levels})  # type: ignore[arg-type]


def _metres_per_unit(network: Network, origin_xy: Floats) -> Floats:
    scale = np.array([np.cos(np.radians(origin_xy[1])), 1]) * METRES_PER_DEGREE
    return scale if network.geographic else np.ones(2)


def _on_the_map(network: Network, area: shapely.Geometry, origin_xy: Floats) -> shapely.Geometry:
    """From metres around the origin. An area across the antimeridian is cut in two there."""
    scale = _metres_per_unit(network, origin_xy)
    area = shapely.transform(area, lambda metres: origin_xy + metres / scale)
    if not network.geographic or not np.abs(area.bounds).max() > 180:
        return area
    world = shapely.box(-180, -90, 180, 90)
    parts = shapely.get_parts([translate(area, turn) & world for turn in (-360, 0, 360)])
    return shapely.MultiPolygon([part for part in parts if part.area])


def _links_around(network: Network, links: Ints, origin_xy: Floats) -> Ints:
    """Some links, and all that may be the nearest road to a place beside them."""
    corners = unwrapped(network, network.link_bounds[:, links].T.reshape(-1, 2), origin_xy)
    corners = np.array([corners.min(axis=0), corners.max(axis=0)])
    half_m = (np.ptp(corners, axis=0) * _metres_per_unit(network, origin_xy)).max() / 2
    return links_in_box(network, np.mean(corners, axis=0), 1.01 * half_m + 3 * OFF_ROAD_M)


def _street_points(
    network: Network, links: Ints, origin_xy: Floats, spacing_m: float
) -> tuple[Floats, Targets]:
    """Points, in metres, along those links on which a trip may end, each in both directions."""
    points = row_entries(network.shape_start, links)
    start = row_starts(network.shape_start[links + 1] - network.shape_start[links])
    through = (network.road_class[links] == RoadClass.MOTORWAY) | network.ferry[links]
    through |= np.minimum.reduceat(network.shape_setting[points], start[:-1]) > Setting.STREET
    counts = np.ceil(network.length_m[links] / spacing_m).astype(int) * (~through | through.all())
    own = np.repeat(np.arange(len(links)), counts)
    link, share = links[own], (np.arange(len(own)) - row_starts(counts)[own] + 0.5) / counts[own]
    shape_xy = unwrapped(network, network.shape_xy[points], origin_xy) - origin_xy
    shape_xy *= _metres_per_unit(network, origin_xy)
    along = np.cumsum(np.hypot(*np.diff(shape_xy, axis=0, prepend=0).T))
    first, last = along[start[own]], along[start[own + 1] - 1]
    xy = np.column_stack(
        [np.interp(first + share * (last - first), along, axis) for axis in shape_xy.T]
    )
    place, index = np.unique(xy.round() @ (1, 1j), return_inverse=True)
    order = np.argsort(index, kind="stable")
    targets = Targets(
        row_starts(np.bincount(index)), link[order], (share * network.length_m[link])[order]
    )
    return np.column_stack([place.real, place.imag]), targets


def _contours(
    xy: Floats, street_s: Floats, limits_s: Sequence[float], spacing_m: float
) -> list[list[shapely.Geometry]]:
    """For each row of times, each limit's area, on a grid whose cells take the nearest point."""
    inside = np.vstack([xy[street_s.min(axis=0) <= limits_s[-1]], (0, 0)])
    cell_m = max(spacing_m / 2, np.ptp(inside, axis=0).max() / _MOST_CELLS)
    reach_m = max(OFF_ROAD_M, cell_m)
    margin_m = reach_m + 2 * cell_m
    x, y = (np.arange(a.min() - margin_m, a.max() + margin_m, cell_m) for a in inside.T)
    nearest = KDTree(xy).query(np.stack(np.meshgrid(x, y), -1), distance_upper_bound=reach_m)[1]
    areas = []
    for times_s in street_s:
        lines = contour_generator(
            x, y, np.append(times_s, 1.2 * limits_s[-1])[nearest], fill_type="OuterOffset"
        )
        # A time of exactly zero must count as inside.
        rings = (lines.filled(-1, limit_s) for limit_s in limits_s)
        areas.append([_polygons(*own) for own in rings])
    return areas


def _polygons(points: Sequence[Floats], offsets: Sequence[np.ndarray]) -> shapely.Geometry:
    rings = (np.split(own, starts[1:-1]) for own, starts in zip(points, offsets, strict=True))
    area = shapely.MultiPolygon([(shell, holes) for shell, *holes in rings])
    return area if area.is_valid else area.buffer(0)
