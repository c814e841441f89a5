"""Setting readings that cannot be trusted to NaN, and the account of what was read.

Every rule looks at a reading and at earlier ones only, so that removing later rows changes
nothing. Each changes `rows` in place, and notes its reason in the column `masked`.
"""

import numpy as np
import pandas as pd

from stochroute.arrays import Bools, Floats, Ints
from stochroute.observations.detectors.units import KM_PER_MILE, QUANTITIES
from stochroute.text import Json

VALUES = list(QUANTITIES.values())
# A station's reading is counted under the first of its lanes' reasons.
REASONS = (
    *("imputed", "conflicting", "impossible", "outage"),
    *("no_vehicles", "lane_missing", "dead", "stuck", "flagged", "speed_not_measured"),
)

MAX_SPEED_KPH = 250
MAX_LANE_FLOW_VPH = 4000  # a vehicle every 0.9 s
_MOST_LANES = 8  # where the number is not known
_LEAST_REPEATS = 6
_QUEUE_OCCUPANCY, _EMPTY_OCCUPANCY = 0.3, 0.05
_CRAWL_KPH, _SLOW_KPH, _SLOW_SHARE = 20, 50, 0.6
_LEAST_QUEUE_PER_KM = 5  # one slow vehicle at night is no queue
_MOST_CREEPING_VPH = 120  # at a speed that rounds to 0
_LONGEST_STANDSTILL_S = 3600  # that no occupancy confirms


def mask(rows: pd.DataFrame, where: Bools, reason: str, columns: list[str] = VALUES) -> None:
    """Blank `columns` in some rows. A row that loses a value keeps the first reason for it."""
    if not where.any():
        return
    loses = where & rows[columns].notna().any(axis=1).to_numpy()
    rows.loc[loses, columns] = np.nan
    note(rows, loses, reason)


def note(rows: pd.DataFrame, where: Bools, reason: str) -> None:
    """Record `reason` for those of the rows that have none yet."""
    rows["masked"] = rows.masked.mask(where & rows.masked.isna(), REASONS.index(reason))


def mask_impossible(rows: pd.DataFrame) -> None:
    """Values that no road gives, the speed of no vehicles, and zeros that mean "no data"."""
    flow, speed, occupancy = (rows[name].to_numpy(copy=True) for name in VALUES)
    lanes = np.select([rows.one_lane > 0, rows.lanes > 0], [1, rows.lanes], _MOST_LANES)
    mask(rows, (flow < 0) | (flow > MAX_LANE_FLOW_VPH * lanes), "impossible", ["flow_vph"])
    mask(rows, (occupancy < 0) | (occupancy > 1), "impossible", ["occupancy"])
    unmeasured = _zeros_so_far(rows)
    mask(rows, unmeasured > 1, "speed_not_measured", ["speed_kph"])
    moving = ~_is_standstill(rows) | (unmeasured > 0)
    mask(rows, (flow == 0) & moving, "no_vehicles", ["speed_kph"])
    wrong_speed = (speed < 0) | (speed > MAX_SPEED_KPH) | ((speed == 0) & (flow > 0) & moving)
    mask(rows, wrong_speed, "impossible", ["speed_kph"])
    mask(rows, (speed == 0) & moving, "outage", ["speed_kph"])


def _zeros_so_far(rows: pd.DataFrame) -> Ints:
    """Counts the speeds of 0 at a station that has written no other, though traffic flowed."""
    zero = rows.speed_kph == 0
    if not zero.any():
        return zero.to_numpy(int)
    creeping = (rows.occupancy >= _QUEUE_OCCUPANCY) & (rows.flow_vph <= _MOST_CREEPING_VPH)
    flowed, measured = (
        seen.groupby([rows.station, rows.lane]).cummax()
        for seen in (zero & (rows.flow_vph > 0) & ~creeping, rows.speed_kph > 0)
    )
    counted = zero & flowed & ~measured
    return (counted * counted.groupby([rows.station, rows.lane]).cumsum()).to_numpy()


