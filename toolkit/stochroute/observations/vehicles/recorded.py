"""Trips that were driven, of which only the two ends and the times are known."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.arrays import Bools, Floats, Ints
from stochroute.clock import DAY_S, parse_duration
from stochroute.errors import InputError
from stochroute.io.tables import Table, TableLike
from stochroute.io.tables.times import Times
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network
from stochroute.networks.zones import zone_around
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.traces.cleaning import Traces, oriented

_ENDS = {"from": "from origin start pickup", "to": "to destination dest end dropoff"}
_AXES = {"lat": "lat latitude", "lon": "lon longitude lng long"}
# For each role, the usual names of its column, the most telling first.
_WORDS = {
    "id": "id trip_id trip",
    "date": "date day",
    "depart": "depart departure depart_time departure_time start_time started_at pickup_datetime "
    "tpep_pickup_datetime pickup_time trip_start_timestamp timestamp datetime time",
    "arrive": "arrive arrival arrive_time arrival_time end_time ended_at dropoff_datetime "
    "tpep_dropoff_datetime dropoff_time trip_end_timestamp",
    "duration_s": "duration_s travel_time_s trip_seconds trip_time_in_secs trip_minutes",
} | {
    f"{end}_{axis}": " ".join(f"{e}_{a} {a}_{e}" for e in ends.split() for a in axes.split())
    for end, ends in _ENDS.items()
    for axis, axes in _AXES.items()
}
_NAMES = {role: words.split() for role, words in _WORDS.items()}
_DURATIONS = ("trip_duration", "duration", "travel_time", "trip_time", "elapsed_time")
_UNITS_S = {
    word: unit_s
    for unit_s, words in {
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        0.001: "ms milliseconds",
    }.items()
    for word in words.split()
}
_NAMES["duration_s"] += [
    f"{name} {word}" for name in _DURATIONS for unit in _UNITS_S for word in (unit, f"in {unit}")
] + list(_DURATIONS)
_FASTEST_MPS, _SLOWEST_MPS = 70.0, 0.1  # of the median trip, as the crow flies


@dataclass(frozen=True, eq=False, kw_only=True)
class RecordedTrips:
    """One entry for each row. A row that cannot be used has an `error`."""

    ids: np.ndarray
    from_xy: Floats  # longitude and latitude
    to_xy: Floats
    depart_s: Floats  # since 1970, on the road's clock
    duration_s: Floats
    error: np.ndarray  # "" for a usable row

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, chosen: Bools | Ints) -> "RecordedTrips":
        """Some of the trips."""
        return RecordedTrips(**{f.name: getattr(self, f.name)[chosen] for f in fields(self)})

    @classmethod
    def joined(cls, parts: Sequence["RecordedTrips"]) -> "RecordedTrips":
        """Several tables as one."""
        names = [field.name for field in fields(cls)]
        return cls(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in names})

    @classmethod
    def of_traces(cls, traces: Traces) -> "RecordedTrips":
        """The ends of each trace."""
        first, last = traces.start[:-1], traces.start[1:] - 1
        return cls(
            ids=traces.ids,
            from_xy=traces.xy[first],
            to_xy=traces.xy[last],
            depart_s=traces.time_s[first],
            duration_s=traces.time_s[last] - traces.time_s[first],
            error=np.full(len(traces), "", object),
        )


def read_recorded(
    source: TableLike | Sequence[TableLike], network: Network, options: VehicleOptions
) -> RecordedTrips:
    """The rows of one table, or of several."""
    if not (sources := source if isinstance(source, list | tuple) else [source]):
        raise InputError("No file of recorded trips is named. Give at least one.")
    known = [name for names in _NAMES.values() for name in names]
    tables = (options.read(one, "trips file", known) for one in sources)
    return RecordedTrips.joined([_trips(table, network, options) for table in tables])


def _trips(table: Table, network: Network, options: VehicleOptions) -> RecordedTrips:
    column = {role: options.column(table, role, names) for role, names in _NAMES.items()}

    def required(role: str) -> int:
        if (found := column[role]) is None:
            raise table.lacks(
                f"column {role!r}", f"Add it, or name yours with --column {role}=NAME."
            )
        return found

    degrees = [table.degrees(required(f"{end}_{axis}")) for end in _ENDS for axis in ("lon", "lat")]
    if not len(table):
        raise InputError(f"{table.name} has a header but no trips. Add a row for each trip.")
    limits.check_limit(len(table), limits.MAX_TRIPS, "trips", "Use a sample of them.")
    ends = oriented(np.column_stack(degrees).reshape(-1, 2), network, "trips").reshape(-1, 2, 2)
    depart = options.times(table, required("depart"), network, date=column["date"])
    error = np.full(len(table), "", object)
    if column["arrive"] is not None:
        arrive = options.times(table, column["arrive"], network, date=column["date"])
        duration_s = _elapsed_s(depart, arrive, network)
        if column["duration_s"] is not None:
            stated_s = _durations_s(table, column["duration_s"], duration_s)
            error[_disagree(table, stated_s, duration_s, depart)] = (
                "The duration disagrees with the time from departure to arrival."
            )
            duration_s = np.where(np.isnan(stated_s), duration_s, stated_s)
    elif column["duration_s"] is not None:
        duration_s = _durations_s(table, column["duration_s"], None)
        _check_pace(table, column["duration_s"], ends, duration_s)
    else:
        remedy = "Recorded trips need the time that each took: add one, or see --column."
        raise table.lacks("column 'duration_s' or 'arrive'", remedy)

    error[~(duration_s > 0) | np.isinf(duration_s)] = "The duration is missing, or not above zero."
    error[np.isnan(depart.wall_s)] = "The departure is missing, or is no date and time."
    error[~(np.abs(ends) <= (180, 90)).all(axis=(1, 2))] = "An end is missing, or not in degrees."
    if (error != "").all():
        raise InputError(
            f"No row of {table.name} can be used. Row {table.cells.index[0]}: {error[0]}"
        )
    numbers = np.arange(1, len(table) + 1).astype(str).astype(object)
    return RecordedTrips(
        ids=numbers if column["id"] is None else table.ids(column["id"]),
        from_xy=ends[:, 0],
        to_xy=ends[:, 1],
        depart_s=depart.wall_s,
        duration_s=duration_s,
        error=error,
    )


def _elapsed_s(depart: Times, arrive: Times, network: Network) -> Floats:
    """The clock may change during a trip, and a time of day may be past midnight."""
    elapsed_s = arrive.wall_s - depart.wall_s - np.nan_to_num(arrive.offset_s - depart.offset_s)
    if (elapsed_s < 0).any() and (zone := zone_around(network.node_xy)):
        bare = Times(arrive.wall_s, np.full(len(elapsed_s), np.nan))
        set_back_s = bare.on_clock(zone).offset_s - bare.on_clock(zone, second=True).offset_s
        elapsed_s += (elapsed_s < 0) * set_back_s
    return elapsed_s + DAY_S * (elapsed_s < -0.75 * DAY_S)


def _disagree(table: Table, stated_s: Floats, elapsed_s: Floats, depart: Times) -> Bools:
    """The rows whose two durations differ by more than the rounding of their times."""
    known_s = depart.wall_s[np.isfinite(depart.wall_s)]
    rounded_s = 900 if len(known_s) > 5 and not (known_s % 900).any() else 60
    wrong = np.abs(stated_s - elapsed_s) > rounded_s + 0.1 * np.abs(elapsed_s)
    if wrong.mean() > 0.5:
        row = int(wrong.argmax())
        raise InputError(
            f"{table.name}, row {table.cells.index[row]}: the duration is {stated_s[row]:g} s, but "
            f"the arrival is {elapsed_s[row]:g} s after the departure, and most rows disagree so. "
            "Name the duration's unit in its header, or remove the wrong column."
        )
    return wrong


def _check_pace(table: Table, column: int, ends: Floats, duration_s: Floats) -> None:
    """A header with no unit is taken for seconds, which the distances may refute."""
    apart_m = np.hypot(*displacement_m(ends[:, 0], ends[:, 1], geographic=True).T)
    moved = (apart_m > 200) & (duration_s > 0)
    if moved.any() and _unit_s(table, column) is None:
        speed_mps = np.median(apart_m[moved] / duration_s[moved])
        if not _SLOWEST_MPS < speed_mps < _FASTEST_MPS:
            raise InputError(
                f"{table.name}: if {table.headers[column]!r} is in seconds, the median trip went "
                f"at {3.6 * speed_mps:,.1f} km/h. Name its unit in the header, as in duration_min."
            )


def _unit_s(table: Table, column: int) -> float | None:
    """The unit that ends a column's header, or stands under it."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{table.headers[column]} {table.unit(column)}")
    words = re.findall("[a-z]+", spaced.lower())
    return _UNITS_S.get(words[-1]) if words else None


def _durations_s(table: Table, column: int, elapsed_s: Floats | None) -> Floats:
    """Numbers, timedeltas, or text such as 12min or 0:12:30. `elapsed_s` may show the unit."""
    cells = table.cells.iloc[:, column]
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds().to_numpy(float)
    numbers, unit_s = table.numbers(column, errors="coerce"), _unit_s(table, column)
    if unit_s is None and elapsed_s is not None and (both := numbers * elapsed_s > 0).any():
        ratio = np.median(elapsed_s[both] / numbers[both])
        unit_s = next((u for u in _UNITS_S.values() if 0.5 < ratio / u < 2), None)
    seconds = numbers * (unit_s or 1)
    if np.isfinite(seconds).all():
        return seconds
    codes, texts = table.distinct(column)
    return np.where(np.isnan(seconds), np.array([*map(_duration_s, texts)])[codes], seconds)


def _duration_s(text: str) -> float:
    try:
        return pd.Timedelta(text).total_seconds() if text.count(":") == 2 else parse_duration(text)
    except (ValueError, OverflowError):
        return np.nan
