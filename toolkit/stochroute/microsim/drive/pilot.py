"""Planners for vehicles in the user's own TraCI script."""

from stochroute.errors import InputError, refusing
from stochroute.microsim.drive.fleet import Fleet
from stochroute.microsim.drive.steering import Steered, Steering
from stochroute.microsim.drive.traffic import ObservedTraffic, watch
from stochroute.microsim.observe.lanes import read_lanes
from stochroute.microsim.observe.probes import check_probes
from stochroute.microsim.process import Sumo
from stochroute.planning.driving import Driver
from stochroute.planning.planners.catalogue import PlannerLike, make_planner, seeks_least_mean
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Planner
from stochroute.seeds import choose_seed, derive_seed
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.state import TrafficState

_FEWEST_IN_A_FLEET = 5  # on the road at once


class Pilot:
    """Routes some vehicles of a simulation that you run yourself.

    Make it once SUMO has started, `attach` vehicles, and call `step` after each simulation step.
    It watches the traffic from then on, once for all its vehicles, so make it a few minutes
    before the first one leaves.

    From five vehicles on the road at once, it guides them as a fleet. Planners then see the queues
    that the routes already handed out will cause, and a vehicle is replanned only when its route
    has become clearly worse than another.

    Parameters
    ----------
    model
        A `Model` of the simulation's network, or anything that `load_model` takes.
    sumo
        The `traci` or `libsumo` module, or a TraCI connection.
    seed
        Makes the planners' samples repeatable.
    probes
        See only this share of the vehicles, as GPS traces would show them. By default, all.

    Examples
    --------
    >>> pilot = stochroute.Pilot("city.model", traci)
    >>> pilot.attach("ambulance", "k-beam-greedy")
    >>> while traci.simulation.getMinExpectedNumber():
    ...     traci.simulationStep()
    ...     pilot.step()
    """

    def __init__(
        self, model: ModelLike, sumo: Sumo, *, seed: int | None = None, probes: float | None = None
    ) -> None:
        self._model, self._sumo = load_model(model), sumo
        self._seed = derive_seed(choose_seed(seed), "pilot")
        check_probes(probes)
        remedy = "Start SUMO first, then pass the traci or libsumo module, or a TraCI connection."
        with refusing("Cannot reach a simulation", remedy):
            sumo.simulation.getTime()
        self._lanes = read_lanes(sumo, self._model.network)
        self._traffic = watch(self._model, sumo, self._lanes, seed=self._seed, probes=probes)
        self._steering = Steering(sumo, self._model.network, self._lanes)
        self._drivers: list[Driver] = []
        self._attached: dict[str, tuple[Steered, Driver]] = {}
        self._fleet: Fleet | None = None
        self._refused = 0

    def __repr__(self) -> str:
        return f"<Pilot of {len(self._attached)} vehicles on {self._model.network.name!r}>"

    @property
    def refused_routes(self) -> int:
        """How many routes SUMO has turned down. The vehicle then keeps the one that it had."""
        return self._refused

    def attach(self, vehicle: str, planner: PlannerLike = "k-beam-greedy") -> None:
        """Let `planner` take a passenger car to the last edge of its route.

        The car need not exist yet. It is steered while it is on the road, its route keeps to
        roads for cars, and it has no stop ahead. In a fleet, it is also routed just before it
        leaves. Change its destination through TraCI at any time.

        Parameters
        ----------
        vehicle
            SUMO's id.
        planner
            A planner's name, a `Planner`, or "module:Class".
        """
        if not isinstance(vehicle, str):
            raise InputError(f"Give the vehicle's id as text, not {vehicle!r}.")
        driver = self._driver_of(make_planner(planner))
        driver.logs.pop(vehicle, None)
        self._attached[vehicle] = Steered(vehicle), driver

    def detach(self, vehicle: str) -> None:
        """Leave a vehicle on the route that it has. Those that arrive are detached for you."""
        if vehicle in self._attached:
            self._attached.pop(vehicle)[1].logs.pop(vehicle, None)

    def step(self) -> list[str]:
        """Observe the traffic and steer. Returns the vehicles whose route has just changed."""
        sumo = self._sumo
        self._traffic.look()
        if not self._attached:
            return []
        for name in sumo.simulation.getArrivedIDList():
            self.detach(name)
        everyone = sumo.vehicle.getIDList()
        running = [name for name in everyone if name in self._attached]
        if self._fleet is None and len(running) >= _FEWEST_IN_A_FLEET:
            self._fleet = Fleet(sumo, self._model, self._lanes)
        world = _UserStep(self._traffic, self._steering, self._fleet)
        if self._fleet is None:
            for name in running:
                self._ask(world, name)
            return world.changed

        share = len(running) / max(len(everyone), 1)
        off_road = (self._attached.keys() & sumo.vehicle.getLoadedIDList()).difference(running)
        running += self._fleet.leaving(sorted(off_road))
        fresh = self._fleet.update(self._traffic, running, share)
        if not all(seeks_least_mean(driver.planner) for driver in self._drivers):
            for name in running:
                if not seeks_least_mean(self._attached[name][1].planner):
                    self._ask(world, name)
        screened = [name for name in fresh if self._is_screened(name)]
        world.screened = True
        for name in self._fleet.worth_replanning(screened):
            self._ask(world, name)
        for name in screened:
            self._attached[name][0].planned = True
        return world.changed

    def _driver_of(self, planner: Planner) -> Driver:
        driver = next((d for d in self._drivers if d.planner is planner), None)
        if driver is None:
            driver = Driver(self._model, planner, seed=self._seed)
            self._drivers.append(driver)
        return driver

    def _is_screened(self, name: str) -> bool:
        car, driver = self._attached[name]
        return seeks_least_mean(driver.planner) and (driver.planner.online or not car.planned)

    def _ask(self, world: "_UserStep", name: str) -> None:
        car, driver = self._attached[name]
        if (car.planned and not driver.planner.online) or self._sumo.vehicle.getStops(name, 1):
            return
        now_s, known_s = self._sumo.simulation.getTime(), self._traffic.known_s
        request = self._steering.request(car, now_s=now_s, known_s=known_s, early=world.screened)
        if request is None:
            return
        world.cars[name], car.refused = car, 0
        driver.answer(world, request)
        self._refused += car.refused


class _UserStep:
    """One step of the user's simulation, as a driver sees it. The user does the advancing."""

    def __init__(self, traffic: ObservedTraffic, steering: Steering, fleet: Fleet | None) -> None:
        self._traffic, self._steering, self._fleet = traffic, steering, fleet
        self.cars: dict[str, Steered] = {}
        self.changed: list[str] = []
        self.screened = False  # the cars asked about have a better route, and take only such

    def state(self) -> TrafficState:
        return self._fleet.state if self._fleet else self._traffic.state()

    def follow(self, car: str, route: Route) -> None:
        steered = self.cars[car]
        if self._fleet and self.screened and not self._fleet.gains(steered, route):
            return
        if self._steering.follow(steered, route):
            self.changed.append(car)
            if self._fleet:
                self._fleet.rebook(car)