def _is_standstill(rows: pd.DataFrame) -> Bools:
    """Speeds of 0 that a high occupancy bears out, or a slowdown just before them."""
    zero = rows.speed_kph == 0
    if not zero.any():
        return zero.to_numpy()
    own = rows[rows.station.isin(rows.station[zero])]
    series = [own.station, own.lane]
    speed = own.speed_kph.where(own.speed_kph.between(0.01, MAX_SPEED_KPH) & (own.flow_vph != 0))
    free_kph = speed.groupby(series).expanding().quantile(0.85).droplevel([0, 1]).sort_index()
    slow = (speed <= _CRAWL_KPH) | (speed <= np.minimum(_SLOW_SHARE * free_kph, _SLOW_KPH))
    slow &= ~(own.flow_vph < _LEAST_QUEUE_PER_KM * speed)
    # When the last reading that moved ended, if it was slow.
    slow_until_s = (own.time_s + own.interval_s).where(slow, -np.inf).where(speed.notna())
    after_slowdown = own.time_s - slow_until_s.groupby(series).ffill() < _LONGEST_STANDSTILL_S
    after_slowdown &= ~(own.occupancy < _EMPTY_OCCUPANCY) & ~(own.flow_vph > _MOST_CREEPING_VPH)
    slowed = after_slowdown.reindex(rows.index, fill_value=False)
    packed = rows.occupancy >= _QUEUE_OCCUPANCY
    # When most detectors drop to 0 at once, the feed has failed, also where traffic was slow.
    failed = zero & ~slowed & ~packed & rows.flow_vph.isna()
    slowed &= failed.groupby(rows.time_s).transform("mean") <= 0.5
    return (zero & (slowed | packed)).to_numpy()


def mask_frozen(rows: pd.DataFrame, *, stuck_after_s: float, dead_after_s: float) -> None:
    """Stations that count nothing, or repeat themselves. Rows are sorted by station and time."""
    values = rows[VALUES].to_numpy(copy=True)
    new_station = np.diff(rows.station.to_numpy(), prepend=-1) != 0
    silent = ~(values > 0).any(axis=1) & (values == 0).any(axis=1)
    interval_s = rows.interval_s.to_numpy()
    if dead_after_s:
        _, before_s = _run_so_far(new_station | ~silent | ~np.roll(silent, 1), interval_s)
        mask(rows, silent & (before_s >= dead_after_s), "dead")
    if stuck_after_s:
        previous = np.roll(values, 1, axis=0)
        same = ((values == previous) | (np.isnan(values) & np.isnan(previous))).all(axis=1)
        repeats, before_s = _run_so_far(new_station | ~same, interval_s)
        mask(rows, ~silent & (repeats >= _LEAST_REPEATS) & (before_s >= stuck_after_s), "stuck")


def _run_so_far(starts_run: Bools, interval_s: Floats) -> tuple[Ints, Floats]:
    """How many readings, and how many seconds of them, precede each one in its run."""
    position = np.arange(len(starts_run))
    first = np.maximum.accumulate(np.where(starts_run, position, 0))
    before_ms = np.concatenate(([0], np.cumsum(np.round(interval_s * 1000))[:-1]))
    return position - first, (before_ms - before_ms[first]) / 1000


def summarise(readings: pd.DataFrame) -> Json:
    """Counts, the period covered and how each file was read, ready for JSON."""
    values = readings[VALUES]
    has_data = values.notna().any(axis=1).groupby(readings.station).any()
    return {
        "stations": len(has_data),
        "rows": len(readings),
        "dropped": sum(readings.attrs["masked"].values()),
        "masked": readings.attrs["masked"],
        "first": str(readings.time.min()),
        "last": str(readings.time.max()),
        "usable": values.count().to_dict(),
        "means": values.mean().to_dict(),
        "stations_without_data": has_data.index[~has_data].tolist(),
        "files": readings.attrs["files"],
    }


def tidy_stations(stations: pd.DataFrame) -> pd.DataFrame:
    """The filled columns of `read_stations`, named so that they read back as a stations file."""
    names = ["station", "link_id", "road", "direction", "kind", "position_m", "lanes"]
    tidy = stations[[*names, "lat", "lon", "x", "y", "order"]].rename(columns={"kind": "type"})
    if stations.pems.all():
        tidy["position_m"] = (tidy.position_m / (1000 * KM_PER_MILE)).round(9)
        tidy = tidy.rename(columns={"position_m": "postmile_mi"})
    return tidy.loc[:, (tidy.notna() & (tidy != "")).any()]
