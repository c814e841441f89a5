"""The judging loop as a Gymnasium environment, in which a step is a choice at a junction."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from stochroute.arrays import Floats, Ints
from stochroute.errors import InputError, NoRouteError
from stochroute.planning.driving import Driver, RouteRequest, World, requests_of
from stochroute.planning.planners.catalogue import PlannerLike, make_planner
from stochroute.planning.planners.one_search import MaxSpeed
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Planner, Situation, ask
from stochroute.seeds import derive_seed
from stochroute.text import Json
from stochroute.traffic.model import Model

FEATURES = ("allowed", "kept", "length_km", "free_flow_min", "mean_min", "spread_min", "left_min")
_LARGEST = 1440.0  # of any feature: a day, in minutes
_SAMPLES = 16

Policy = Callable[[Floats, Json], int]
# From a seed to a world with one car. What it opens, it puts on the stack.
WorldMaker = Callable[[int, ExitStack], World]


class RoutingEnv(gymnasium.Env[Floats, int]):
    """One car's trip. Get one from `make_env`.

    An action is the place of the next link among those that leave the car's link. At a departure
    from a junction or a two-way street, it is the place of the first link. An action that
    `info["action_mask"]` forbids keeps the car's route. The reward is minus the seconds until the
    next decision or the arrival. An episode is truncated if the car never arrives.

    The observation has a row for each action, about the quickest route that begins with it in the
    mean future. Its columns are `features`. A forbidden action's row is zero.
    """

    features = FEATURES

    def __init__(self, model: Model, make_world: WorldMaker, limit_s: float) -> None:
        self._model, self._make_world, self._limit_s = model, make_world, limit_s
        network = model.network
        actions = int(
            max(np.diff(network.turn_start).max(), np.bincount(network.link_from).max(), 2)
        )
        self.action_space = spaces.Discrete(actions)  # type: ignore[assignment]
        self.observation_space = spaces.Box(0, _LARGEST, (actions, len(FEATURES)), np.float32)
        self._actions, self._stack = actions, ExitStack()
        self._situation: Situation | None = None

    @property
    def situation(self) -> Situation:
        """All that a planner would know now, for an observation of your own."""
        if self._situation is None:
            raise InputError("No trip is under way. Call `reset` first.")
        return self._situation

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, Json]:
        """Start another trip in other traffic. A seed repeats both, and the episodes after it."""
        super().reset(seed=seed, options=options)
        self.close()
        episode = int(self.np_random.integers(2**62))
        self._world = self._make_world(derive_seed(episode, "world"), self._stack)
        self._driver = Driver(self._model, MaxSpeed(), seed=derive_seed(episode, "planning"))
        self._requests = self._one_per_junction()
        observed = self._next()
        if observed is None:
            raise NoRouteError("The events leave this trip no route. Choose other ends or events.")
        self._depart_s = self._request.time_s
        return observed

    def step(self, action: int) -> tuple[Floats, float, bool, bool, Json]:
        """Take a turn, and drive to the next choice."""
        before_s, current = self.situation.time_s, self.situation.current_route
        if not self.action_space.contains(action):
            raise InputError(f"An action is a whole number below {self._actions}, not {action!r}.")
        route = self._routes.get(int(action)) or current or next(iter(self._routes.values()))
        self._driver.take(self._world, self._request, route)
        if observed := self._next():
            return observed[0], float(before_s - self._request.time_s), False, False, observed[1]
        (drive,) = self._world.drives.values()
        arrived = drive.arrived_s is not None
        end_s = self._depart_s + self._limit_s if drive.arrived_s is None else drive.arrived_s
        self.close()
        nothing, info = _observe(None, {}, self._actions)
        info |= {"time_s": end_s, "trip_s": end_s - self._depart_s, "links": list(drive.links)}
        return nothing, float(before_s - end_s), arrived, not arrived, info

    def action_of(self, planner: PlannerLike) -> int:
        """What a planner would do now. Taking that action also takes the rest of its route."""
        planner, situation = make_planner(planner), self.situation
        route = situation.current_route
        if route is None or planner.online:
            route = ask(planner, situation)
        action = _action(situation, route)
        self._routes[action] = route
        return action

    def as_planner(self, policy: Policy, name: str = "policy") -> Planner:
        """A planner for `validate` or `plan`, from a function `policy(observation, info)`."""
        return _PolicyPlanner(policy, self._actions, name)

    def close(self) -> None:
        """End the episode, and its simulation."""
        self._situation = None
        self._stack.close()

    def _one_per_junction(self) -> Iterator[RouteRequest]:
        """SUMO asks again whenever more is known."""
        last = -2
        for request in requests_of(self._world):
            junction = -1 if request.route is None else len(request.driven) + request.committed
            if junction > last:
                last = junction
                yield request

    def _next(self) -> tuple[Floats, Json] | None:
        for request in self._requests:
            self._request = request
            try:
                self._situation = self._driver.situation(self._world.state(), self._request)
                self._routes = _routes_by_action(self._situation)
            except NoRouteError:  # closures leave the car the route that it has
                continue
            if len(self._routes) > 1 or self._request.route is None:
                return _observe(self._situation, self._routes, self._actions)
        return None


@dataclasses.dataclass(frozen=True)
class _PolicyPlanner(Planner):
    policy: Policy
    actions: int
    label: str
    online = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.label)

    def choose(self, situation: Situation) -> Route:
        routes = _routes_by_action(situation)
        action = int(self.policy(*_observe(situation, routes, self.actions)))
        return routes.get(action) or situation.current_route or next(iter(routes.values()))


def _action(situation: Situation, route: Route) -> int:
    if len(situation.origins) > 1 or len(route) == 1:
        return [link for link, _ in situation.origins].index(route[0])
    following: Ints = situation.network.successors(route[0])
    return int(np.flatnonzero(following == route[1])[0])


def _routes_by_action(situation: Situation) -> dict[int, Route]:
    """The quickest route in the mean future that begins with each action; the best first."""
    mean = situation.blend(situation.sample(_SAMPLES), "mean-time")
    options = []
    for choice in situation.choices:
        route = choice
        if not situation.is_legal(route):
            end_s = situation.time_s + float(situation.choice_times(choice, [mean])[0])
            route = choice[:-1] + situation.onward(choice[-1], end_s, mean).route
        if situation.is_legal(route):
            options.append((float(situation.travel_times(route, [mean])[0]), route))
    routes: dict[int, Route] = {}
    for _, route in sorted(options) or [(0.0, situation.fastest_route(mean))]:
        routes.setdefault(_action(situation, route), route)
    return routes


def _observe(
    situation: Situation | None, routes: dict[int, Route], actions: int
) -> tuple[Floats, Json]:
    rows = np.zeros((actions, len(FEATURES)), np.float32)
    for action, route in routes.items():
        assert situation is not None
        network, current, links = situation.network, situation.current_route, list(route[1:])
        times_s = situation.travel_times(route, situation.sample(_SAMPLES))
        rows[action] = (
            1,
            current is not None and _action(situation, current) == action,
            network.length_m[links].sum() / 1000,
            (network.length_m[links] / network.free_speed_mps[links]).sum() / 60,
            times_s.mean() / 60,
            times_s.std() / 60,
            (situation.deadline_s - situation.time_s) / 60,
        )
    time_s = situation.time_s if situation else math.nan
    return np.clip(rows, 0, _LARGEST), {"action_mask": rows[:, 0].astype(np.int8), "time_s": time_s}
