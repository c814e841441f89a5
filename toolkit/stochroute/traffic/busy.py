"""The links on which most of a large network's uncertainty lies."""

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.traffic.assumed.defaults import zones
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

BUSY_SHARE = 0.95
LEAST_LINKS = 20_000  # simulating this many is quick, so a smaller network keeps them all


def relative_variation(model: Model, state: TrafficState, links: Ints) -> Floats:
    """About how far each link's time varies, as a share of its usual time."""
    usual, when = model.usual, (state.time_s, state.weekday, links)
    delayed = 1 - usual.at(usual.speed_mps, *when) / model.flow.top_speed_mps[links]
    return usual.at(usual.spread, *when) * np.maximum(delayed, 0)


def busy_links(model: Model, state: TrafficState) -> Ints:
    """The links that hold `BUSY_SHARE` of the variation in all vehicles' times, area by area.

    Roads for access only are left out, unless there are no others.
    """
    usual, side_road = model.usual, model.network.access_only
    links = np.flatnonzero(side_road == side_road.all())
    volume = usual.at(usual.volume, state.time_s, state.weekday, links)
    held = volume * relative_variation(model, state, links)
    order = np.argsort(-held / model.effective_length_m[links], kind="stable")
    total = np.cumsum(held[order], dtype=float)
    count = int(np.searchsorted(total, BUSY_SHARE * total[-1])) + 1 if total[-1] else len(links)
    busy = np.sort(links[order[: max(count, LEAST_LINKS)]])
    # Neighbours on the map become neighbours in memory, which the sampler reads sooner.
    return busy[np.argsort(zones(model.network)[busy], kind="stable")]
