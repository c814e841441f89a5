"""Small results of each kind, to draw."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import stochroute as sr
from stochroute.experiments.validation.result import Validation
from stochroute.forecasting.scores.trips import TripScores
from support.roads import build_network

NETWORKS = Path(__file__).parents[2] / "networks"
CORRIDOR = NETWORKS / "corridor"
HOSTILE = "</script><a href=x>$\\bad{$</a>"


@cache
def town_plan():
    town = sr.load_network(NETWORKS / "town.osm")
    named = replace(town, name=HOSTILE, street_names=(HOSTILE,) * town.n_links)
    return sr.plan(sr.load_model(named, traffic="heavy"), "node:1", "node:7", seed=1)


@cache
def corridor_model():
    return sr.calibrate(readings=CORRIDOR / "train.csv", stations=CORRIDOR / "stations.csv")


@cache
def corridor_forecast():
    return sr.forecast(corridor_model(), CORRIDOR / "now.csv", horizon="30min")


@cache
def corridor_scores():
    readings = sr.read_detectors(CORRIDOR / "test.csv")
    morning = readings.time < readings.time.min() + pd.Timedelta("3h")
    return sr.score(corridor_model(), readings[morning])


def trip_scores():
    actual_s = np.array([100.0, 200.0, 300.0])
    errors_s = {"mean": 5, "p10": -20, "p50": 4, "p90": 20, "snapshot": 9, "history": 7, "blend": 8}
    columns = {f"{name}_s": actual_s + error for name, error in errors_s.items()}
    return TripScores(
        table=pd.DataFrame({"run": 0, "actual_s": actual_s, **columns}),
        settings={},
        _baselines=("snapshot", "history", "blend"),
    )


def validation(times_s=(80, 82, 81), planner="mine", baseline="sumo-device"):
    """One trip in each run. The baseline takes 100 s; `planner` leaves `top` for `low` at 10 s."""
    nodes = {"a": (0, 0), "b": (300, 0), "c": (600, 200), "d": (600, -200), "e": (900, 0)}
    ends = {"in": "ab", "top": "bc", "top2": "ce", "low": "bd", "low2": "de"}
    network = build_network([(link, *pair, 300, 10) for link, pair in ends.items()], nodes=nodes)
    top, low = ("in", "top", "top2"), ("in", "low", "low2")
    trips, drives, routes = [], [], []
    for run, own_s in enumerate(times_s):
        for name, time_s, taken in ((planner, own_s, [top, low]), (baseline, 100, [top])):
            if name is None:
                continue
            who = {"run": run, "trip": "t", "planner": name}
            trips.append(
                who | {
                    "scenario": "fork", "depart_s": 0.0, "time_s": time_s, "wait_s": 0.0,
                    "length_m": 900.0, "arrived": True, "teleports": 0, "refused_routes": 0,
                    "removed": False, "diverted": False,
                    "reroutes": len(taken) - 1, "predicted_s": 90.0 if name == planner else np.nan,
                    "predicted_p10_s": 70.0, "predicted_p90_s": 110.0, "decisions": 1,
                    "decision_ms": 1.0,
                }
            )  # fmt: skip
            drives += [who | {"link": e, "entered_s": 25.0 * i} for i, e in enumerate(taken[-1])]
            routes += [who | {"time_s": 10.0 * i, "links": links} for i, links in enumerate(taken)]
    incident = {"link": "top", "lane": 0, "start_s": 5.0, "duration_s": 500.0}
    settings = {
        "world": "sumo", "scenario": "fork", "calibrated": False, "seed": 1, "trips": len(times_s),
        "runs": len(times_s), "incidents": 1, "limit_s": 3600.0,
    }  # fmt: skip
    return Validation(
        trips=pd.DataFrame(trips), drives=pd.DataFrame(drives), routes=pd.DataFrame(routes),
        incidents=pd.DataFrame([{"run": run, **incident} for run in range(len(times_s))]),
        settings=settings, _network=network,
    )  # fmt: skip
