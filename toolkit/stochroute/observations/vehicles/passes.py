"""Single cars' times from the end of one link to the end of the next."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.networks.network import Network
from stochroute.networks.turns import turns_between
from stochroute.observations.vehicles.recording import Recording


@dataclass(frozen=True, eq=False)
class Passes:
    """One entry for each link that a car drove from end to end, junction before it included."""

    run: Ints  # which of the recordings it is from
    link: Ints
    turn_in: Ints  # the turn onto the link
    turn_out: Ints  # the turn by which the car left it
    start_s: Floats  # when the car left the link before
    end_s: Floats  # when it left this link

    def __len__(self) -> int:
        return len(self.link)

    def where(self, chosen: Bools) -> "Passes":
        """Some of these passes."""
        return Passes(**{field.name: getattr(self, field.name)[chosen] for field in fields(self)})


def collect_passes(network: Network, recordings: Sequence[Recording]) -> Passes:
    """The passes of all undisturbed journeys. A journey's first and last links make none."""
    indices, times_s = [np.zeros((4, 0), np.int64)], [np.zeros((2, 0))]
    for run, recording in enumerate(recordings):
        if (journeys := recording.journeys) is None or not network.n_turns:
            continue
        link, counts = journeys.link, np.diff(journeys.start)
        journey = np.repeat(np.arange(len(counts)), counts)
        turn = turns_between(network, link[:-1], link[1:])
        driven = (turn >= 0) & (journey[:-1] == journey[1:])
        at = 1 + np.flatnonzero(driven[:-1] & driven[1:] & ~journeys.disturbed[journey[1:-1]])
        indices.append(np.array([np.full(len(at), run), link[at], turn[at - 1], turn[at]]))
        times_s.append(journeys.exit_s[np.array([at - 1, at])])
    return Passes(*np.hstack(indices), *np.hstack(times_s))


def turn_index(network: Network) -> dict[tuple[int, int], int]:
    """Each turn by its two links. For many short routes it is quicker than `turns_between`."""
    pairs = zip(network.turn_from.tolist(), network.turn_to.tolist(), strict=True)
    return {pair: turn for turn, pair in enumerate(pairs)}
