"""Synthetic taxis in the sample town, whose true speeds are known."""

import runpy
from functools import cache
from pathlib import Path

import pandas as pd

import stochroute as sr
from support.osm import TOWN, lon_lat

FOLDER = Path(__file__).parents[2] / "networks" / "taxis"
TRACES, TRIPS = FOLDER / "traces.csv.gz", FOLDER / "trips.csv"
_generator = runpy.run_path(str(FOLDER / "generate.py"))
drive, ends_of, true_speeds = (_generator[name] for name in ("drive", "ends_of", "true_speeds"))


@cache
def town():
    return sr.load_network(TOWN)


@cache
def taxi_model():
    return sr.calibrate(town(), traces=TRACES)


def trace(*places, step_s=10, name="a", start="2026-03-02 08:00", **more):
    """Points at so many hundred metres east and north of the origin of `support.osm`."""
    lon, lat = zip(*(lon_lat(*place) for place in places), strict=True)
    time = pd.date_range(start, periods=len(places), freq=f"{step_s}s")
    return pd.DataFrame({"id": name, "time": time, "lat": lat, "lon": lon, **more})
