"""Planning a tour, from what a user has to a `Tour`."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.arrays import Floats, Ints
from stochroute.clock import DurationLike, TimeLike, format_time, parse_duration
from stochroute.errors import InputError, NoRouteError, StochrouteWarning
from stochroute.io.features import GEO_FORMATS, write_geotable
from stochroute.io.files import TABLE_FORMATS, PathLike, output_format
from stochroute.io.tables import TableLike, write_table
from stochroute.networks.zones import clock_of
from stochroute.observations.places import PlacesLike, placed
from stochroute.planning.future import Outlook
from stochroute.planning.plan import Plan, TravelTime
from stochroute.plottable import PICTURE_FORMATS, Plottable
from stochroute.routing.events.calendar import ClosedLike, read_calendar
from stochroute.routing.plan import warn_of_unfitted_times
from stochroute.routing.start import dated_start, observe
from stochroute.routing.tours.order_kernels import Problem
from stochroute.routing.tours.orders import (
    NO_WAY_S,
    Positions,
    all_legs_s,
    best_order,
    drive_leg,
    driver_scores,
)
from stochroute.routing.tours.stops import Stops, read_stops, with_times
from stochroute.seeds import choose_seed, derive_seed
from stochroute.text import Json
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from stochroute.estimation.now import NowLike

FORMATS = (*TABLE_FORMATS, *GEO_FORMATS, *PICTURE_FORMATS)
_CHOOSING_SAMPLES = 64
_GUESSED_LEG_S, _LONGEST_S = 300.0, 12 * 3600.0
_DEPARTURES_APART_S, _MOST_DEPARTURES = 2 * 3600.0, 4
_LEVELS = (0.1, 0.5, 0.9)


class Visit(NamedTuple):
    """One vehicle's arrival at one stop."""

    stop: int
    vehicle: int
    order: int
    leg: Plan
    arrival: TravelTime  # since the tour's departure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tour(Plottable):
    """The order of some stops, and when each is reached. Get one from `tour`.

    Attributes
    ----------
    calibrated
        False if the times rest on assumed traffic.
    seed
        Repeats this tour.
    """

    calibrated: bool
    seed: int
    _model: Model
    _depart_s: float
    _stops: Stops
    _visits: tuple[Visit, ...]
    _errors: dict[int, str]

    def __repr__(self) -> str:
        facts, assumed = self.to_dict(), "" if self.calibrated else ", assumed traffic"
        return (
            f"<Tour: {facts['served']:,} stops in {facts['duration_s']['p50'] / 60:.0f} min, "
            f"{facts['late_stops']:.1f} expected late{assumed}>"
        )

    def _shown_rows(self) -> pd.DataFrame:
        return self.stops

    @cached_property
    def stops(self) -> pd.DataFrame:
        """One row for each stop in driving order, and one for each return to the depot.

        The columns are `id`, `vehicle` and `order`, both from 1; the likely time `arrive`, and
        the window's `earliest` and `latest`; `arrive_mean_s`, `arrive_p10_s`, `arrive_p50_s` and
        `arrive_p90_s` since the departure; `on_time_chance`; the mean `wait_s` for the window; and
        the `length_m` and `streets` of the way there. A stop that is not served comes at the end,
        with its `error`.
        """
        ids = self._stops.places.ids
        left_out = (
            {"id": ids[stop], "on_time_chance": 0.0, "error": error}
            for stop, error in self._errors.items()
        )
        table = pd.DataFrame([*map(self._row, self._visits), *left_out])
        return table.astype({"vehicle": "Int64", "order": "Int64"}).round(3)

    def _row(self, visit: Visit) -> Json:
        stops, arrival = self._stops, visit.arrival
        earliest_s, latest_s = stops.earliest_s[visit.stop], stops.latest_s[visit.stop]
        earliest_s, at_s = earliest_s if visit.stop else -np.inf, self._depart_s + arrival.samples
        clock_s = self._depart_s + arrival.quantile(0.5) + 30, earliest_s, latest_s
        return {
            "id": stops.places.ids[visit.stop],
            "vehicle": visit.vehicle,
            "order": visit.order,
            **{
                name: format_time(time_s)[:5] if math.isfinite(time_s) else ""
                for name, time_s in zip(("arrive", "earliest", "latest"), clock_s, strict=True)
            },
            "arrive_mean_s": round(arrival.mean(), 1),
            **{f"arrive_p{100 * q:.0f}_s": round(arrival.quantile(q), 1) for q in _LEVELS},
            "on_time_chance": float((at_s <= latest_s).mean()),
            "wait_s": round(float(np.maximum(earliest_s - at_s, 0).mean()), 1),
            "length_m": round(visit.leg.length_m, 1),
            "streets": ", ".join(visit.leg.streets),
            "error": "",
        }

    @property
    def duration(self) -> TravelTime:
        """From the departure until the last vehicle is back."""
        return TravelTime(np.max([v.arrival.samples for v in self._visits if not v.stop], axis=0))

    @property
    def legs(self) -> list[Plan]:
        """The way to each row of `stops` that is served."""
        return [visit.leg for visit in self._visits]

    def to_dict(self) -> Json:
        """What `stochroute tour --json` prints. `late_stops` is their expected number."""
        served, duration = self.stops[: len(self._visits)], self.duration
        is_stop = [visit.stop > 0 for visit in self._visits]
        quantiles = {f"p{100 * level:.0f}": duration.quantile(level) for level in _LEVELS}
        return {
            "depart": format_time(self._depart_s),
            "duration_s": {"mean": duration.mean(), **quantiles},
            "late_stops": round(float((1 - served.on_time_chance[is_stop]).sum()), 3),
            "served": sum(is_stop),
            "not_served": {str(self._stops.places.ids[n]): why for n, why in self._errors.items()},
            "vehicles": int(served.vehicle.nunique()),
            "length_m": float(served.length_m.sum()),
            "calibrated": self.calibrated,
            "seed": self.seed,
            "stops": self.stops.astype(object).where(self.stops.notna(), None).to_dict("records"),
        }

    def to_gdf(self) -> "GeoDataFrame":
        """`stops`, with the line of the way to each."""
        from geopandas import GeoDataFrame
        from shapely.geometry import shape

        lines = [shape(leg.geometry) for leg in self.legs] + [None] * len(self._errors)
        crs = "EPSG:4326" if self._model.network.geographic else None
        return GeoDataFrame(self.stops.copy(), geometry=lines, crs=crs)

    def save(self, path: PathLike) -> None:
        """Write `stops` as a table or with their lines, or a page or a picture."""
        ending = output_format(path, FORMATS)
        if ending in PICTURE_FORMATS:
            self.plot(path)
        elif ending in GEO_FORMATS:
            write_geotable(self.to_gdf(), path, "tour")
        else:
            write_table(self.stops, path)


