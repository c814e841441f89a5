"""The engine's queues at steady flows, in closed form, with what one more car does to the others.

A loading is too noisy to show the effect of one car, which is what a fleet must weigh.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammainc, gammaln

from stochroute.arrays import Floats, row_entries, row_owners, row_starts
from stochroute.networks.network import Network
from stochroute.networks.right_of_way import NO_SIGNAL, RightOfWay
from stochroute.networks.supply import SPACING_M, Supply

_MOST_PRIORITY_VPS = 0.5  # beyond this, cars still get out as a signal changes or a queue stops
_MOST_USUAL_LOAD = 0.95
_MOST_BLOCKED = 0.8
_MOST_IMPEDED = 0.9
_MOVING_S = 2.0  # of the time lost at a turn, spent driving through it
_PERIOD_S = 300.0  # over which an overload builds its queue
_STANDING_S = 30.0  # each such span of unexplained waiting counts a queue's cost once more
_MOST_LASTING = 8.0
_TRIED_VPS = 0.01  # a turn with less traffic than this is largely untried
_UNTRIED_S = 3.0  # added to such a turn's cost
_UNTRIED_WAIT_S = 20.0  # and to the time for which its cars may block those behind


class QueueForecast(NamedTuple):
    """Each turn's queue, as (turns, times)."""

    load: Floats  # the flow of its lanes over their capacity
    delay_s: Floats  # that a car meets
    imposed_s: Floats  # that one more car adds to all others together


class SteadyQueues:
    """Queues at any flows, including flows that a street has never carried.

    A lane serves its saturation flow while its signal is green, there is a gap in the traffic with
    priority, and the next link has room. So a few cars that wait on a very short link can halve
    the capacity of the road behind it.
    """

    def __init__(
        self, network: Network, supply: Supply, share: Floats, usual_vps: Floats, lost_s: Floats
    ) -> None:
        """`usual_vps` is (turns, times): a lane can serve at least what it is known to carry.

        `share` and `lost_s` are each turn's usual share, and the time usually lost before it.
        """
        rules = supply.rules
        green_share, cycle_s = rules.green_share(), rules.cycle_s()
        self._lanes = np.diff(rules.lane_start)[:, None]
        self._sharing, self._priority = _sharing(network, rules), _priority(rules)
        self._free_vps = (green_share / supply.headway_s)[:, None]
        self._gap_s = supply.least_gap_s[:, None]
        # Signals bunch the cars that they release, which halves the random part of a queue.
        self._randomness = np.where(cycle_s > 0, 0.5, 1.0)[:, None]
        self._room = (network.length_m[network.turn_from] / SPACING_M)[:, None]  # cars in one lane
        # Where few cars have driven, the fitted delay is a guess, and a search finds the luckiest.
        untried = np.exp(-usual_vps.max(axis=1) / _TRIED_VPS)
        self._red_s = red_s = (1 - green_share) ** 2 * cycle_s / 2
        self.untried_penalty_s = (untried * (np.maximum(red_s - lost_s, 0) + _UNTRIED_S))[:, None]
        self._wait_s = np.maximum(lost_s - _MOVING_S, 0)[:, None] + self.untried_penalty_s
        self._wait_s += _UNTRIED_WAIT_S * untried[:, None]
        self._blocking = _blocking(network, share, self._room[:, 0])
        # A car that itself gives way keeps its priority while it waits, often inside the junction.
        yields = (np.diff(rules.foe_start) > 0) & (cycle_s == 0)
        self._impeding = sparse.csr_array(
            self._priority @ sparse.diags_array(self._wait_s[:, 0] * yields)
        )
        forth = self._priority, self._blocking, self._impeding
        self._back = [sparse.csr_array(matrix.T) for matrix in forth]
        self._proven = np.ones_like(self._free_vps)
        busiest = self.queues(usual_vps).load.max(axis=1, keepdims=True)
        self._proven = np.maximum(busiest / _MOST_USUAL_LOAD, 1)

    def lasting(self, lost_s: Floats, queues: QueueForecast) -> Floats:
        """How many times longer each queue will last than its load explains.

        A saturated lane's flow is only what gets through. The demand beyond it shows in the time
        that cars lose, and one more car in such a queue delays everyone until it has cleared.
        """
        unexplained_s = np.maximum(lost_s - self._red_s[:, None] - queues.delay_s, 0)
        return np.minimum(1 + unexplained_s / _STANDING_S, _MOST_LASTING)

    def queues(self, flow_vps: Floats, lasting: Floats | float = 1.0) -> QueueForecast:
        """Akçelik's time-dependent delay, for flows of shape (turns, times)."""
        room = self._room
        waiting = np.maximum(self._sharing @ (flow_vps * self._wait_s), 1e-9)  # in each lane
        # The number that wait is Poisson, and the link is full when that exceeds its room.
        blocked = np.minimum(self._blocking @ gammainc(room + 1, waiting), _MOST_BLOCKED)
        priority_vps = np.minimum(self._priority @ flow_vps, _MOST_PRIORITY_VPS)
        clear = _MOST_IMPEDED * np.exp(-(self._impeding @ flow_vps))  # no such car is waiting
        unimpeded = 1 - _MOST_IMPEDED + clear
        lane_vps = self._free_vps * np.exp(-self._gap_s * priority_vps) * (1 - blocked) * unimpeded
        load = self._sharing @ (flow_vps / lane_vps) / self._proven
        bend = 8 * self._randomness / (lane_vps * self._proven * self._lanes * _PERIOD_S)
        root = np.sqrt((load - 1) ** 2 + bend * load)
        delay_s = _PERIOD_S / 4 * (load - 1 + root)

        # The derivative of all cars' delay, back through the same steps. `sharing` is symmetric.
        slope_s = lasting * _PERIOD_S / 4 * (1 + (load - 1 + bend / 2) / root)
        in_lane_s = self._sharing @ (flow_vps * slope_s / self._proven) / lane_vps
        slowed = in_lane_s * flow_vps  # the cost of losing all of a turn's capacity, at that rate
        yielding_s = self._back[0] @ (self._gap_s * slowed * (priority_vps < _MOST_PRIORITY_VPS))
        yielding_s += self._back[2] @ (slowed * clear / unimpeded)
        filling = np.exp(room * np.log(waiting) - waiting - gammaln(room + 1))
        spilling = self._sharing @ (filling * (self._back[1] @ (slowed / (1 - blocked))))
        return QueueForecast(load, delay_s, in_lane_s + yielding_s + self._wait_s * spilling)


