"""Feeds of a travel time or a speed for each segment: Bluetooth pairs, NPMRDS and the like."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.errors import InputError
from stochroute.io.tables import Table
from stochroute.observations.detectors.formats.flags import find_flags
from stochroute.observations.detectors.formats.layout import Layout, find_roles, plain_layout
from stochroute.observations.detectors.formats.names import SEGMENT_NAMES
from stochroute.observations.detectors.options import Options
from stochroute.observations.detectors.units import MPH, Measure, Unit, parse_measure

_TRAVEL_TIME = re.compile(
    r"(avg|average|mean)?(travel|journey|measured)time(in)?(s|secs?|seconds|mins?|minutes)?"
)
_VEHICLES = ("vehiclecount", "count", "vehicles", "nvehicles", "samples", "samplesize", "matches")
_RARE_GAP = 0.02
_SHORTEST_STEP_S, _LONGEST_STEP_S = 60, 3600
_OWN_ROLES = ("travel_time", "count")


def segment_layout(table: Table, options: Options) -> Layout | None:
    """The layout of a long table of segments. Of a time and a speed, the finer one counts."""
    named = {role: table.require(str(name)) for role, name in options.columns.items()}
    found = (c for c, key in enumerate(table.keys) if _TRAVEL_TIME.fullmatch(key))
    timed = named.get("travel_time", None if "speed" in named else next(found, None))
    segment = named.get("station", table.find(*SEGMENT_NAMES))
    roles = find_roles(table, options)
    speeds = [c for c, h in enumerate(table.headers) if (m := parse_measure(h)) and m[0] == "speed"]
    # NPMRDS has the usual speed, `average_speed`, beside the measured one.
    speed = named.get("speed", min(speeds, key=lambda c: len(table.keys[c]), default=None))
    is_feed = options.segment_lengths_m is not None or named.keys() & _OWN_ROLES
    if not is_feed and (segment is None or (timed is None and "tmccode" not in table.keys)):
        return None
    if segment is not None:
        roles["station"] = segment
    if "station" not in roles or (timed is None and speed is None):
        return None
    if not {"time", "end"} & roles.keys():
        raise table.lacks("time column", "Name it with --column time=NAME.")
    roles = {role: c for role, c in roles.items() if role not in (*_OWN_ROLES, "direction")}
    if (count := named.get("count", named.get("flow", table.find(*_VEHICLES)))) is not None:
        roles["count"] = count
    npmrds = "tmccode" in table.keys
    flags = find_flags(table, [c for c in range(len(table.keys)) if c not in roles.values()])
    layout = Layout(
        "NPMRDS export" if npmrds else "segment feed", roles, {}, flags=flags, skips_rows=True
    )
    if timed is not None and options.segment_lengths_m is not None:
        unit = Unit("min", 60) if "min" in table.keys[timed] else Unit("s", 1)
        layout = replace(layout, measures={timed: Measure("speed", unit)}, travel_times=True)
        stated = None if speed is None else parse_measure(table.headers[speed])
        if speed is None or stated is None or not (speed_unit := MPH if npmrds else stated.unit):
            return layout
        # The usual speed, which some exports give alone, is no measurement.
        is_measured = not npmrds or table.keys[speed] == "speed"
        return replace(layout, stated_speed=(speed, speed_unit)) if is_measured else layout
    if speed is not None and npmrds:
        return replace(layout, measures={speed: Measure("speed", MPH)})
    if speed is not None:
        columns = {"speed": table.headers[speed]}
        measure = plain_layout(table, replace(options, columns={**options.columns, **columns}))
        if measure.measures[speed].unit or options.units.get("speed") or timed is None:
            return replace(layout, measures={speed: measure.measures[speed]})
    raise InputError(
        f"{table.name} holds travel times, which need the segments' lengths. Pass --segments FILE."
    )


def feed_interval_s(rows: pd.DataFrame) -> float | None:
    """The one step of which a feed's common gaps are multiples, if its times lie on a grid."""
    by_segment = rows.sort_values("time_s", kind="stable").groupby("station").time_s.diff()
    # In a short file, only other segments' times may show the step.
    for gaps_s in (pd.Series(np.diff(np.unique(rows.time_s))), by_segment):
        shares = gaps_s[gaps_s > 0].round().value_counts(normalize=True)
        step_s = np.gcd.reduce(shares.index[shares > _RARE_GAP].to_numpy(int))
        if _SHORTEST_STEP_S <= step_s <= _LONGEST_STEP_S:
            return float(step_s)
    return None


def finish_segment_rows(rows: pd.DataFrame, table: Table, layout: Layout, options: Options) -> None:
    """Turn travel times into speeds, and mark the rows in which no vehicle was seen."""
    if "count" in layout.roles:
        rows["no_vehicles"] = (table.numbers(layout.roles["count"]) == 0).astype(np.float32)
    if layout.travel_times:
        assert options.segment_lengths_m is not None
        time_s = rows.speed_kph.to_numpy()
        # A time of zero gives an infinite speed, which is then masked as impossible.
        with np.errstate(divide="ignore", invalid="ignore"):
            speed_kph = 3.6 * _lengths_then_m(rows, options.segment_lengths_m) / time_s
            if layout.stated_speed:
                (timed,), (column, unit) = layout.measures, layout.stated_speed
                times, stated = table.numbers(timed), table.numbers(column, errors="coerce")
                finer = _rounding(stated) / stated < _rounding(times) / times
                speed_kph = np.where(finer & (stated > 0), stated * (unit.factor or 1), speed_kph)
        rows["speed_kph"] = speed_kph


def _rounding(values: Floats) -> float:
    """The last decimal place that any of the values uses."""
    exact = (n for n in range(6) if not (np.abs(values - values.round(n)) > 1e-9).any())
    return 10.0 ** -next(exact, 6)


def _lengths_then_m(rows: pd.DataFrame, editions: pd.DataFrame) -> Floats:
    """By the edition that was in force at each row's time, or by the first for an earlier time."""
    lengths_m = np.full(len(rows), np.nan)
    for since_s, edition in editions.groupby("since_s"):
        by_segment = dict(zip(edition.segment, edition.length_m, strict=True))
        own_m = rows.station.map(by_segment).to_numpy(float)
        applies = np.isfinite(own_m) & (np.isnan(lengths_m) | (rows.time_s.to_numpy() >= since_s))
        lengths_m[applies] = own_m[applies]
    return lengths_m
