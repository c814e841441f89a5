"""`make_env`: the worlds that a Gymnasium environment drives in."""

from contextlib import ExitStack
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from stochroute.calibration.options import DEMAND, refuse_unused
from stochroute.clock import DurationLike, TimeLike
from stochroute.errors import InputError
from stochroute.experiments.validation.days.events import DEPARTURES_S, sample_day
from stochroute.experiments.validation.days.trips import EndsDrawer
from stochroute.experiments.validation.runs import steered_world
from stochroute.experiments.validation.study import Study, check_limit_of_trips, simulating
from stochroute.experiments.validation.trips import (
    check_deadline,
    deadline_of,
    draw_trips,
    scheduled_trip,
    with_deadlines,
)
from stochroute.experiments.validation.validate import events_in, sumo_network
from stochroute.io.files import PathLike
from stochroute.io.tables import TableLike
from stochroute.microsim.observe.probes import check_probes
from stochroute.microsim.runs import design_runs
from stochroute.microsim.scenario.background import load_background
from stochroute.networks.points import PointLike
from stochroute.planning.day_world import CarTrip, DayWorld
from stochroute.planning.driving import World
from stochroute.routing.ends import locate_ends
from stochroute.routing.events.calendar import read_calendar
from stochroute.routing.start import dated_start
from stochroute.seeds import derive_seed
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model, on_varied_days

if TYPE_CHECKING:
    from stochroute.experiments.environment import RoutingEnv, WorldMaker


def make_env(
    model: ModelLike,
    *,
    sumo: PathLike | None = None,
    origin: PointLike | None = None,
    destination: PointLike | None = None,
    depart: TimeLike | None = None,
    incidents: int = 0,
    events: TableLike | None = None,
    announce: bool = False,
    deadline: float | None = None,
    demand: float | tuple[float, float] = DEMAND,
    probes: float | None = None,
    limit: DurationLike = "1h",
) -> "RoutingEnv":
    """A Gymnasium environment in which one car makes one trip. It needs the extra `gym`.

    The options that are not listed here are those of `validate`.

    Parameters
    ----------
    model
        A `Model`, or anything that `load_model` takes.
    sumo
        The scenario's .sumocfg. Without one, each episode is a future of the model.
    origin, destination
        The ends of every trip. By default each episode draws its own, as `validate` does.
    depart
        By default the model's usual departure, or in SUMO a random time of the busy period.
    """
    if find_spec("gymnasium") is None:
        raise InputError('The environment needs Gymnasium. Run: pip install "stochroute[gym]"')
    from stochroute.experiments.environment import RoutingEnv

    if (origin is None) != (destination is None):
        raise InputError("Give both an origin and a destination, or neither.")
    check_deadline(deadline)
    check_probes(probes)
    design_runs(runs=1, seed=0, purpose="", incidents=incidents, demand=demand)
    model, limit_s = load_model(model), check_limit_of_trips(limit)
    points = None if origin is None or destination is None else (origin, destination)
    episodes = _Episodes(model, points, depart, deadline, events, incidents, announce, limit_s)
    if sumo is not None:
        return RoutingEnv(model, episodes.in_sumo(sumo, demand, probes), limit_s)
    refuse_unused("SUMO", demand=demand != DEMAND, probes=probes is not None)
    return RoutingEnv(model, episodes.in_futures(), limit_s)


@dataclass(frozen=True)
class _Episodes:
    """What the episodes of both worlds share."""

    model: Model
    points: tuple[PointLike, PointLike] | None
    depart: TimeLike | None
    deadline: float | None
    events: TableLike | None
    incidents: int
    announce: bool
    limit_s: float

    def in_sumo(
        self, config: PathLike, demand: float | tuple[float, float], probes: float | None
    ) -> "WorldMaker":
        """Each episode is a run of the scenario, with its own seed and share of the demand."""
        model = on_varied_days(self.model)
        sumo_network(model.network)
        background = load_background(config)
        events = events_in(model, background, self.events)
        fixed = scheduled_trip(background, model.network, self.points, self.depart)

        def make_world(seed: int, stack: ExitStack) -> World:
            study = Study(
                model=model,
                background=background,
                seed=seed,
                limit_s=self.limit_s,
                incidents=self.incidents,
                events=events,
                announce=self.announce,
                demand=float(np.random.default_rng(seed).uniform(*np.broadcast_to(demand, 2))),
                probes=probes,
            )
            (run,) = study.design(1, "environment")
            trips = [fixed(*draw_trips(background, model.network, [run], 1)[0])]
            trips = with_deadlines(model, trips, self.deadline) if self.deadline else trips
            running, _ = stack.enter_context(simulating(study, background, run))
            probes_seed = derive_seed(seed, "probes")
            return steered_world(study, running, trips, seed=probes_seed, online=True)

        return make_world

    def in_futures(self) -> "WorldMaker":
        """Each episode is a future of the model."""
        model = self.model
        calendar = read_calendar(model, self.events)
        start, _ = dated_start(model, None, self.depart, calendar)
        ends = self.points and locate_ends(model.network, *self.points)
        drawer = None if ends else EndsDrawer(model, None, np.random.default_rng(0))

        def make_world(seed: int, _stack: ExitStack) -> World:
            random = np.random.default_rng(seed)
            # With incidents the car leaves a little later, so that their queues have formed.
            depart_s = start.time_s + (random.uniform(0, DEPARTURES_S / 3) if self.incidents else 0)
            trip = CarTrip("car", depart_s, *(drawer.draw(random) if drawer else ends or ()))
            if self.deadline:
                trip = trip._replace(deadline_s=deadline_of(model, trip.query, self.deadline))
            day = sample_day(
                model,
                start,
                calendar.around(start),
                seed=seed,
                incidents=self.incidents,
                announce=self.announce,
                last_s=depart_s,
            )
            return DayWorld(day, [trip], limit_s=self.limit_s)

        return make_world
