"""A small neural network in NumPy: two hidden layers, a linear shortcut and a bias per station.

Its weights are plain arrays, so a model file can hold them. With a leading axis on each, they are
an ensemble, which `forward` runs at once.
"""

from typing import TypeAlias

import numpy as np

from stochroute.arrays import Floats

Weights: TypeAlias = dict[str, Floats]

HIDDEN = 48
_DECAY = 1.0


def initial_weights(
    random: np.random.Generator, inputs: int, stations: int, outputs: int
) -> Weights:
    """Weights whose output is zero, so that training starts from the plain estimate."""
    weights = {
        "first": random.normal(0, inputs**-0.5, (inputs, HIDDEN)),
        "station": np.zeros((stations, HIDDEN)),
        "second": random.normal(0, HIDDEN**-0.5, (HIDDEN, HIDDEN)),
        "last": np.zeros((HIDDEN, outputs)),
        "shortcut": np.zeros((inputs, outputs)),
    }
    return {name: array.astype(np.float32) for name, array in weights.items()}


def forward(weights: Weights, features: Floats) -> tuple[Floats, Floats, Floats]:
    """The outputs and both hidden layers, for features of shape (..., stations, inputs)."""
    first = np.maximum(features @ weights["first"] + weights["station"], 0)
    second = np.maximum(first @ weights["second"], 0)
    return second @ weights["last"] + features @ weights["shortcut"], first, second


def gradients(
    weights: Weights, features: Floats, first: Floats, second: Floats, by_output: Floats
) -> Weights:
    """The gradient for each weight, from that for the outputs (times, stations, outputs)."""

    def outer(inputs: Floats, errors: Floats) -> Floats:
        return inputs.reshape(-1, inputs.shape[-1]).T @ errors.reshape(-1, errors.shape[-1])

    by_second = (by_output @ weights["last"].T) * (second > 0)
    by_first = (by_second @ weights["second"].T) * (first > 0)
    return {
        "first": outer(features, by_first),
        "station": by_first.sum(axis=0),
        "second": outer(first, by_second),
        "last": outer(second, by_output),
        "shortcut": outer(features, by_output),
    }


class Adam:
    """Adam with weight decay. It changes `weights` in place."""

    def __init__(self, weights: Weights) -> None:
        self._weights, self._steps = weights, 0
        self._moments = {name: np.zeros((2, *w.shape), np.float32) for name, w in weights.items()}

    def step(self, by_weight: Weights, rate: float) -> None:
        """Move against the gradient."""
        self._steps += 1
        size = rate * (1 - 0.99**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        for name, gradient in by_weight.items():
            mean, square = self._moments[name]
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            self._weights[name] *= 1 - rate * _DECAY
            self._weights[name] -= size * mean / (np.sqrt(square) + 1e-12)
