"""From what vehicles or loops show, interval by interval, to a traffic state."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.errors import InputError
from stochroute.networks.network import Network
from stochroute.traffic.checks import require, settle
from stochroute.traffic.live_features import (
    LINK_FEATURES,
    N_LINK_FEATURES,
    N_TURN_FEATURES,
    LiveFeatures,
    Norms,
)
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

TABLE = "live"
OVERDUE_EDGES_S = np.array([15.0, 45.0, 120.0, 300.0])
LEAST_SPREAD = 0.02

_HEADWAY_S = 2.0  # between cars that leave a queue


@dataclass(frozen=True, eq=False, kw_only=True)
class Responses:
    """How the state follows from the features."""

    link: Floats  # (components, link features); to the log of the delay over the usual one
    turn: Floats  # (turn features,); to extra seconds
    # (behind another block or at the head of the queue, how long overdue): the chance that a
    # standstill lasts, and the time that it then has left.
    block_chance: Floats
    block_left_s: Floats
    uncertainty: float  # of a deviation, as a share of that with no readings

    def __post_init__(self) -> None:
        classes = (2, len(OVERDUE_EDGES_S) + 1)
        settle(self, "link", (len(self.link), N_LINK_FEATURES))
        settle(self, "turn", (N_TURN_FEATURES,))
        settle(self, "block_chance", classes, 0, 1)
        settle(self, "block_left_s", classes, 0)
        require(0 <= self.uncertainty <= 1, "readings must not add uncertainty")


def assumed_responses(components: int) -> Responses:
    """For a model that was not fitted on such readings, and the prior for one that is."""
    link = np.zeros((components, N_LINK_FEATURES))
    link[:1, LINK_FEATURES.index("delay 90 s")] = 0.4
    link[min(1, components - 1) :][:1, LINK_FEATURES.index("delay 400 s")] = 0.4
    return Responses(
        link=link,
        turn=np.zeros(N_TURN_FEATURES),
        block_chance=np.array([[0.4, 0.5, 0.6, 0.7, 0.7], [0.5, 0.7, 0.9, 0.95, 0.9]]),
        block_left_s=np.array([[150.0, 170, 180, 170, 150], [450, 450, 450, 370, 200]]),
        uncertainty=0.8,
    )


def assumed_standing_limit_s(network: Network) -> Floats:
    """Longer than a red light, a wait for a gap, or a stop at the kerb."""
    by_turn = np.where(network.turn_signalled, 100.0, np.where(network.turn_yields, 45.0, 0.0))
    limit_s = np.full(network.n_links, 25.0)
    np.maximum.at(limit_s, network.turn_from, by_turn)
    return limit_s


def overdue_class(overdue_s: Floats) -> Ints:
    """The column of the block tables."""
    return np.searchsorted(OVERDUE_EDGES_S, overdue_s)


def as_table(norms: Norms, responses: Responses) -> dict[str, Any]:
    """What `Model.tables` holds under `TABLE`."""
    return {f.name: getattr(part, f.name) for part in (norms, responses) for f in fields(part)}


def from_table(model: Model) -> tuple[Norms, Responses]:
    """The model's fitted estimator, or an assumed one."""
    network, components = model.network, len(model.deviations.keep)
    if (table := model.tables.get(TABLE)) is None:
        # With no usual volumes to compare with, only the delays count.
        none: Any = np.zeros((1, network.n_turns))
        return Norms(
            knot_s=np.zeros(1), volume=0.0, movement=0.0, turn_volume=none, turn_movement=none,  # type: ignore[arg-type]
            standing_limit_s=assumed_standing_limit_s(network),
        ), assumed_responses(components)  # fmt: skip
    try:
        norms = Norms(**{f.name: table[f.name] for f in fields(Norms)})
        responses = Responses(**{f.name: table[f.name] for f in fields(Responses)})
        sizes = norms.volume.shape[1], norms.turn_volume.shape[1], len(responses.link)
        require(sizes == (network.n_links, network.n_turns, components), "one value per link")
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"The model's state estimator is damaged ({error}). Calibrate it again."
        ) from None
    return norms, responses


class StateTracker:
    """Feed it every interval of `microsim.recording.Observations` once, in order."""

    def __init__(self, model: Model) -> None:
        self.model = model
        norms, self._responses = from_table(model)
        self._features = LiveFeatures(model, norms)

    def update(self, observations: Any, rows: range | None = None) -> None:
        """Take in further intervals: all of these, or some `rows`."""
        for row in range(len(observations.volume)) if rows is None else rows:
            self._features.add(observations, row)

    def state(self, time_s: float) -> TrafficState:
        """The state at `time_s`, from the intervals so far."""
        model, features, responses = self.model, self._features, self._responses
        spread = np.maximum(model.usual.at(model.usual.spread, time_s), LEAST_SPREAD)
        prior_sd = model.deviations.prior_sd
        # The regression gives the mean delay, so the mean z makes up for the variance now known.
        known = spread * prior_sd**2 * (1 - responses.uncertainty**2) / 2
        deviation = responses.link @ features.of_links(time_s).T / spread + known
        blocked = features.obstacles.road
        kind = features.queue_heads().astype(int), overdue_class(features.obstacles.overdue_s)
        clearing_s = _HEADWAY_S * features.volume / model.network.lanes / 2
        return TrafficState(
            time_s=time_s,
            speed_mps=features.present_speed(time_s),
            deviation=deviation,
            deviation_sd=responses.uncertainty * prior_sd,
            incident_chance=blocked * responses.block_chance[kind],
            incident_left_s=responses.block_left_s[kind] + clearing_s,
            turn_extra_s=features.of_turns(time_s) @ responses.turn,
        )
