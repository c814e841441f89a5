"""How the lanes of a running simulation map onto a network's links and turns."""

from dataclasses import dataclass

import numpy as np

from stochroute.arrays import Ints, row_starts
from stochroute.errors import InputError
from stochroute.microsim.process import Sumo
from stochroute.networks.network import Network


@dataclass(frozen=True, eq=False, kw_only=True)
class SumoLanes:
    """The lanes open to cars, link after link."""

    index: dict[str, int]  # by SUMO's lane id
    link: Ints
    number: Ints  # SUMO's index within the edge, from the right
    link_start: Ints
    turn_start: Ints  # turn `t` can be taken from the lanes `turn_lane[start[t] : start[t + 1]]`
    turn_lane: Ints

    def of_link(self, link: int) -> Ints:
        """SUMO's numbers of a link's lanes."""
        return self.number[self.link_start[link] : self.link_start[link + 1]]

    def of_turn(self, turn: int) -> Ints:
        """SUMO's numbers of the lanes from which a turn can be taken."""
        return self.number[self.turn_lane[self.turn_start[turn] : self.turn_start[turn + 1]]]


def edge_of(lane_id: str) -> str:
    """The id of a lane's edge."""
    return lane_id.rpartition("_")[0]


def read_lanes(sumo: Sumo, network: Network) -> SumoLanes:
    """Ask the simulation for its lanes. Refuses a network that is not the simulation's."""
    edges = set(sumo.edge.getIDList())
    open_lanes = {
        lane for lane in sumo.lane.getIDList() if "passenger" not in sumo.lane.getDisallowed(lane)
    }
    index: dict[str, int] = {}
    places: list[tuple[int, int]] = []
    turn_lanes: list[set[int]] = [set() for _ in range(network.n_turns)]
    for link, edge in enumerate(network.link_ids):
        count = sumo.edge.getLaneNumber(edge) if edge in edges else 0
        numbers = [number for number in range(count) if f"{edge}_{number}" in open_lanes]
        if not numbers:
            raise InputError(
                f"The link {edge!r} of {network.name!r} is not a road for cars in this SUMO "
                "scenario. Use a model that was made from the scenario's own network."
            )
        turns = range(network.turn_start[link], network.turn_start[link + 1])
        turn_into = {network.link_ids[network.turn_to[turn]]: turn for turn in turns}
        first = len(places)
        for number in numbers:
            lane = index[f"{edge}_{number}"] = len(places)
            places.append((link, number))
            for target, _, _, _, via, *_ in sumo.lane.getLinks(f"{edge}_{number}"):
                if edge_of(target) in turn_into and {target, via or target} <= open_lanes:
                    turn_lanes[turn_into[edge_of(target)]].add(lane)
        for turn in turns:
            turn_lanes[turn] = turn_lanes[turn] or set(range(first, len(places)))
    link_of_lane, number_of_lane = np.array(places).T
    return SumoLanes(
        index=index,
        link=link_of_lane,
        number=number_of_lane,
        link_start=row_starts(np.bincount(link_of_lane)),
        turn_start=row_starts(np.array([len(lanes) for lanes in turn_lanes], dtype=int)),
        turn_lane=np.array([lane for lanes in turn_lanes for lane in sorted(lanes)], dtype=int),
    )
