"""Single cars' times from the end of one link to the end of the next."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Recording


@dataclass(frozen=True, eq=False, kw_only=True)
class Passes:
    """One entry for each link that a car drove from end to end, junction before it included."""

    run: Ints
    link: Ints
    turn_in: Ints
    turn_out: Ints
    start_s: Floats
    end_s: Floats

    def __len__(self) -> int:
        return len(self.link)

    def where(self, chosen: Bools) -> "Passes":
        """Some of these passes."""
        return Passes(**{field.name: getattr(self, field.name)[chosen] for field in fields(self)})


def collect_passes(network: Network, recordings: Sequence[Recording]) -> Passes:
    """The passes of all undisturbed journeys."""
    pair = network.turn_from.astype(np.int64) * network.n_links + network.turn_to
    order = np.argsort(pair)
    columns = [np.zeros((6, 0))]
    for run, recording in enumerate(recordings):
        if (journeys := recording.journeys) is None or not network.n_turns:
            continue
        link, counts = journeys.link.astype(np.int64), np.diff(journeys.start)
        wanted = link[:-1] * network.n_links + link[1:]
        turn = order[np.minimum(np.searchsorted(pair, wanted, sorter=order), len(pair) - 1)]
        journey = np.repeat(np.arange(len(counts)), counts)
        legal = (pair[turn] == wanted) & (journey[:-1] == journey[1:])
        at = 1 + np.flatnonzero(legal[:-1] & legal[1:] & ~journeys.disturbed[journey[1:-1]])
        exit_s = journeys.exit_s
        columns.append(
            np.array([0 * at + run, link[at], turn[at - 1], turn[at], exit_s[at - 1], exit_s[at]])
        )
    *indices, start_s, end_s = np.hstack(columns)
    run_of, link, turn_in, turn_out = np.array(indices, np.int64)
    return Passes(
        run=run_of, link=link, turn_in=turn_in, turn_out=turn_out, start_s=start_s, end_s=end_s
    )


def group_means(
    group: Ints, values: Floats, size: int, prior: Floats | float, weight: float
) -> Floats:
    """The mean in each group, with `weight` further values at `prior`."""
    return (np.bincount(group, values, size) + weight * prior) / (
        np.bincount(group, minlength=size) + weight
    )
