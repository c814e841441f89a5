"""Two roads from node A to node D, as a feed of travel times would describe them."""

import numpy as np
import pandas as pd

_NODES = {"A": (56.15, 10.10), "B": (56.16, 10.12), "C": (56.14, 10.12), "D": (56.15, 10.14)}
USUAL_S = {"AB": 100, "BD": 100, "AC": 130, "CD": 130}


def segments():
    """Each is 1,500 m long, and named for its nodes."""
    columns = ["segment", "from_node", "to_node", "from_lat", "from_lon", "to_lat", "to_lon"]
    rows = [(name, *name, *_NODES[name[0]], *_NODES[name[1]]) for name in USUAL_S]
    return pd.DataFrame(rows, columns=columns).assign(length_m=1500)


def feed(start, days, *, noise=0.0, usual_s=USUAL_S):
    """Five-minute travel times. `noise` is the standard deviation of a slowly drifting factor."""
    times, random = pd.date_range(start, periods=288 * days, freq="5min"), np.random.default_rng(0)
    parts = []
    for name, seconds in usual_s.items():
        drift = np.convolve(random.normal(size=len(times) + 11), np.ones(12) / 12**0.5, "valid")
        # The last digits vary, as a feed's do that is not stuck.
        time_s = seconds * np.exp(noise * drift) + 1e-4 * (np.arange(len(times)) % 2)
        parts.append(pd.DataFrame({"segment": name, "time": times, "travel_time_s": time_s}))
    return pd.concat(parts, ignore_index=True)
