"""A planned route, with the distribution of its travel time."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.clock import DurationLike, format_time, parse_duration
from stochroute.errors import InputError
from stochroute.io.files import PathLike, output_format
from stochroute.networks.geometry import route_shape, route_ways
from stochroute.planning import export
from stochroute.planning.future import Outlook
from stochroute.planning.objectives import quantile, sorted_quantiles
from stochroute.planning.search.router import Leg, Route
from stochroute.planning.trip import Trip
from stochroute.plottable import PICTURE_FORMATS, Plottable
from stochroute.text import Json
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

if TYPE_CHECKING:
    import geopandas
    import pandas

FORMATS = (*export.WRITERS, ".csv", *PICTURE_FORMATS)
_MAIN_STREETS = 5


def link_shares_s(trip: Trip, route: Route, driven_m: Floats, whole_s: Floats) -> Floats:
    """The samples of a trip's whole time, shared among its links as (links, samples).

    A link has the wait at its end. What a driver adds is shared in proportion to the time lost.
    """
    model, links = trip.outlook.model, np.array(route)
    link_s, drivers = trip.link_times(route, len(whole_s)), trip.outlook.drivers(known_route=True)
    if drivers and model.whole_trips:
        link_s[0] += drivers.ends_share * model.whole_trips.start_s[links[0]]
        link_s[-1] += drivers.ends_share * model.whole_trips.end_s[links[-1]]
    least_s = (driven_m / model.flow.top_speed_mps[links])[:, None]
    lost_s = np.maximum(link_s - least_s, 1e-9)
    return least_s + lost_s * (whole_s - least_s.sum()) / lost_s.sum(axis=0)


def stretches(times_s: Floats, driven_m: Floats, first: Ints) -> Json:
    """Columns for the stretches that start at the links `first`.

    A stretch's share of the variance is its covariance with the whole, so the shares add up to 1.
    """
    times_s = np.add.reduceat(times_s, first)
    centred_s = times_s - times_s.mean(axis=1, keepdims=True)
    covariance = centred_s @ centred_s.sum(axis=0)
    return {
        "length_m": np.add.reduceat(driven_m, first),
        "mean_s": times_s.mean(axis=1),
        "p90_s": sorted_quantiles(np.sort(times_s), [0.9])[0],
        "variance_share": covariance / covariance.sum()
        if covariance.sum() > 1e-9
        else 0 * covariance,
    }


@dataclass(frozen=True, eq=False, repr=False)
class TravelTime:
    """A route's time in seconds, in futures that had no part in choosing it."""

    samples: Floats

    def __repr__(self) -> str:
        p10, p50, p90 = (self.quantile(level) / 60 for level in (0.1, 0.5, 0.9))
        return f"<TravelTime {p50:.1f} min, 80% from {p10:.1f} to {p90:.1f}>"

    def mean(self) -> float:
        """The expected time."""
        return float(self.samples.mean())

    def quantile(self, level: float) -> float:
        """The time that the share `level` of trips stay within, at position (n + 1) × level."""
        if not 0 <= level <= 1:
            raise InputError(f"A quantile's level runs from 0 to 1, as in 0.9; not {level!r}.")
        return float(quantile(self.samples, level))

    def chance_within(self, duration: DurationLike) -> float:
        """The share of futures in which the trip takes at most `duration`, such as "15min"."""
        return float((self.samples <= parse_duration(duration)).mean())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Plottable):
    """One trip's route. Get one from `plan`.

    Attributes
    ----------
    planner
        The name of the planner that chose it.
    depart_s
        The departure, in seconds after midnight.
    travel_time
        The distribution of the time that this route takes, driven without replanning.
    on_time_chance
        The chance of meeting the deadline, if there is one.
    snapped_m
        How far the `origin` and the `destination` moved to reach a road, in metres.
    alternatives
        Clearly different routes, timed in the same futures, quickest first.
    seed
        Repeats this plan.
    """

    planner: str
    depart_s: float
    travel_time: TravelTime
    on_time_chance: float | None = None
    snapped_m: dict[str, float] = field(default_factory=lambda: {"origin": 0.0, "destination": 0.0})
    alternatives: tuple["Plan", ...] = field(default=())
    seed: int
    _model: Model
    _state: TrafficState
    _route: Route
    _offsets_m: tuple[float, float]
    _is_drawn: bool | None = None
    _driving_only: bool = False

    @classmethod
    def of(
        cls, trip: Trip, route: Route, times_s: Floats, planner: str, due_s: float | None = None
    ) -> "Plan":
        """For a route whose whole times have been sampled."""
        outlook = trip.outlook
        return cls(
            planner=planner,
            depart_s=trip.depart_s,
            travel_time=TravelTime(times_s),
            on_time_chance=None
            if due_s is None
            else float((trip.depart_s + times_s <= due_s).mean()),
            seed=outlook.seed,
            _model=outlook.model,
            _state=outlook.state,
            _route=route,
            _offsets_m=trip.offsets(route),
            _is_drawn=outlook.is_drawn,
            _driving_only=outlook.driving_only,
        )

    def __repr__(self) -> str:
        times = repr(self.travel_time).removeprefix("<TravelTime ").removesuffix(">")
        assumed = "" if self.calibrated else ", assumed traffic"
        return f"<Plan {self.planner}: {self.length_m / 1000:.1f} km, {times}{assumed}>"

    @property
    def calibrated(self) -> bool:
        """False if the times rest on assumed traffic."""
        return self._model.calibrated

    @property
    def depart(self) -> str:
        """The departure as HH:MM:SS."""
        return format_time(self.depart_s)

    @property
    def links(self) -> list[str]:
        """The links' ids, in driving order."""
        return [self._model.network.link_ids[link] for link in self._route]

    @property
    def osm_way_ids(self) -> list[int]:
        """The OpenStreetMap ways that are driven, in order."""
        links, (start_m, end_m) = np.array(self._route), self._offsets_m
        if len(links) > 1 and not self._driven_m[0]:  # it starts at the very end of a link
            links, start_m = links[1:], 0.0
        ways = route_ways(self._model.network, links, start_m, end_m)
        return [way for way, _ in groupby(ways.tolist())]

    @cached_property
    def _driven_m(self) -> Floats:
        metres = self._model.network.length_m[list(self._route)]
        metres[-1] = self._offsets_m[1]
        metres[0] -= self._offsets_m[0]
        return metres

    @property
    def length_m(self) -> float:
        """The distance driven."""
        return float(self._driven_m.sum())

    @property
    def streets(self) -> list[str]:
        """The few named streets on which most of the distance is driven, in driving order."""
        metres: dict[str, float] = {}
        for link, driven_m in zip(self._route, self._driven_m, strict=True):
            if name := self._model.network.street_names[link]:
                metres[name] = metres.get(name, 0) + driven_m
        longest = sorted(metres, key=metres.__getitem__, reverse=True)[:_MAIN_STREETS]
        return [name for name in metres if name in longest]

    @property
    def geometry(self) -> Json:
        """A GeoJSON LineString: longitude and latitude, or x and y on a map without them."""
        points = route_shape(self._model.network, self._route, *self._offsets_m)
        return {"type": "LineString", "coordinates": np.round(points, 7).tolist()}

    @cached_property
    def _link_times_s(self) -> Floats:
        outlook = Outlook(
            self._model,
            self._state,
            self.seed,
            drawn=self._is_drawn,
            driving_only=self._driving_only,
        )
        trip = Trip.along(outlook, Leg(self._route, self._offsets_m, self.depart_s))
        return link_shares_s(trip, self._route, self._driven_m, self.travel_time.samples)

    def _stretches(self, *, by_street: bool) -> Json:
        names = [self._model.network.street_names[link] for link in self._route]
        first = [
            n for n, name in enumerate(names) if not (by_street and n and name == names[n - 1])
        ]
        ids = self.links
        named = {"link_id": [ids[n] for n in first], "street": [names[n] for n in first]}
        return named | stretches(self._link_times_s, self._driven_m, np.array(first))

    @property
    def breakdown(self) -> "pandas.DataFrame":
        """One row for each link, with the wait at its end.

        The columns are `link_id`, `street`, `length_m`, `mean_s`, `p90_s` and `variance_share`. The
        means add up to the trip's. A share is the link's covariance with the trip over the trip's
        variance, so the shares add up to 1.
        """
        import pandas as pd

        return pd.DataFrame(self._stretches(by_street=False))

    @property
    def breakdown_by_street(self) -> "pandas.DataFrame":
        """As `breakdown`, with a row for each stretch along one street, and its first link."""
        import pandas as pd

        return pd.DataFrame(self._stretches(by_street=True))

    @property
    def reliability(self) -> dict[str, float]:
        """The usual indices. Free flow is at the speed limits, and planning time is the p95.

        The keys are `free_flow_s`, `planning_time_s`, `buffer_time_s` (planning time less the
        mean), `travel_time_index` and `planning_time_index` (over free flow), and `buffer_index`
        (over the mean).
        """
        free_s = float(
            (self._driven_m / self._model.network.free_speed_mps[list(self._route)]).sum()
        )
        mean_s, planning_s = self.travel_time.mean(), self.travel_time.quantile(0.95)
        return {
            "free_flow_s": free_s,
            "planning_time_s": planning_s,
            "buffer_time_s": planning_s - mean_s,
            "travel_time_index": mean_s / free_s if free_s else 1.0,
            "planning_time_index": planning_s / free_s if free_s else 1.0,
            "buffer_index": planning_s / mean_s - 1 if mean_s else 0.0,
        }

    def to_dict(self) -> Json:
        """What `stochroute route --json` prints."""
        columns = {k: np.asarray(v).tolist() for k, v in self._stretches(by_street=False).items()}
        return {
            "planner": self.planner,
            "calibrated": self.calibrated,
            "depart": self.depart,
            "depart_s": self.depart_s,
            "seed": self.seed,
            "snapped_m": dict(self.snapped_m),
            **self._route_dict(),
            "breakdown": [
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ],
            "alternatives": [other._route_dict() for other in self.alternatives],
        }

    def _route_dict(self) -> Json:
        times = {f"p{level}": self.travel_time.quantile(level / 100) for level in (10, 50, 90)}
        return {
            "length_m": self.length_m,
            "travel_time_s": {"mean": self.travel_time.mean(), **times},
            "reliability": self.reliability,
            "on_time_chance": self.on_time_chance,
            "streets": self.streets,
            "links": self.links,
            "osm_way_ids": self.osm_way_ids,
            "geometry": self.geometry,
        }

    def to_gdf(self) -> "geopandas.GeoDataFrame":
        """One row for the route, whose `rank` is 0, and one for each alternative."""
        import geopandas

        crs = "EPSG:4326" if self._model.network.geographic else None
        return geopandas.GeoDataFrame.from_features(export.features(self), crs=crs)

    def save(self, path: PathLike) -> None:
        """Write `.geojson`, `.gpx`, `.rou.xml` (SUMO), `.json`, a page or a picture.

        A `.csv` file gets the `breakdown`.
        """
        ending = output_format(path, FORMATS)
        if ending in PICTURE_FORMATS:
            self.plot(path)
        elif ending == ".csv":
            from stochroute.io.tables import write_table

            write_table(self.breakdown, path)
        else:
            export.WRITERS[ending](self, path)