def tour(
    model: ModelLike,
    stops: PlacesLike,
    *,
    depart: TimeLike | None = None,
    vehicles: int = 1,
    capacity: float | None = None,
    keep_order: bool = False,
    late_cost: DurationLike = "10min",
    now: "NowLike | None" = None,
    stations: TableLike | None = None,
    closed: ClosedLike | None = None,
    events: TableLike | None = None,
    samples: int = 256,
    seed: int | None = None,
) -> Tour:
    """Put stops in the order that is quickest and least often late, and time each.

    Each whole tour is driven through sampled futures, and waits where a window has not opened.

    Parameters
    ----------
    model, now, stations, closed, events
        As in `plan`.
    stops
        Places as `matrix` takes them, with perhaps `service` (such as "5min"), `earliest`, `latest`
        and `load`. The first is the depot, where each vehicle starts and ends.
    depart
        As in `plan`. By default, the depot's `earliest` if it has one.
    vehicles
        At most this many. Without a `capacity` or windows, one is usually the quickest in all.
    capacity
        The most `load` that one vehicle takes.
    keep_order
        Time the stops in the order given, with one vehicle.
    late_cost
        The further time on the road that is worth spending to avoid one late stop.
    samples
        The futures behind the reported times. Others choose the order.
    seed
        Makes the tour repeatable.
    """
    limits.check_count(vehicles, "vehicles", most=limits.MAX_STOPS)
    limits.check_count(samples, "samples", most=limits.MAX_SAMPLES)
    if capacity is not None and not (isinstance(capacity, Real) and 0 < capacity < math.inf):
        raise InputError(f"The capacity must be a number above 0, not {capacity!r}.")
    if keep_order and vehicles > 1:
        raise InputError("A given order is that of one vehicle. Time each vehicle's stops apart.")
    seed, late_cost_s = choose_seed(seed), parse_duration(late_cost, "cost of a late stop")
    places, model = read_stops(stops), load_model(model)
    calendar, observed = read_calendar(model, events, closed), observe(model, now, stations)
    state, depart_s = dated_start(model, observed, depart, calendar)
    wanted = with_times(places.on_roads(model.network), state, depart_s, clock_of(model.network))
    if depart is None and observed is None and math.isfinite(opens_s := wanted.earliest_s[0]):
        state, depart_s = dated_start(model, None, opens_s % 86_400, calendar)
        wanted = with_times(wanted.places, state, depart_s, clock_of(model.network))
    ahead_s = _guessed_duration_s(wanted, depart_s, vehicles)
    state = calendar.disrupt(model, state, (depart_s, depart_s + ahead_s))
    warn_of_unfitted_times(model, [depart_s, depart_s + ahead_s])

    # Stepping a whole day would take too long, even on a small network.
    choosing, reporting = (
        Outlook(model, state, own, drawn=True, driving_only=True)
        for own in (derive_seed(seed, "choose"), seed)
    )
    ends, errors = _ends(model, wanted, capacity)
    rounds = min(math.ceil(ahead_s / _DEPARTURES_APART_S) + 1, _MOST_DEPARTURES)
    has_choice = not keep_order and np.isfinite(wanted.latest_s).any()
    leads_s = np.linspace(0, ahead_s, rounds) if has_choice else np.array([ahead_s / 2])
    leg_s = all_legs_s(choosing, *ends, depart_s + leads_s, _CHOOSING_SAMPLES if has_choice else 16)
    for stop in np.flatnonzero(np.isnan(leg_s[0] + leg_s[:, 0]).all(axis=(1, 2))).tolist():
        errors.setdefault(stop, "No legal route leads there from the depot, or back.")
    errors.pop(0, None)
    kept = np.setdiff1d(np.arange(len(leg_s)), list(errors))
    if keep_order:
        fits = np.cumsum(wanted.load[kept[1:]]) <= (capacity or math.inf)
        order = np.append(kept[1:][fits], 0)
    elif len(kept) > 1:
        problem = Problem(
            np.nan_to_num(leg_s[np.ix_(kept, kept)], nan=NO_WAY_S),
            float(leads_s[-1] / max(len(leads_s) - 1, 1)),
            wanted.service_s[kept],
            wanted.earliest_s[kept] - depart_s,
            wanted.latest_s[kept] - depart_s,
            wanted.load[kept],
            float(capacity or math.inf),
            late_cost_s,
        )
        order = kept[best_order(problem, min(vehicles, len(kept) - 1), seed)]
    else:
        order = kept
    for stop in np.setdiff1d(kept, order).tolist():
        errors[stop] = "No vehicle has room for its load. Add a vehicle, or capacity."
    visits = _driven(reporting, wanted, ends, order, depart_s, samples, errors)
    if not visits:
        stop, why = next(iter(errors.items()))
        raise NoRouteError(f"No stop can be served. Stop {wanted.places.ids[stop]}: {why}")
    result = Tour(
        calibrated=model.calibrated,
        seed=seed,
        _model=model,
        _depart_s=depart_s,
        _stops=wanted,
        _visits=tuple(visits),
        _errors=errors,
    )
    _warn_of_stops(result.stops)
    return result


