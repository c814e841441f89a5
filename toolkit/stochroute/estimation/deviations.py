"""The linear algebra of deviations that fitting and state estimation share."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from stochroute.arrays import Floats, Ints
from stochroute.traffic.model import Model

# The variance, in z, of a full reading's own error. Most scatter belongs to the quick component.
READING_NOISE = 0.03

AnyMatrix: TypeAlias = sparse.csr_array


class NeighbourWeights(NamedTuple):
    """Matrices that average over the links after, and before, each link, by turning shares."""

    after: AnyMatrix
    before: AnyMatrix


def neighbour_weights(model: Model, links: Ints | None = None) -> NeighbourWeights:
    """The weights that the sampler uses. With `links`, only their rows and columns."""
    network, share = model.network, model.flow.share.astype(float)
    size = network.n_links

    def averaging(own: Ints, other: Ints) -> AnyMatrix:
        weight = share / np.maximum(np.bincount(own, share, size), 1e-9)[own]
        matrix = sparse.csr_array((weight, (own, other)), shape=(size, size))
        return matrix if links is None else matrix[links][:, links]

    source, target = network.turn_from, network.turn_to
    return NeighbourWeights(averaging(source, target), averaging(target, source))


def frame_matrix(
    keep: Floats, downstream: Floats, upstream: Floats, weights: NeighbourWeights
) -> AnyMatrix:
    """The transition matrix of one AR(1) component, over one frame."""
    after, before = weights
    diagonal = sparse.diags_array
    return (diagonal(keep) + diagonal(downstream) @ after + diagonal(upstream) @ before).tocsr()


def filter_links(
    deviation: Floats, weight: Floats, variance: Floats, decay: Floats
) -> tuple[Floats, Floats]:
    """A Kalman filter on each link by itself, which splits its deviation into components.

    Parameters
    ----------
    deviation, weight
        (times, ..., links); the weight is zero where there is no reading.
    variance, decay
        (components, links); the stationary variance, and the share that outlasts one interval.

    Returns
    -------
    The means after each reading, as (times, components, ..., links), and the covariance after the
    last, as (components, components, ..., links).
    """
    components = len(variance)
    shape = (components, *[1] * (deviation.ndim - 2), -1)
    variance, decay = variance.reshape(shape), decay.reshape(shape)
    stationary = np.eye(components).reshape(components, *shape) * variance
    mean, covariance = np.zeros((components, *deviation.shape[1:])), stationary
    both = decay * decay[:, None]
    means = np.empty((len(deviation), *mean.shape), np.float32)
    for time, (seen, precision) in enumerate(zip(np.nan_to_num(deviation), weight, strict=True)):
        mean, covariance = mean * decay, stationary + both * (covariance - stationary)
        with_sum = covariance.sum(axis=0)
        gain = with_sum * precision / (with_sum.sum(axis=0) * precision + READING_NOISE)
        mean = mean + gain * (seen - mean.sum(axis=0))
        covariance = covariance - gain * with_sum[:, None]
        means[time] = mean
    return means, covariance


def shared_noise(
    random: np.random.Generator, zone: Ints, zone_share: float, network_share: float, samples: int
) -> Floats:
    """Unit noise as (links, samples), mixed as the sampler mixes it."""
    own = random.standard_normal((len(zone), samples))
    by_zone = random.standard_normal((zone.max() + 1, samples))[zone]
    return (
        own * max(1 - zone_share - network_share, 0) ** 0.5
        + by_zone * zone_share**0.5
        + random.standard_normal(samples) * network_share**0.5
    )
