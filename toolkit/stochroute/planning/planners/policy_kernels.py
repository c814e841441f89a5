"""The chance of arriving in time from each link, by successive approximations."""

from stochroute.arrays import Floats, Ints
from stochroute.compiled import kernel


@kernel
def improve_chances(
    order: Ints, first: Ints, last: Ints, mass: Floats, by_turn: Floats, by_link: Floats
) -> float:
    """One Gauss-Seidel sweep over the turns in `order`. Returns the largest gain.

    Turns lead from link `first` to link `last`, and take each number of steps with the chance
    `mass`. The other two arrays hold chances by the steps that are left on entering a link.
    """
    steps, gain = by_link.shape[1], 0.0
    for turn in order:
        own, chance, following = by_link[first[turn]], by_turn[turn], by_link[last[turn]]
        for left in range(steps):
            chance[left] = 0
        for taken in range(steps):
            share, later = mass[turn, taken], chance[taken:]
            if share > 0:
                for left in range(steps - taken):
                    later[left] += share * following[left]
        for left in range(steps):
            gain = max(gain, chance[left] - own[left])
            own[left] = max(own[left], chance[left])
    return gain
