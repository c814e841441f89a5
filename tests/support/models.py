"""Tiny hand-made traffic models, whose trip times can be worked out on paper."""

import numpy as np

from stochroute.networks.points import locate
from stochroute.planning.day_world import CarTrip, DayWorld, SampledDay
from stochroute.planning.driving import judge
from stochroute.planning.future import Outlook
from stochroute.planning.trip import Trip
from stochroute.traffic.model import Model, even_shares
from stochroute.traffic.parameters import Deviations, Diagrams, Flow, Incidents, Turns
from stochroute.traffic.sampling.futures import SteppedFutures
from stochroute.traffic.sampling.sampler import Region
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay

ALL_DAY_S = 200_000.0


def by_link(network, values):
    """An array from {link_id: value}, with zeros elsewhere."""
    return np.array([(values or {}).get(name, 0.0) for name in network.link_ids])


def steady_model(network, *, obstacle_s=None, turns=None, step_s=5.0):
    """Every link keeps its free speed, unless a state puts an obstacle on it.

    An obstacle adds `obstacle_s[link_id]` seconds to its link, and outlasts any trip.
    """
    size, speed = network.n_links, network.free_speed_mps
    return Model(
        network=network,
        flow=Flow(step_s=step_s, share=even_shares(network), top_speed_mps=speed),
        diagrams=Diagrams(
            row=np.zeros(size, int),
            scale=speed,
            density=np.array([[0, 0.14]]),
            speed_mps=np.ones((1, 2)),
            noise_mps=np.zeros((1, 1)),
        ),
        usual=UsualDay.constant(np.zeros(size), speed),
        deviations=Deviations.none(size),
        incidents=Incidents(
            rate_per_s=np.zeros(size), delay_s=by_link(network, obstacle_s), duration_s=ALL_DAY_S
        ),
        turns=turns or Turns(delay_s=network.turn_delay_s),
    )


def doubtful_state(model, chances=None):
    """Midnight, with this chance of an obstacle on each link. Which have one shows a step later."""
    return TrafficState(time_s=0.0, incident_chance=by_link(model.network, chances))


def ends(model, origin, destination):
    """The positions of two nodes."""
    return (
        locate(model.network, f"node:{origin}", "origin"),
        locate(model.network, f"node:{destination}", "destination"),
    )


def trip_on(model, state, origin, destination, *, seed=0):
    """A trip between two nodes that leaves at the state's time."""
    return Trip(Outlook(model, state, seed), *ends(model, origin, destination), state.time_s)


class OneCar(DayWorld):
    """One car in one sample of some futures, which leaves at their start."""

    def __init__(self, truth, sample, origins, destinations, deadline_s=np.inf):
        self.day = SampledDay(truth.region.model, truth, sample)
        self.trip = CarTrip("car", truth.state.time_s, origins, destinations, deadline_s)
        super().__init__(self.day, [self.trip])

    @property
    def route(self):
        return self.routes["car"]

    @property
    def duration_s(self):
        return self.drives["car"].arrived_s - self.trip.depart_s

    def omniscient(self):
        return self.day.omniscient(self.trip.query)


def worlds(model, state, origin, destination, *, count, seed=987, deadline_s=np.inf):
    """One fresh world for each of `count` trajectories; the same ones for the same seed."""
    truth = SteppedFutures(Region(model), state, samples=count, seed=seed)
    return [OneCar(truth, n, *ends(model, origin, destination), deadline_s) for n in range(count)]


def driven_s(model, planner, some_worlds):
    """The time that `planner` takes in each world."""
    for seed, world in enumerate(some_worlds):
        judge(world, model, planner, seed=seed)
    return np.array([world.duration_s for world in some_worlds])


def names(model, route):
    """A route's link ids, joined by spaces."""
    return " ".join(model.network.link_ids[link] for link in route)