def _guessed_duration_s(stops: Stops, depart_s: float, vehicles: int) -> float:
    work_s = (stops.service_s + _GUESSED_LEG_S).sum() / vehicles
    windows_s = np.r_[stops.earliest_s, stops.latest_s[1:]] - depart_s
    return min(max(work_s, *windows_s[np.isfinite(windows_s)], 60), _LONGEST_S)


def _ends(
    model: Model, stops: Stops, capacity: float | None
) -> tuple[tuple[list[Positions], list[Positions]], dict[int, str]]:
    """Where each stop is left and reached, and why some cannot be. Those stand at the depot."""
    points, errors = stops.places.points, {}
    origins, destinations = (
        [placed(model.network, point, role) for point in points]
        for role in ("origin", "destination")
    )
    for stop, found in enumerate(zip(destinations, origins, strict=True)):
        if why := next((own for own in found if isinstance(own, str)), None):
            errors[stop] = why.replace("destination", "stop" if stop else "depot", 1)
        elif stop and stops.load[stop] > (capacity or math.inf):
            errors[stop] = f"Its load of {stops.load[stop]:g} is over the capacity of {capacity:g}."
    if 0 in errors:
        raise InputError(errors[0])
    first, second = (
        [
            own
            for stop in range(len(points))
            if not isinstance(own := side[0 if stop in errors else stop], str)
        ]
        for side in (origins, destinations)
    )
    return (first, second), errors


