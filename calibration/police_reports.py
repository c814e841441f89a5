"""Speed forecasts after the police reports on SR-57 South, told of each report and not told.

Each week is forecast by a model of the other weeks. A told forecast gets the report's place and
start, and neither its lanes nor its end.

Usage: python calibration/police_reports.py DATA_FOLDER
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from cities import print_table

import stochroute as sr

MILE_KM, INTERVAL = 1.609344, pd.Timedelta("5min")
UPSTREAM_MI = 2.0
# A queue: readings this slow, and this far below both the usual speed and that before the report.
QUEUE_MPH, DROP_MPH, QUEUE_READINGS = 45, 20, 3
WAITS_MIN = (0, 10)


def forecasts(model: sr.Model, rows: pd.DataFrame, report: tuple, wait_min: int) -> pd.DataFrame:
    """The next hour at the stations behind a report, from the first reading after a wait."""
    at = (report.start + pd.Timedelta(minutes=wait_min)).ceil(INTERVAL)
    known = rows[rows.timestamp.between(at - pd.Timedelta("3h"), at - INTERVAL)]
    event = {"kind": "incident", "postmile_mi": report.postmile_mi, "start": report.start}
    table, told = (sr.forecast(model, known, events=one).table for one in (None, [event]))
    return pd.DataFrame(
        {"station": table.station, "timestamp": table.time, "usual": table.usual_kph / MILE_KM}
        | {
            f"{name}{end}": own[f"{column}_kph"] / MILE_KM
            for name, own in (("not_told", table), ("told", told))
            for end, column in (("", "speed"), ("_low", "p10"), ("_high", "p90"))
        }
    ).merge(rows[["station", "timestamp", "speed_mph"]])


def study(folder: Path) -> pd.DataFrame:
    files = (folder / f"{name}.csv.gz" for name in ("train", "test"))
    rows = pd.concat(
        pd.read_csv(path, parse_dates=["timestamp"], dtype={"station": str}) for path in files
    )
    postmile = pd.read_csv(folder / "stations.csv", dtype={"station": str}).set_index("station")
    reports = pd.read_csv(folder / "incidents.csv", parse_dates=["start"])
    seen, parts = rows[rows.pct_observed == 100], []
    for week, own in reports.groupby((reports.start.dt.day - 1) // 7):
        others = rows[(rows.timestamp.dt.day - 1) // 7 != week]
        model = sr.calibrate(readings=others, stations=folder / "stations.csv")
        for report in own.itertuples():
            behind_mi = postmile.postmile_mi - report.postmile_mi  # they fall along the road
            near = postmile.index[behind_mi.between(0, UPSTREAM_MI)]
            age = report.start - seen.timestamp
            before = seen[age.between(3 * INTERVAL, 6 * INTERVAL)].groupby("station").speed_mph
            try:
                tables = {wait: forecasts(model, seen, report, wait) for wait in WAITS_MIN}
            except sr.InputError:  # no readings then, or past the last station
                continue
            first = tables[0][tables[0].station.isin(near)]
            free_mph = np.minimum(first.usual, first.station.map(before.mean()))
            slow = first.speed_mph < np.minimum(free_mph - DROP_MPH, QUEUE_MPH)
            parts += [
                table[table.station.isin(near)].assign(
                    report=report.Index, wait=wait, queued=slow.sum() >= QUEUE_READINGS
                )
                for wait, table in tables.items()
                if wait <= report.duration_min  # a report that is closed is no longer news
            ]
    return pd.concat(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    warnings.simplefilter("ignore", sr.StochrouteWarning)
    table = study(parser.parse_args().data / "detectors" / "sr57s")
    rows = []
    for title, chosen in (("With a queue", table.queued), ("Without one", ~table.queued)):
        for wait, own in table[chosen].groupby("wait"):
            row = [title, f"{wait} min", str(own.report.nunique())]
            for name in ("not_told", "told"):
                held = own.speed_mph.between(own[f"{name}_low"], own[f"{name}_high"]).mean()
                row += [f"{np.sqrt(np.mean((own[name] - own.speed_mph) ** 2)):.1f}", f"{held:.0%}"]
            rows.append(row)
    scores = ["Not told: RMSE, mph", "Range holds", "Told: RMSE, mph", "Range holds"]
    print_table(["Reports", "Issued after", "Count", *scores], rows)


if __name__ == "__main__":
    main()
