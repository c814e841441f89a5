"""OSRM and Valhalla beside us, on Porto and on the same points.

$STOCHROUTE_PEERS names a Python, 3.12 or later, that has `osrm-bindings` and `pyvalhalla`.
"""

import json
import os
import subprocess
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from setting import DEPART_S, Row, Setting, timed, times

import stochroute as sr
from planning import LARGE, SMALL, plan_s, table_s


def measure(setting: Setting) -> Iterator[Row]:
    if not (python := os.environ.get("STOCHROUTE_PEERS")):
        yield Row("OSRM and Valhalla", "not run: see benchmarks/routers.py")
        return
    city, script = setting.porto, Path(__file__).with_name("other_routers.py")
    points, folder = city.points(LARGE), city.scratch / "routers"
    folder.mkdir(exist_ok=True)
    printed = subprocess.check_output(
        [python, script, city.source, folder], input=points.to_json(orient="values"), text=True
    )
    peers = json.loads(printed.splitlines()[-1])
    large = partial(sr.matrix, city.model, points.reset_index(drop=True), depart=DEPART_S, seed=1)
    ours_s = {
        "One route": np.median(
            [plan_s(city, own, alternatives=0) for own in pairwise(points.index[:41])]
        ),
        f"{SMALL} × {SMALL}": table_s(city, points[:SMALL]),
        f"{LARGE:,} × {LARGE:,}": timed(large),
    }
    for peer, peer_s in peers.items():
        for (what, own_s), other_s in zip(ours_s.items(), peer_s, strict=False):
            yield times(what, own_s, peer, other_s)