def _sharing(network: Network, rules: RightOfWay) -> sparse.csr_array:
    """(turns, turns); how much of the column's flow is in each lane of the row."""
    turn, first_lane = row_owners(rules.lane_start), row_starts(network.lanes)
    lane = first_lane[network.turn_from[turn]] + rules.from_lane
    spread = 1 / np.diff(rules.lane_start)[turn], (turn, lane)
    on_lanes = sparse.csr_array(spread, shape=(network.n_turns, first_lane[-1]))
    return sparse.csr_array(on_lanes @ on_lanes.T)


def _priority(rules: RightOfWay) -> sparse.csr_array:
    """(turns, turns); how much of the column's flow the row gives way to, while it may go."""
    # A foe's whole flow passes within its green.
    shared = rules.signal[row_owners(rules.foe_start)] != NO_SIGNAL
    weight = np.where(shared, 1 / rules.green_share()[rules.foe], 1)
    return sparse.csr_array(
        (weight, rules.foe, rules.foe_start), (len(rules.signal),) * 2, copy=True
    )


def _blocking(network: Network, share: Floats, room: Floats) -> sparse.csr_array:
    """(turns, turns); how much of the row's traffic is stopped when the column's lanes are full."""
    share = share + 0.01
    share = share / np.maximum(np.bincount(network.turn_from, share), 1)[network.turn_from]
    following = row_entries(network.turn_start, network.turn_to)
    starts = row_starts(np.diff(network.turn_start)[network.turn_to])
    direct = sparse.csr_array((share[following], following, starts), shape=(len(share),) * 2)
    # A link with no room of its own passes on what blocks it.
    through = direct @ sparse.diags_array(np.exp(-room) * (room < 3))
    return sparse.csr_array(direct + through @ (direct + through @ direct))
