"""What a network can carry: the storage of its links and the capacity of its turns."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from stochroute.arrays import Floats, Ints, row_owners, row_starts
from stochroute.checks import check_array, require
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.right_of_way import NO_SIGNAL, RightOfWay, assume_right_of_way

SATURATION_S = 2.0  # between the cars of one lane as a queue leaves: 1,800 an hour
SPACING_M = 7.0  # of standing cars
ENOUGH_QUEUED = 30  # cars, for a turn's capacity to rest on its own queues

_MOTORWAY_FACTOR = 0.85
# Of the saturation headway: what a right angle and giving way add to it, and the gaps that a car
# needs in the traffic with priority.
_TURNING, _GIVING_WAY = 0.1, 0.25
_GAP, _GAP_AT_A_SIGNAL = 2.3, 1.9
_EXTENSION = 1.5
_RUNNING_FACTOR = 1.05  # on the time at the speed limit
_CROSSING_S = 1.0  # through a junction, and again for a right angle and for giving way
_U_TURN_S = 8.0
_LEAST_SHARE = 0.02  # of its time that a turn may go: some cars always get out


@dataclass(frozen=True, kw_only=True)
class Driving:
    """How drivers behave in queues, alike on all roads. Headways are in saturation headways."""

    wave_mps: float = 7.0  # at which a gap travels back through a queue
    start_up_s: float = 0.5  # lost by the first car at a green light
    restart_s: float = 2.5  # lost in speeding up from a stop
    merge_headway: float = 0.75  # between cars that enter one lane
    entry_headway: float = 1.0  # between cars that start their trips in one lane
    long_vehicles: float = 1.0  # the part of a vehicle's extra length that costs capacity
    sorting_m: float = 100.0  # this far before a turn, cars are in a lane that leads to it
    # When its own lanes are full, a car waits in another, if that is filled to less than this.
    overflow: float = 0.6
    patience: float = 1.5  # in gaps: how long a car gives way to one that is itself held up
    past_incident: float = 0.7  # the share of their capacity that open lanes keep at an incident

    def __post_init__(self) -> None:
        require(all(0.001 <= value <= 1e4 for value in astuple(self)), "driving must be in range")


@dataclass(frozen=True, eq=False, kw_only=True)
class Supply:
    """The times and gaps from which the engine's capacities follow. docs/model.md defines them."""

    rules: RightOfWay
    driving: Driving
    running_s: Floats  # (links,); to cross with no queue
    saturation_s: Floats  # (links,); the headway in one lane
    storage: Floats  # (links,); the cars that one lane holds
    crossing_s: Floats  # (turns,); through the junction
    headway_s: Floats  # (turns,); between queued cars of one lane
    gap_s: Floats  # (turns,); since the last car with priority
    extension_s: Floats  # (phases,); for which each car holds an actuated phase
    queued: Floats  # (turns,); the cars that calibration saw leave a queue

    def __post_init__(self) -> None:
        links, turns = (len(self.running_s),), self.rules.signal.shape
        for name, shape, least in (
            *((name, links, 0.001) for name in ("running_s", "saturation_s", "storage")),
            ("headway_s", turns, 0.001),
            *((name, turns, 0) for name in ("crossing_s", "gap_s", "queued")),
            ("extension_s", self.rules.shortest_s.shape, 0),
        ):
            check_array(self, name, shape, least, 1e7, np.float64)

    def check_fits(self, network: Network) -> None:
        """Refuse the supply of another network."""
        sizes = len(self.running_s), len(self.headway_s)
        require(sizes == (network.n_links, network.n_turns), "one capacity per link and turn")
        turn = row_owners(self.rules.lane_start)
        leaves = self.rules.from_lane < network.lanes[network.turn_from[turn]]
        enters = self.rules.to_lane < network.lanes[network.turn_to[turn]]
        require((leaves & enters).all(), "turns must join lanes that exist")

    @property
    def least_gap_s(self) -> Floats:
        """Siegloch's: the gap below which no car gets through, on average."""
        return np.maximum(self.gap_s - self.headway_s / 2, 0)

    def capacity_vps(self, flow_vps: Floats) -> Floats:
        """What one lane of each turn can pass at these flows on all turns (Siegloch's formula)."""
        rules, green = self.rules, self.rules.green_share()
        # A foe's whole flow passes within its green.
        foes_vps = (flow_vps / green)[rules.foe]
        priority_vps = np.bincount(row_owners(rules.foe_start), foes_vps, len(flow_vps))
        in_gaps = np.exp(-priority_vps * self.least_gap_s)
        return np.maximum(green * in_gaps, _LEAST_SHARE) / self.headway_s

    def saturation(self, network: Network, flow_vps: Floats) -> Floats:
        """Flow over capacity in each link's busiest lane, from the flow on each turn."""
        turn, first_lane = row_owners(self.rules.lane_start), row_starts(network.lanes)
        needed = flow_vps / self.capacity_vps(flow_vps) / np.diff(self.rules.lane_start)
        lane = first_lane[network.turn_from[turn]] + self.rules.from_lane
        return np.maximum.reduceat(np.bincount(lane, needed[turn], first_lane[-1]), first_lane[:-1])

    def with_room_to_flow(self, network: Network) -> "Supply":
        """With at least the storage that a saturated lane needs, which a very short one lacks.

        A car holds its place from the junction before the link until its gap has travelled back.
        """
        crossing_s = np.zeros(network.n_links)
        np.maximum.at(crossing_s, network.turn_to, np.minimum(self.crossing_s, _U_TURN_S / 2))
        held_s = self.running_s + crossing_s + self.driving.restart_s
        held_s += network.length_m / self.driving.wave_mps
        return replace(self, storage=np.maximum(self.storage, held_s / self.saturation_s))

    def quickened(self, network: Network, factor: Floats) -> "Supply":
        """With each link's headways and gaps divided by its `factor`."""
        at_turn = factor[network.turn_from]
        return replace(
            self,
            saturation_s=self.saturation_s / factor,
            storage=self.storage * factor,
            headway_s=self.headway_s / at_turn,
            gap_s=self.gap_s / at_turn,
        )


