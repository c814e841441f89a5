"""Each turn's lanes, green share and traffic with priority, read from the running simulation."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochroute.arrays import Floats
from stochroute.microsim.observe.lanes import Lanes
from stochroute.microsim.observe.signals import MAY_GO, running_program, turn_heads
from stochroute.microsim.process.session import Sumo
from stochroute.networks.network import Network
from stochroute.planning.fleet.capacity import RightOfWay


class _Greens(NamedTuple):
    """Each phase's share of the cycle; 0 for the phases that do not apply."""

    any: Floats
    yielding: Floats
    cycle_s: float


class _Connection(NamedTuple):
    turn: int
    source: str  # lanes
    target: str
    via: str


def read_right_of_way(sumo: Sumo, network: Network, lanes: Lanes) -> RightOfWay:
    """An actuated signal counts with its program's stated durations."""
    greens, counts = _greens(sumo, network, lanes), np.diff(lanes.turn_start)
    green_share, cycle_s = np.ones(network.n_turns), np.zeros(network.n_turns)
    cycle_s[list(greens)] = [own.cycle_s for own in greens.values()]
    green_share[list(greens)] = [own.any.sum() for own in greens.values()]
    spread = np.repeat(1 / counts, counts), lanes.turn_lane, lanes.turn_start
    on_lanes = sparse.csr_array(spread, shape=(network.n_turns, len(lanes.link)))
    priority = sparse.dok_array((network.n_turns, network.n_turns))
    for turn, foe in _priority_pairs(sumo, network, lanes):
        own, other = greens.get(turn), greens.get(foe)
        if own is None or other is None or len(own.any) != len(other.any):
            priority[turn, foe] = 1
        elif together := np.minimum(own.yielding, other.any).sum():
            # The foe's whole flow passes within its green.
            priority[turn, foe] = together / own.any.sum() / other.any.sum()
    return RightOfWay(
        lanes=counts,
        green_share=green_share,
        cycle_s=cycle_s,
        sharing=sparse.csr_array(on_lanes @ on_lanes.T),
        priority=priority.tocsr(),
    )


def _greens(sumo: Sumo, network: Network, lanes: Lanes) -> dict[int, _Greens]:
    greens = {}
    for signal in sumo.trafficlight.getIDList():
        logic = running_program(sumo, signal)
        durations_s = np.array([phase.duration for phase in logic.phases] if logic else [])
        if logic is None or durations_s.sum() <= 0:
            continue
        for turn, heads in turn_heads(sumo, signal, network, lanes).items():
            shown = [{phase.state[head] for head in heads} for phase in logic.phases]
            go = durations_s / durations_s.sum() * [not s.isdisjoint(MAY_GO) for s in shown]
            if go.any():  # a railway signal's program says nothing
                greens[turn] = _Greens(
                    go, go * [s.isdisjoint("GO") for s in shown], durations_s.sum()
                )
    return greens


def _priority_pairs(sumo: Sumo, network: Network, lanes: Lanes) -> set[tuple[int, int]]:
    """Each turn with each turn that it gives way to."""
    leaving = defaultdict(list)
    for source, lane in lanes.index.items():
        for target, _, _, _, via, *_ in sumo.lane.getLinks(source):
            if target in lanes.index:
                ends = lanes.link[[lane, lanes.index[target]]].tolist()
                if (turn := network.turn_between(*ends)) is not None:
                    leaving[source].append(_Connection(turn, source, target, via))
    pairs = set()
    for own in (connection for listed in leaving.values() for connection in listed):
        crossed = _crossed(sumo, own.via)
        pairs |= {
            (own.turn, other.turn)
            for lane in sumo.lane.getFoes(own.source, own.target)
            for other in leaving.get(lane, ())
            if not own.via or other.via in crossed or other.target == own.target
            if network.turn_from[other.turn] != network.turn_from[own.turn]
        }
    return pairs


def _crossed(sumo: Sumo, via: str) -> set[str]:
    """The lanes inside a junction that conflict with a way through it, which may have two parts."""
    crossed: set[str] = set()
    while via:
        crossed.update(sumo.lane.getInternalFoes(via))
        via = next((link[4] for link in sumo.lane.getLinks(via)), "")
    return crossed