def _driven(
    outlook: Outlook,
    stops: Stops,
    ends: tuple[list[Positions], list[Positions]],
    order: Ints,
    depart_s: float,
    samples: int,
    errors: dict[int, str],
) -> list[Visit]:
    """The visits of each vehicle in turn. A stop that a closure cuts off by then joins `errors`."""
    visits: list[Visit] = []
    rounds = (own for own in np.split(order, np.flatnonzero(order == 0) + 1) if len(own) > 1)
    for vehicle, own in enumerate(rounds, 1):
        here, first, clock_s = 0, len(visits), np.full(samples, depart_s + stops.service_s[0])
        scores = driver_scores(len(own), samples, derive_seed(outlook.seed, vehicle))
        for stop, own_scores in zip(own.tolist(), scores, strict=True):
            if stop == here:
                continue
            try:
                leg = _leg(outlook, stops, ends, (here, stop), clock_s, own_scores)
            except NoRouteError as error:
                if not stop:
                    raise
                errors[stop] = str(error)
                continue
            arrival_s = clock_s + leg.travel_time.samples
            number = len(visits) - first + 1
            visits.append(Visit(stop, vehicle, number, leg, TravelTime(arrival_s - depart_s)))
            here, clock_s = (
                stop,
                np.maximum(arrival_s, stops.earliest_s[stop]) + stops.service_s[stop],
            )
    return visits


def _leg(
    outlook: Outlook,
    stops: Stops,
    ends: tuple[list[Positions], list[Positions]],
    pair: tuple[int, int],
    depart_s: Floats,
    scores: Floats,
) -> Plan:
    here, there = (stops.places.points[stop] for stop in pair)
    origins = ends[0][pair[0]]
    destinations = origins[:1] if str(here) == str(there) else ends[1][pair[1]]
    trip, route, arrival_s = drive_leg(outlook, origins, destinations, depart_s, scores)
    return Plan.of(trip, route, arrival_s - depart_s, "tour")


def _warn_of_stops(table: pd.DataFrame) -> None:
    named = {
        "are not served; see `error`": table.id[table.error != ""],
        "will most likely be reached late": table.id[
            (table.error == "") & (table.on_time_chance < 0.5)
        ],
    }
    for fate, ids in named.items():
        if len(ids):
            listed = ", ".join(map(str, ids[:10])) + ", ..." * (len(ids) > 10)
            warnings.warn(f"These stops {fate}: {listed}.", StochrouteWarning, stacklevel=3)
