"""Joining repeated rows, separate files and lanes into one reading per station and time."""

import numpy as np
import pandas as pd

from stochroute.arrays import Bools, Ints
from stochroute.errors import InputError
from stochroute.observations.detectors.masks import REASONS, VALUES, mask, note

_ROUNDING = 1e-6  # of a value that was converted and written out before


def merge_rows(rows: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    """One row for each station, time and lane, in that order, and counts of the rows removed.

    `rows` has `station` and `lane` as codes (lane 0 is the whole road), `time_s`, `offset_s`,
    `interval_s`, `lanes`, `one_lane`, `masked` and the three values. Rows that disagree are
    masked, since nothing says which is right.
    """
    rows = rows.take(np.lexsort((rows.lane, rows.time_s, rows.station))).reset_index(drop=True)
    first = _starts(rows, ["station", "time_s", "lane"])
    if first.all():
        return rows, {}
    # When clocks go back an hour comes twice, and its first pass has the larger offset.
    second_pass = (
        rows.offset_s < rows.offset_s.groupby(first.cumsum()).transform("max")
    ).to_numpy()
    groups = rows[~second_pass].groupby(first.cumsum()[~second_pass])
    merged, highest = groups.min().reset_index(drop=True), groups.max().reset_index(drop=True)
    repeated = int((groups[VALUES].count().max(axis=1) - 1).clip(lower=0).sum())
    _check_same_intervals(merged, highest)
    differs = highest[VALUES] - merged[VALUES] > _ROUNDING * highest[VALUES].abs()
    conflicting = differs.any(axis=1).to_numpy()
    if conflicting.mean() > 0.5:
        raise InputError(
            "Most times have several different readings for one station. If a column tells them "
            "apart, name it with --column station=NAME, lane=NAME or date=NAME."
        )
    mask(merged, conflicting, "conflicting")
    return merged, {"repeated": repeated, "clock_change": int(second_pass.sum())}


def _check_same_intervals(lowest: pd.DataFrame, highest: pd.DataFrame) -> None:
    if (differs := lowest.interval_s != highest.interval_s).any():
        row = differs.idxmax()
        raise InputError(
            f"One station has readings over {lowest.interval_s[row]:g} s and over "
            f"{highest.interval_s[row]:g} s from the same time. Give files with one interval."
        )


def _starts(rows: pd.DataFrame, keys: list[str]) -> Bools:
    starts = np.arange(len(rows)) == 0
    for key in keys:
        starts[1:] |= np.diff(rows[key].to_numpy()) != 0
    return starts


def combine_lanes(rows: pd.DataFrame) -> pd.DataFrame:
    """Add up flows, weight speeds by flow and average occupancies. Stated totals come first."""
    first = _starts(rows, ["station", "time_s"])
    group = first.cumsum() - 1
    whole = rows[first].reset_index(drop=True)
    whole.loc[whole.lane > 0, VALUES] = np.nan
    in_lane = (rows.lane > 0).to_numpy()
    from_lanes, incomplete = _over_lanes(rows[in_lane], group[in_lane], whole.station)
    whole[VALUES] = whole[VALUES].fillna(from_lanes)
    # A lane without vehicles is no loss to the station's reading.
    reason = rows.masked.groupby(group).min()
    whole["masked"] = reason.mask((reason == REASONS.index("no_vehicles")) & (whole.flow_vph > 0))
    note(whole, incomplete & whole.flow_vph.isna().to_numpy(), "lane_missing")
    return whole.assign(lane=0, one_lane=0.0)


def _over_lanes(
    lanes: pd.DataFrame, group: Ints, stations: pd.Series
) -> tuple[pd.DataFrame, Bools]:
    def total(values: pd.Series) -> pd.Series:
        return values.groupby(group).sum(min_count=1).reindex(stations.index)

    flow, speed = lanes.flow_vph, lanes.speed_kph
    counted = total(flow.notna())
    # A lane belongs to its station from its first row on.
    is_new = ~lanes.duplicated(["station", "lane"])
    expected = total(is_new).fillna(0).groupby(stations).cumsum()
    # A lane that has never had a count is an unused column, not a gap.
    unused = flow.isna() & lanes.masked.isna()
    unused = unused.groupby([lanes.station, lanes.lane]).cummin()
    incomplete = (counted > 0) & (counted < expected - total(unused))

    weight = flow.where(speed.notna())
    weighted = total(weight * speed) / total(weight)
    harmonic = total(weight) / total(weight / speed)
    weighted = weighted.mask(total(lanes.harmonic) > 0, harmonic)
    combined = {
        "flow_vph": total(flow).mask(incomplete),
        "speed_kph": weighted.fillna(total(speed) / total(speed.notna())),
        "occupancy": total(lanes.occupancy) / total(lanes.occupancy.notna()),
    }
    return pd.DataFrame(combined), incomplete.to_numpy()
