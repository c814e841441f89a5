"""From a map to a SUMO scenario that runs."""

import os
import re
import shutil
from collections.abc import Iterator
from numbers import Real
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from stochroute import __version__, limits
from stochroute.arrays import Floats, Ints
from stochroute.clock import DurationLike, TimeLike, parse_duration, parse_moment
from stochroute.errors import InputError
from stochroute.io.files import PathLike, open_decompressed, user_path
from stochroute.microsim.scenario.demand import count_vehicles, peak_routes, schedule
from stochroute.microsim.scenario.folder import staged_folder, write_manifest
from stochroute.microsim.scenario.network import write_sumo_network, write_xml
from stochroute.networks.load import NetworkSource, berlin_path, load_network, map_format
from stochroute.networks.network import Network
from stochroute.networks.sources.sumo import read_sumo_network
from stochroute.seeds import choose_seed, derive_seed

_CONFIG = "run.sumocfg"
_ROUTES = "demand.rou.xml"
_MOST_DEMAND = 10
_JUNCTION_PATIENCE_S = 20  # then a driver edges round a car that stands in the junction


def make_scenario(
    source: NetworkSource,
    folder: PathLike,
    *,
    demand: float = 1.0,
    start: TimeLike = "07:30",
    duration: DurationLike = "1h",
    left_hand: bool | None = None,
    seed: int | None = None,
) -> Path:
    """Write a SUMO scenario: a network, routed cars with a peak, and `run.sumocfg`.

    A SUMO network is copied as it is. Any other goes through netconvert, and keeps its signals,
    banned turns, OSM way ids and coordinates. The demand is synthetic: it suits experiments, and
    says nothing of the real traffic in that place.

    Parameters
    ----------
    source
        Anything that `load_network` takes.
    folder
        Created if need be. An unedited earlier scenario there is replaced; no other file is.
    demand
        Scales the number of cars. At 1 the peak builds queues at the busiest junctions, which clear
        again. Much more can lock the network.
    start, duration
        When cars set off. The rate doubles from the start to the middle, and falls back.
        Simulation time is seconds after midnight.
    left_hand
        Whether traffic keeps left. By default as the network says.
    seed
        The same seed gives the same cars.

    Returns
    -------
    Path
        The configuration, for SUMO, `calibrate`, `score` and `validate`.
    """
    start_s, duration_s = round(parse_moment(start, "start").time_s), _check_duration(duration)
    if not isinstance(demand, Real) or not 0 < demand <= _MOST_DEMAND:
        raise InputError(f"demand must be above 0 and at most {_MOST_DEMAND}, not {demand!r}.")
    seed = choose_seed(seed)
    rng = np.random.default_rng(derive_seed(seed, "scenario"))
    target = user_path(folder)
    given = load_network(source)
    net_file = (
        re.sub(r"[\W_]+", "_", given.name, flags=re.ASCII).strip("_")[:60] or "map"
    ) + ".net.xml"

    with staged_folder(target, (net_file, _ROUTES, _CONFIG)) as scratch:
        network = _write_network(source, given, scratch / net_file, left_hand)
        routes = peak_routes(network, rng)
        vehicles = count_vehicles(len(routes), duration_s, demand)
        limits.check_limit(vehicles, limits.MAX_TRIPS, "cars", "Lower the demand or the duration.")
        depart_s, chosen = schedule(len(routes), duration_s, demand, rng)
        cars = _cars(network, start_s + depart_s, [routes[i] for i in chosen])
        write_xml(scratch / _ROUTES, "routes", cars)
        write_xml(scratch / _CONFIG, "configuration", _settings(net_file, start_s, duration_s))
        summary = {
            "network": given.name,
            "links": network.n_links,
            "signalled_junctions": len(
                np.unique(network.link_to[network.turn_from[network.turn_signalled]])
            ),
            "left_hand": network.report["left_hand_traffic"],
            "vehicles": vehicles,
            "demand": float(demand),
            "start_s": start_s,
            "duration_s": duration_s,
            "seed": seed,
            "stochroute": __version__,
        }
        write_manifest(scratch, summary)
    return target / _CONFIG


def _check_duration(duration: DurationLike) -> int:
    seconds = parse_duration(duration)
    if not 60 <= seconds <= limits.MAX_HORIZON_S:
        raise InputError(
            f"duration must be from 1min to {limits.MAX_HORIZON_S // 3600}h, not {duration!r}."
        )
    return round(seconds)


def _sumo_file(source: NetworkSource, network: Network) -> Path | None:
    """The SUMO network file that `source` names, if it does."""
    if network.kind != "sumo" or not isinstance(source, str | os.PathLike):
        return None
    file = berlin_path() if source == "berlin" else user_path(source)
    return file if map_format(file) == "net" else None


def _write_network(
    source: NetworkSource, network: Network, path: Path, left_hand: bool | None
) -> Network:
    """Write the network, and return it as SUMO will see it."""
    keeps_left = bool(network.report.get("left_hand_traffic"))
    file = _sumo_file(source, network)
    if file is None:
        write_sumo_network(network, path, left_hand=keeps_left if left_hand is None else left_hand)
        return read_sumo_network(path)
    if left_hand not in (None, keeps_left):
        raise InputError(
            f"{source} is a SUMO network built for {'left' if keeps_left else 'right'}-hand "
            "traffic, and is copied as it is. Leave the side out, or start from the map."
        )
    with open_decompressed(file) as original, path.open("wb") as copy:
        shutil.copyfileobj(original, copy)
    return network


def _cars(network: Network, depart_s: Floats, routes: list[Ints]) -> Iterator[Element]:
    for number, (time_s, links) in enumerate(zip(depart_s, routes, strict=True)):
        car = Element(
            "vehicle", id=str(number), depart=f"{time_s:.1f}", departLane="best", departSpeed="max"
        )
        SubElement(car, "route", edges=" ".join(network.link_ids[link] for link in links))
        yield car


def _settings(net_file: str, start_s: int, duration_s: int) -> Iterator[Element]:
    sections: dict[str, dict[str, object]] = {
        "input": {"net-file": net_file, "route-files": _ROUTES},
        "time": {"begin": start_s, "end": start_s + duration_s},
        "processing": {"ignore-junction-blocker": _JUNCTION_PATIENCE_S},
    }
    for title, options in sections.items():
        section = Element(title)
        section.extend([Element(key, value=str(value)) for key, value in options.items()])
        yield section
