"""The time that a car will lose on each turn, if it enters the turn's link some minutes from now.

A plain forecast lets the present surplus fade into the usual day and adds what is left of any
standstill. A fitted perceptron multiplies that by a correction.
"""

from dataclasses import dataclass

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.checks import check_array
from stochroute.estimation.perceptron import Ensemble
from stochroute.estimation.vehicles.features import N_FEATURES, LiveFeatures
from stochroute.networks.network import Network
from stochroute.traffic.model import Model
from stochroute.traffic.state import EXTRA_KNOTS_S

HORIZONS_S = np.array(EXTRA_KNOTS_S[:-1])  # by the last knot, all is as usual
N_INPUTS = N_FEATURES + 4
OVERDUE_EDGES_S = np.array([15.0, 45.0, 120.0, 300.0])
# Keeps a lost time positive where a car beats the mean, so that it has a logarithm.
OFFSET_S = 2.0

_LARGEST_LOG_FACTOR = 3.0
_FADE_S = 300.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Standstills:
    """The chance that a standstill lasts, and the time that it then has left.

    Rows are for a link behind another standstill and for a queue's head. Columns are the classes
    between `OVERDUE_EDGES_S`.
    """

    chance: Floats
    left_s: Floats

    def __post_init__(self) -> None:
        check_array(self, "chance", (2, len(OVERDUE_EDGES_S) + 1), 0, 1)
        check_array(self, "left_s", self.chance.shape, 0)


ASSUMED_STANDSTILLS = Standstills(
    chance=np.array([[0.4, 0.5, 0.6, 0.7, 0.7], [0.5, 0.7, 0.9, 0.95, 0.9]]),
    left_s=np.array([[150.0, 170, 180, 170, 150], [450, 450, 450, 370, 200]]),
)


def correction(ensemble: Ensemble, inputs: Floats) -> Floats:
    """The learnt factor on the plain forecast, as (turns, horizons)."""
    return factor_of(ensemble.outputs(inputs)).mean(axis=0)


def factor_of(outputs: Floats) -> Floats:
    """A perceptron's outputs are the logarithms of its factors."""
    return np.exp(np.clip(outputs, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))


def assumed_standing_limit_s(network: Network) -> Floats:
    """Longer than a red light, a wait for a gap, or a stop at the kerb."""
    by_turn = np.where(network.turn_signalled, 100.0, np.where(network.turn_yields, 45.0, 0.0))
    limit_s = np.full(network.n_links, 25.0)
    np.maximum.at(limit_s, network.turn_from, by_turn)
    return limit_s


def standstill_class(features: LiveFeatures) -> tuple[Ints, Ints]:
    """Each link's cell in the tables of `Standstills`."""
    overdue = np.searchsorted(OVERDUE_EDGES_S, features.obstacles.overdue_s)
    return features.queue_heads().astype(int), overdue


def standstill_s(features: LiveFeatures, standstills: Standstills) -> Floats:
    """The expected wait at the head of each queue that stands still, as (links, horizons)."""
    kind = standstill_class(features)
    chance = features.queue_heads() * standstills.chance[kind]
    return chance[:, None] * np.maximum(standstills.left_s[kind][:, None] - HORIZONS_S, 0)


def over_horizons(model: Model, table: Floats, time_s: float) -> Floats:
    """One of the usual day's tables as (links, horizons)."""
    before, after, weight = model.usual.rows_at(time_s + HORIZONS_S, 0)
    return (1 - weight) * table[before].T + weight * table[after].T


def usual_lost_s(model: Model, time_s: float) -> Floats:
    """Each link's usual time beyond that at top speed, as (links, horizons)."""
    pace = 1 / over_horizons(model, model.usual.speed_mps, time_s)
    lost = pace - 1 / model.flow.top_speed_mps[:, None]
    return np.maximum(model.network.length_m[:, None] * lost, 1e-3)


def plain_forecast(
    model: Model, features: LiveFeatures, time_s: float, usual_s: Floats, standstill: Floats
) -> tuple[Floats, Floats]:
    """The lost time with `OFFSET_S` as (turns, horizons), and the perceptrons' inputs."""
    own = model.network.turn_from
    fading_s = features.surplus_s(time_s)[:, None] * np.exp(-HORIZONS_S / _FADE_S)
    link_s = np.maximum(usual_s + fading_s, np.maximum(usual_s / 5, standstill))
    lost_s = np.maximum(link_s[own] + model.turns.delay_s[:, None], 0) + OFFSET_S
    levels = np.column_stack([lost_s[:, [0, 3]], usual_s[own][:, [0, 3]] + 1])
    return lost_s, np.hstack([features.of_turns(time_s), np.log(levels)], dtype=np.float32)
