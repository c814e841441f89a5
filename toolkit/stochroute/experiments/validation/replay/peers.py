"""What a replay's planners are set against. Each searches one table of speeds, and samples none."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochroute.experiments.validation.replay.days import RecordedDay, in_slots
from stochroute.traffic.sampling.futures import Trajectory

_ASSUMED_LIFETIME_S = 1800.0  # for a model that holds no fit of the blend


class Peer(NamedTuple):
    """Takes the fastest route through the speeds that it expects when it sets out."""

    name: str
    expects: Callable[[RecordedDay, float], Trajectory]


def _usual(day: RecordedDay, _depart_s: float) -> Trajectory:
    return in_slots(day.usual, day.start_s, day.interval_s)


def _blend(day: RecordedDay, depart_s: float) -> Trajectory:
    """Each link's last measured ratio to the usual speed, fading with its age."""
    ended, links = day.ended(depart_s), np.arange(day.usual.shape[1])
    last = ended - 1 - np.isfinite(day.measured[:ended])[::-1].argmax(axis=0)
    ratio = np.nan_to_num(day.measured[last, links] / day.usual[last, links], nan=1)
    age_s = day.interval_s * (np.arange(ended, len(day.usual))[:, None] - last)
    if fit := day.model.tables.get("blend"):
        share = np.interp(age_s, fit["lag_s"], fit["share"], right=0)
    else:
        share = np.exp(-age_s / _ASSUMED_LIFETIME_S)
    start_s = day.start_s + ended * day.interval_s
    return in_slots(day.usual[ended:] * ratio**share, start_s, day.interval_s)


def _omniscient(day: RecordedDay, _depart_s: float) -> Trajectory:
    return day.truth


PEERS = {
    peer.name: peer
    for peer in (Peer("usual", _usual), Peer("blend", _blend), Peer("omniscient", _omniscient))
}
