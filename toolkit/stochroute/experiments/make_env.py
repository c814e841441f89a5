"""`make_env`: the worlds that a Gymnasium environment drives in."""

from contextlib import ExitStack
from functools import partial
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

if TYPE_CHECKING:
    from stochroute.experiments.environment import RoutingEnv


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
    if sumo is not None:
        sumo_network(model.network)
        background = load_background(sumo)
        options = {"incidents": incidents, "announce": announce, "probes": probes}
        study = partial(
            Study,
            model=model,
            background=background,
            limit_s=limit_s,
            events=events_in(model, background, events),
            **options,  # type: ignore[arg-type]
        )
        fixed = scheduled_trip(background, model.network, points, depart)

        def in_sumo(seed: int, stack: ExitStack) -> World:
            share = np.random.default_rng(seed).uniform(*np.broadcast_to(demand, 2))
            own = study(seed=seed, demand=float(share))
            (run,) = own.design(1, "environment")
            trips = [fixed(*draw_trips(background, model.network, [run], 1)[0])]
            trips = with_deadlines(model, trips, deadline) if deadline else trips
            running, _ = stack.enter_context(simulating(own, background, run))
            return steered_world(own, running, trips, seed=derive_seed(seed, "probes"), online=True)

        return RoutingEnv(model, in_sumo, limit_s)

    refuse_unused("SUMO", demand=demand != DEMAND, probes=probes is not None)
    calendar = read_calendar(model, events)
    start, _ = dated_start(model, None, depart, calendar)
    ends = points and locate_ends(model.network, *points)
    drawer = None if ends else EndsDrawer(model, None, np.random.default_rng(0))

    def sampled(seed: int, _stack: ExitStack) -> World:
        random = np.random.default_rng(seed)
        # With incidents the car leaves a little later, so that their queues have had time to form.
        depart_s = start.time_s + (random.uniform(0, DEPARTURES_S / 3) if incidents else 0)
        trip = CarTrip("car", depart_s, *(drawer.draw(random) if drawer else ends or ()))
        if deadline:
            trip = trip._replace(deadline_s=deadline_of(model, trip.query, deadline))
        options = {"incidents": incidents, "announce": announce, "last_s": depart_s}
        day = sample_day(model, start, calendar.around(start), seed=seed, **options)  # type: ignore[arg-type]
        return DayWorld(day, [trip], limit_s=limit_s)

    return RoutingEnv(model, sampled, limit_s)