def assume_supply(
    network: Network, rules: RightOfWay | None = None, saturation_s: float = SATURATION_S
) -> Supply:
    """Textbook capacities from lanes, signals and priority, which by default the map suggests."""
    rules = rules or assume_right_of_way(network)
    scale, signalled = saturation_s / SATURATION_S, rules.signal != NO_SIGNAL
    driving = Driving(start_up_s=Driving.start_up_s * scale, restart_s=Driving.restart_s * scale)
    lane_s = saturation_s * np.where(network.road_class <= RoadClass.TRUNK, _MOTORWAY_FACTOR, 1)
    at_junction = _has_choice(network)
    angle_deg = np.abs(network.turn_angle_deg)
    turning = np.clip((angle_deg - 20) / 70, 0, 1.5) * at_junction
    minor = network.turn_yields & ~signalled
    supply = Supply(
        rules=rules,
        driving=driving,
        running_s=np.maximum(_RUNNING_FACTOR * network.length_m / network.free_speed_mps, 0.01),
        saturation_s=lane_s,
        storage=np.maximum(network.length_m / SPACING_M, 0.01),
        crossing_s=_CROSSING_S * (at_junction + turning + minor) + _U_TURN_S * (angle_deg > 160),
        headway_s=lane_s[network.turn_from] * (1 + _TURNING * turning + _GIVING_WAY * minor),
        gap_s=saturation_s * np.where(signalled, _GAP_AT_A_SIGNAL, _GAP),
        extension_s=np.full(len(rules.shortest_s), _EXTENSION * saturation_s),
        queued=np.zeros(network.n_turns),
    )
    return supply.with_room_to_flow(network)


def _has_choice(network: Network) -> Ints:
    """1 for the turns at which streets meet or part, and 0 where a road only goes on."""
    parting = np.diff(network.turn_start)[network.turn_from] > 1
    return (parting | (np.diff(network.incoming[0])[network.turn_to] > 1)).astype(int)
