"""The regression network of both state estimators: a multilayer perceptron in NumPy.

It has two hidden layers of rectified units, and is trained by AdamW. Its weights are plain arrays,
so a model file can hold them. Each estimator brings the gradient of its own loss, which is why a
library's fixed losses would not do.
"""

import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np
from threadpoolctl import ThreadpoolController

from stochroute.arrays import Floats
from stochroute.checks import check_array, require

Weights: TypeAlias = dict[str, Floats]
# Standardised inputs, and the function from their outputs to the gradient of the loss.
Minibatch: TypeAlias = tuple[Floats, Callable[[Floats], Floats]]

_WEIGHT_DECAY = 1.0
_WARM_UP_STEPS = 30
_thread_pools = cache(ThreadpoolController)
_limiting = threading.Lock()  # the limit is the whole process's, so two callers could leave it set


@dataclass(frozen=True, eq=False, kw_only=True)
class Ensemble:
    """Several trained perceptrons. The first axis of each weight is the member."""

    centre: Floats  # (inputs,), as is the scale
    scale: Floats
    first: Floats
    first_bias: Floats  # (members, 1, hidden); format 1 detector models have a row per station
    second: Floats
    last: Floats
    shortcut: Floats | None = None  # from inputs to outputs; only in format 1 detector models

    def __post_init__(self) -> None:
        members, inputs, hidden = np.shape(self.first)
        require(members, "the state estimator needs weights")
        check_array(self, "centre", (inputs,))
        check_array(self, "scale", (inputs,), 1e-6)
        check_array(self, "first", (members, inputs, hidden))
        check_array(self, "second", (members, hidden, hidden))
        check_array(self, "first_bias", (members, np.shape(self.first_bias)[1], hidden))
        check_array(self, "last", (members, hidden, np.shape(self.last)[-1]))

    def outputs(self, features: Floats, *, most_sd: float = np.inf) -> Floats:
        """Each member's outputs as (members, rows, outputs), for features (rows, inputs)."""
        inputs = standardise(features, self.centre, self.scale, most_sd)
        # BLAS's threads spin for a while after each product. With an estimate every few steps of a
        # simulation they never rest, and double its processor time for no gain.
        with _limiting, _thread_pools().limit(limits=1, user_api="blas"):
            outputs = forward(vars(self), inputs)[0]
            return outputs if self.shortcut is None else outputs + inputs @ self.shortcut


def standardise(features: Floats, centre: Floats, scale: Floats, most_sd: float) -> Floats:
    """Standard scores, cut off at `most_sd`. A missing feature gets zero."""
    return np.clip(np.nan_to_num((features - centre) / scale), -most_sd, most_sd)


def initial_weights(
    random: np.random.Generator, inputs: int, hidden: int, outputs: int, *, members: int = 1
) -> Weights:
    """Weights whose outputs are zero, so that training starts from the uncorrected estimate."""
    weights = {
        "first": random.normal(0, inputs**-0.5, (members, inputs, hidden)),
        "first_bias": np.zeros((members, 1, hidden)),
        "second": random.normal(0, hidden**-0.5, (members, hidden, hidden)),
        "last": np.zeros((members, hidden, outputs)),
    }
    return {name: array.astype(np.float32) for name, array in weights.items()}


def forward(weights: Weights, inputs: Floats) -> tuple[Floats, Floats, Floats]:
    """The outputs and both hidden layers, each as (members, rows, units)."""
    first = np.maximum(inputs @ weights["first"] + weights["first_bias"], 0)
    second = np.maximum(first @ weights["second"], 0)
    return second @ weights["last"], first, second


def gradients(weights: Weights, batch: Minibatch) -> Weights:
    """The gradient of the batch's loss for each weight, by backpropagation."""
    inputs, loss_gradient = batch
    outputs, first, second = forward(weights, inputs)
    by_output = loss_gradient(outputs)
    by_second = (by_output @ weights["last"].mT) * (second > 0)
    by_first = (by_second @ weights["second"].mT) * (first > 0)
    return {
        "first": inputs.mT @ by_first,
        "first_bias": by_first.sum(axis=1, keepdims=True),
        "second": first.mT @ by_second,
        "last": second.mT @ by_output,
    }


def train(weights: Weights, batches: Iterable[Minibatch], *, steps: int, top_rate: float) -> None:
    """Change `weights` in place, with a learning rate that warms up and then falls to zero."""
    moments = {name: np.zeros((2, *w.shape), np.float32) for name, w in weights.items()}
    for step, batch in enumerate(batches, start=1):
        rate = top_rate * min(step / _WARM_UP_STEPS, 1) * (1 - (step - 1) / steps)
        unbiased_rate = rate * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        for name, gradient in gradients(weights, batch).items():
            mean, square = moments[name]
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            weights[name] *= 1 - rate * _WEIGHT_DECAY
            weights[name] -= unbiased_rate * mean / (np.sqrt(square) + 1e-12)
