"""Planners for vehicles in the user's own TraCI script."""

from stochroute.errors import InputError, refusing
from stochroute.microsim.drive.steering import LiveTraffic, Steered, Steering
from stochroute.microsim.observe.lanes import read_lanes
from stochroute.microsim.observe.observer import Observer
from stochroute.microsim.process.session import Sumo
from stochroute.planning.driving import Driver
from stochroute.planning.planners.catalogue import PlannerLike, make_planner
from stochroute.planning.search.router import Route
from stochroute.seeds import choose_seed, derive_seed
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.state import TrafficState


class Pilot:
    """Routes some vehicles of a simulation that you run yourself.

    Make it once SUMO has started, `attach` vehicles, and call `step` after each simulation step.
    It watches the traffic from then on, once for all its vehicles, so make it a few minutes
    before the first one leaves.

    Parameters
    ----------
    model
        A `Model` of the simulation's network, or anything that `load_model` takes.
    sumo
        The `traci` or `libsumo` module, or a TraCI connection.
    seed
        Makes the planners' samples repeatable.

    Examples
    --------
    >>> pilot = stochroute.Pilot("city.model", traci)
    >>> pilot.attach("ambulance", "k-beam-greedy")
    >>> while traci.simulation.getMinExpectedNumber():
    ...     traci.simulationStep()
    ...     pilot.step()
    """

    def __init__(self, model: ModelLike, sumo: Sumo, *, seed: int | None = None) -> None:
        self._model, self._sumo = load_model(model), sumo
        self._seed = derive_seed(choose_seed(seed), "pilot")
        remedy = "Start SUMO first, then pass the traci or libsumo module, or a TraCI connection."
        with refusing("Cannot reach a simulation", remedy):
            start_s = sumo.simulation.getTime()
        network = self._model.network
        lanes = read_lanes(sumo, network)
        self._traffic = LiveTraffic(self._model, Observer(sumo, network, lanes), start_s)
        self._steering = Steering(sumo, network, lanes)
        self._drivers: list[Driver] = []
        self._attached: dict[str, tuple[Steered, Driver]] = {}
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
        roads for cars, and it has no stop ahead. Change its destination through TraCI at any time.

        Parameters
        ----------
        vehicle
            SUMO's id.
        planner
            A planner's name, a `Planner`, or "module:Class".
        """
        if not isinstance(vehicle, str):
            raise InputError(f"Give the vehicle's id as text, not {vehicle!r}.")
        chosen = make_planner(planner)
        driver = next((d for d in self._drivers if d.planner is chosen), None)
        if driver is None:
            driver = Driver(self._model, chosen, seed=self._seed)
            self._drivers.append(driver)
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
        now_s, running = sumo.simulation.getTime(), set(sumo.vehicle.getIDList())
        world = _UserWorld(self._traffic, self._steering)
        for name, (car, driver) in self._attached.items():
            wanted = driver.planner.online or not car.planned
            if wanted and name in running and not sumo.vehicle.getStops(name, 1):
                request = self._steering.request(car, now_s=now_s, known_s=self._traffic.known_s)
                if request:
                    world.cars[name], car.refused = car, 0
                    driver.answer(world, request)
                    self._refused += car.refused
        return world.changed


class _UserWorld:
    """One step of the user's simulation, as a world for a driver. The user does the advancing."""

    def __init__(self, traffic: LiveTraffic, steering: Steering) -> None:
        self._traffic, self._steering = traffic, steering
        self.cars: dict[str, Steered] = {}
        self.changed: list[str] = []

    def advance(self) -> None:
        return None

    def state(self) -> TrafficState:
        return self._traffic.state()

    def follow(self, car: str, route: Route) -> None:
        if self._steering.follow(self.cars[car], route):
            self.changed.append(car)
