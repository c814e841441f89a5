"""From what vehicles or loops show, interval by interval, to a traffic state.

A plain forecast lets the present surplus fade into the usual day and adds what is left of any
standstill. A fitted perceptron multiplies that by a correction.
"""

from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.checks import check_array, require
from stochroute.errors import InputError
from stochroute.estimation.perceptron import Ensemble
from stochroute.estimation.vehicles.features import N_FEATURES, LiveFeatures, Norms
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Observations
from stochroute.traffic.model import Model
from stochroute.traffic.state import EXTRA_KNOTS_S, TrafficState

HORIZONS_S = np.array(EXTRA_KNOTS_S[:-1])  # by the last knot, all is as usual
N_INPUTS = N_FEATURES + 4
OVERDUE_EDGES_S = np.array([15.0, 45.0, 120.0, 300.0])
# Keeps a lost time positive where a car beats the mean, so that it has a logarithm.
OFFSET_S = 2.0

_LARGEST_LOG_FACTOR = 3.0
_FADE_S = 300.0

_LEAST_SPREAD = 0.02
# A longer delay depends on when a car joins the queue, which a link's speed cannot express.
_MOST_ON_LINK_S = 20.0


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


_Part = TypeVar("_Part", Norms, Standstills, Ensemble)


def as_table(*parts: Norms | Standstills | Ensemble) -> dict[str, Floats]:
    """What `Model.tables` holds under "live"."""
    return {k: v for part in parts for k, v in vars(part).items() if v is not None}


def stored_parts(model: Model) -> tuple[Norms, Standstills, Ensemble | None]:
    """The estimator that a model holds, or assumed parts if it holds none."""
    network = model.network
    if "live" not in model.tables:
        links, turns = np.zeros((1, network.n_links)), np.zeros((1, network.n_turns))
        norms = Norms(
            knot_s=np.zeros(1),
            volume=links,
            movement=links,
            turn_volume=turns,
            turn_movement=turns,
            standing_limit_s=assumed_standing_limit_s(network),
        )
        return norms, ASSUMED_STANDSTILLS, None

    table = model.tables["live"]

    def part(kind: type[_Part]) -> _Part:
        return kind(
            **{field.name: table[field.name] for field in fields(kind) if field.name in table}
        )

    try:
        norms = part(Norms)
        sizes = norms.volume.shape[1], norms.turn_volume.shape[1]
        require(sizes == (network.n_links, network.n_turns), "one value per link")
        if ensemble := part(Ensemble) if "first" in table else None:
            shape = len(ensemble.centre), ensemble.first_bias.shape[1], ensemble.last.shape[-1]
            require(shape == (N_INPUTS, 1, len(HORIZONS_S)), "weights for these features")
        return norms, part(Standstills), ensemble
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"The model's state estimator is damaged ({error}). Calibrate it again."
        ) from None


class LiveEstimator:
    """Estimates the state of a running simulation. Give it every interval once, in order."""

    def __init__(self, model: Model) -> None:
        assert model.varied_days is None, "the estimator was fitted to `on_varied_days(model)`"
        self.model = model
        norms, self._standstills, self._ensemble = stored_parts(model)
        self._features = LiveFeatures(model, norms)

    def update(self, observations: Observations, rows: range | None = None) -> None:
        """Take in further intervals: all of these, or some `rows`."""
        for row in range(len(observations.volume)) if rows is None else rows:
            self._features.add(observations, row)

    def state(self, time_s: float) -> TrafficState:
        """The state at `time_s`, whose futures have the forecast delays as their mean.

        What a link's turns have in common becomes its deviation, and the rest stays with each turn.
        """
        model, own = self.model, self.model.network.turn_from
        usual_s = usual_lost_s(model, time_s)
        standstill = standstill_s(self._features, self._standstills)
        lost_s, inputs = plain_forecast(model, self._features, time_s, usual_s, standstill)
        if self._ensemble is not None:
            # Runs without incidents teach nothing about a long standstill at a queue's head.
            lost_s = np.maximum(lost_s * correction(self._ensemble, inputs), standstill[own])
        lost_s = lost_s - OFFSET_S - model.turns.delay_s[:, None]
        deviation, on_link_s = self._deviation(time_s, usual_s, lost_s)
        extra_s = _at_link_end(lost_s - on_link_s[own], (model.least_s[:, None] + on_link_s)[own])
        # A delay may fade no faster than time passes, or a later car would overtake.
        extra_s = np.maximum.accumulate(extra_s + EXTRA_KNOTS_S, axis=1) - EXTRA_KNOTS_S
        return TrafficState(
            time_s=time_s,
            speed_mps=self._features.present_speed(time_s),
            volume=self._features.present_volume(time_s),
            deviation=deviation,
            incident_chance=np.zeros(model.network.n_links),
            turn_extra_s=extra_s,
        )

    def _deviation(self, time_s: float, usual_s: Floats, lost_s: Floats) -> tuple[Floats, Floats]:
        """The lasting deviation nearest to each link's lost times, and the times that it gives."""
        model, own = self.model, self.model.network.turn_from
        deviation = np.zeros(model.deviations.keep.shape)
        if not len(deviation):
            return deviation, usual_s
        share, size = model.flow.share + 0.01, model.network.n_links
        weight = np.bincount(own, share, size)
        near_s = usual_s[:, :-1].mean(axis=1)
        total_s = np.bincount(own, share * lost_s[:, :-1].mean(axis=1), size)
        link_s = np.divide(total_s, weight, out=near_s.copy(), where=weight > 0)
        link_s = np.clip(link_s, near_s / 10, near_s + np.minimum(_MOST_ON_LINK_S, 3 * near_s))
        spread = over_horizons(model, model.usual.spread, time_s)
        widest = spread.max(axis=1)
        deviation[-1] = np.log(link_s / near_s) / np.maximum(widest, _LEAST_SPREAD)
        kept = model.deviations.keep[-1][:, None] ** (HORIZONS_S / model.flow.frame_s)
        return deviation, usual_s * np.exp(spread * kept * deviation[-1][:, None])


def _at_link_end(extra_s: Floats, link_s: Floats) -> Floats:
    """From extra delays by the time of entering a link to those by the time of finishing it."""
    ends_s = np.maximum.accumulate(HORIZONS_S + link_s, axis=1)
    passed = (HORIZONS_S - ends_s[:, :-1, None]) / np.maximum(np.diff(ends_s), 1)[..., None]
    shifted_s = extra_s[:, :1] + np.einsum("th,thk->tk", np.diff(extra_s), np.clip(passed, 0, 1))
    return np.column_stack([shifted_s, np.zeros(len(extra_s))])
