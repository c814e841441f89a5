"""A scenario's own traffic, fixed before any run, and what can be read off its routes."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from stochroute import limits
from stochroute.arrays import Floats
from stochroute.clock import DAY_S
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.io.safe_xml import sumo_time
from stochroute.microsim.scenario.config import Scenario, read_scenario
from stochroute.microsim.scenario.prerouting import (
    DEFAULT_TYPE,
    PERSON_TAGS,
    VEHICLE_TAGS,
    Roots,
    by_id,
    fix_routes,
    members,
    parse_files,
)
from stochroute.networks.network import Network

CAR_TYPE = "stochroute.car"
BREAKDOWN_TYPE = "stochroute.breakdown"
CAR_TYPE_FILE = "car.add.xml"

_DRAIN_S = 1800.0  # how long a scenario with no end time runs on after its last departure
_BUSY_QUANTILES = (0.15, 0.85)  # of the departures


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Background:
    """A scenario in which every vehicle has a fixed route, with our own types defined."""

    scenario: Scenario
    end_s: float
    busy_s: tuple[float, float]  # the middle 70% of the departures; what precedes is warm-up
    passes: Mapping[str, float]  # vehicles that drive through each edge, their ends left out
    starts: Mapping[str, float]  # vehicles that depart on each edge
    vehicles: int


def by_link(counts: Mapping[str, float], network: Network) -> Floats:
    """Counts by edge id, in the order of the network's links."""
    return np.array([counts.get(link_id, 0.0) for link_id in network.link_ids], float)


def load_background(config: "PathLike | Scenario | Background") -> Background:
    """Read a scenario and fix its routes, which may take one SUMO run the first time."""
    if isinstance(config, Background):
        return config
    scenario = config if isinstance(config, Scenario) else read_scenario(config)
    roots, begin_s = parse_files(scenario), scenario.begin_s
    stated_end_s = math.inf if scenario.end_s is None else scenario.end_s
    times = [t for _, t in _departures(roots, begin_s, stated_end_s, *VEHICLE_TAGS, *PERSON_TAGS)]
    last_s = max((float(t[-1]) for t in times), default=begin_s)
    _check_span(scenario, last_s)
    scenario, unlisted = fix_routes(scenario, roots, last_s)

    departures = list(_departures(roots, begin_s, stated_end_s, *VEHICLE_TAGS))
    for vehicle in unlisted:
        element = Element("vehicle", vehicle.attributes)
        SubElement(element, "route", edges=vehicle.edges)
        departures.append((element, np.array([vehicle.entered_s])))
    if not departures:
        raise InputError(
            f"No vehicle departs in the scenario {scenario.name!r}. Check its route-files, its "
            "trips, its begin and end, or make a scenario with `stochroute scenario`."
        )
    all_s = np.concatenate([t for _, t in departures])
    first_s, final_s = np.quantile(all_s, _BUSY_QUANTILES)
    car = _car_type(roots, departures)
    # SUMO would teleport a car that stands for minutes without a scheduled stop.
    breakdown = Element("vType", car.attrib, id=BREAKDOWN_TYPE, color="red", timeToTeleport="-1")
    return Background(
        scenario=scenario.with_additional(CAR_TYPE_FILE, [car, breakdown]),
        end_s=_check_span(scenario, last_s if times else float(all_s.max())),
        busy_s=(float(first_s), float(final_s)),
        passes=_count_edges(roots, departures, slice(1, -1)),
        starts=_count_edges(roots, departures, slice(1)),
        vehicles=len(all_s),
    )


def _check_span(scenario: Scenario, last_departure_s: float) -> float:
    """When a recording of the scenario ends, if that is within the limit."""
    end_s = last_departure_s + _DRAIN_S if scenario.end_s is None else scenario.end_s
    remedy = "Set begin and end in the configuration."
    limits.check_limit(end_s - scenario.begin_s, limits.MAX_HORIZON_S, "simulated seconds", remedy)
    return end_s


def _departures(
    roots: Roots, begin_s: float, end_s: float, *tags: str
) -> Iterator[tuple[Element, Floats]]:
    """Each element of these tags with its departure times. A random flow's are spread evenly."""
    for element in (child for root in roots.values() for child in root if child.tag in tags):
        if element.tag.lower().endswith("flow"):
            times = _flow_times(element.attrib, begin_s, end_s)
        else:
            depart = element.get("depart", "")
            times = np.array([begin_s if depart == "begin" else sumo_time(depart)])
        if len(times := times[(times >= begin_s) & (times <= end_s)]):
            yield element, times


def _flow_times(flow: dict[str, str], begin_s: float, end_s: float) -> Floats:
    first_s = sumo_time(flow.get("begin", str(begin_s)))
    last_s = sumo_time(flow.get("end", str(min(end_s, first_s + DAY_S))))
    period = flow.get("period", "")
    try:
        if period.startswith("exp("):
            rate = float(period[4:-1])
        elif period:
            rate = 1 / sumo_time(period)
        else:
            hourly = next((rate for key, rate in flow.items() if key.endswith("erHour")), 0)
            rate = float(flow.get("probability", 0)) or float(hourly) / 3600
        count = math.ceil(float(flow.get("number") or rate * (last_s - first_s)))
    except (ValueError, ZeroDivisionError, OverflowError):
        return np.empty(0)  # SUMO names the fault when it loads the flow
    limits.check_limit(count, limits.MAX_TRIPS, "vehicles in one flow", "Check its rate and end.")
    if rate and "end" not in flow:
        last_s = first_s + count / rate
    if not math.isfinite(last_s - first_s):
        return np.empty(0)
    return np.linspace(first_s, last_s, max(count, 0), endpoint=False)


def _count_edges(
    roots: Roots, departures: list[tuple[Element, Floats]], part: slice
) -> dict[str, float]:
    """How many vehicles have each edge in this part of their route."""
    named = by_id(roots, "route", "routeDistribution")
    counts: dict[str, float] = {}
    for element, times in departures:
        routes = members(named.get(element.get("route"), element), named, "route")
        for route, share in routes.items():
            for edge in route.get("edges", "").split()[part]:
                counts[edge] = counts.get(edge, 0.0) + share * len(times)
    return counts


def _car_type(roots: Roots, departures: list[tuple[Element, Floats]]) -> Element:
    """The scenario's commonest passenger car, with a driver who keeps to the limit exactly."""
    named = by_id(roots, "vType", "vTypeDistribution")
    used: Counter[str | None] = Counter()
    for element, times in departures:
        used[element.get("type", DEFAULT_TYPE)] += len(times)
    counts = {
        member: share * count
        for name, count in used.items()
        for member, share in members(named.get(name, Element("vType")), named, "vType").items()
        if member.get("vClass", "passenger") == "passenger"
    }
    commonest = max(counts, key=counts.__getitem__, default=Element("vType"))
    ours = {"id": CAR_TYPE, "speedFactor": "1", "speedDev": "0", "color": "magenta"}
    car = Element("vType", commonest.attrib | ours)
    car.extend(child for child in commonest if child.tag != "param")
    return car
