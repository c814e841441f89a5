"""From a map or a model to a SUMO scenario that runs."""

import os
import re
import shutil
from collections.abc import Iterator
from numbers import Real
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from stochroute import limits
from stochroute.clock import DAY_S, DurationLike, Moment, TimeLike, parse_duration, parse_moment
from stochroute.demand.trips import Routes
from stochroute.errors import InputError
from stochroute.io.files import PathLike, open_decompressed, user_path
from stochroute.io.safe_xml import CAR_LENGTH_M
from stochroute.microsim.scenario.folder import staged_folder, write_manifest
from stochroute.microsim.scenario.synthetic import (
    count_vehicles,
    peak_routes,
    schedule,
    write_sumo_network,
    write_xml,
)
from stochroute.microsim.twin import Twin, TwinCars, TwinPeriod
from stochroute.networks.load import load_network
from stochroute.networks.network import Network
from stochroute.networks.sources.sumo import read_sumo_network
from stochroute.seeds import choose_seed, derive_seed
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model
from stochroute.version import __version__

_CONFIG = "run.sumocfg"
_ROUTES = "demand.rou.xml"
_BRISK = "brisk.add.xml"
_FIT = "fit.html"
_FEWER = "Lower the demand or the duration."
_DEFAULT_START_S, _SHORT_DEMAND_S = 7.5 * 3600, 4 * 3600
_MOST_DEMAND = 10
_JUNCTION_PATIENCE_S = 20  # then a driver edges round a car that stands in the junction


def make_scenario(
    source: ModelLike,
    folder: PathLike,
    *,
    demand: float = 1.0,
    start: TimeLike | None = None,
    duration: DurationLike | None = None,
    check: bool = False,
    left_hand: bool | None = None,
    seed: int | None = None,
) -> Path:
    """Write a SUMO scenario: a network, routed cars, and `run.sumocfg`.

    A SUMO network is copied as it is. Any other goes through netconvert, and keeps its signals,
    banned turns, OSM way ids and coordinates. A calibrated model gives its own demand. That of a
    map is synthetic: it suits experiments, and says nothing of the real traffic in that place.

    Parameters
    ----------
    source
        A `Model`, or anything that `load_model` takes.
    folder
        Created if need be. An unedited earlier scenario there is replaced; no other file is.
    demand
        Scales the number of cars. At 1 a synthetic peak builds queues at the busiest junctions,
        which clear again. Much more can lock the network.
    start, duration
        When cars set off: by default for an hour from 07:30, or for as long as a model's trips
        last if that is a few hours. A synthetic rate doubles from the start to the middle, and
        falls back. Simulation time is seconds after midnight.
    check
        Run a model's scenario in SUMO, correct its demand where that helps, and write `fit.html`.
        `scenario.json` then holds `geh_under_5` and `teleported`.
    left_hand
        Whether traffic keeps left. By default as the network says.
    seed
        The same seed gives the same cars.

    Returns
    -------
    Path
        The configuration, for SUMO, `calibrate`, `score` and `validate`.
    """
    moment = None if start is None else parse_moment(start, "start")
    duration_s = None if duration is None else _check_duration(duration)
    if not isinstance(demand, Real) or not 0 < demand <= _MOST_DEMAND:
        raise InputError(f"demand must be above 0 and at most {_MOST_DEMAND}, not {demand!r}.")
    seed = choose_seed(seed)
    target, model = user_path(folder), _calibrated(source)
    if check and model is None:
        raise InputError("Only a calibrated model has flows to check. Calibrate one from counts.")
    given = (
        model.network
        if model
        else source.network
        if isinstance(source, Model)
        else load_network(source)
    )
    period = _period(model, moment, duration_s)
    start_s, duration_s = round(period.start_s), round(period.end_s - period.start_s)
    net_file = (
        re.sub(r"[\W_]+", "_", given.name, flags=re.ASCII).strip("_")[:60] or "map"
    ) + ".net.xml"

    with staged_folder(target, (net_file, _ROUTES, _CONFIG, _BRISK, *[_FIT] * check)) as scratch:
        network = _write_network(given, scratch / net_file, left_hand)

        def write(cars: TwinCars) -> Path:
            if not len(cars.depart_s):
                raise InputError("The model has no trips at that time. Give another --start.")
            limits.check_limit(len(cars.depart_s), limits.MAX_TRIPS, "cars", _FEWER)
            write_xml(scratch / _ROUTES, "routes", _vehicles(network, cars))
            inputs = {"net-file": net_file, "route-files": _ROUTES}
            (scratch / _BRISK).unlink(missing_ok=True)
            if cars.brisk:
                write_xml(scratch / _BRISK, "additional", cars.brisk)
                inputs["additional-files"] = _BRISK
            write_xml(scratch / _CONFIG, "configuration", _settings(inputs, start_s, duration_s))
            return scratch / _CONFIG

        own_seed, checked = derive_seed(seed, "scenario"), {}
        random = np.random.default_rng(own_seed)
        if model is None:
            cars = _synthetic_cars(network, period, demand, random)
        else:
            twin = Twin(model, network, scratch / net_file, period, demand)
            if check:
                cars, fit = twin.best(write, own_seed)
                fit.plot(scratch / _FIT)
                checked = fit.to_dict()
            else:
                cars = twin.cars(twin.demand, random)
        write(cars)
        summary = {
            "network": given.name,
            "links": network.n_links,
            "signalled_junctions": len(
                np.unique(network.link_to[network.turn_from[network.turn_signalled]])
            ),
            "left_hand": network.report["left_hand_traffic"],
            "vehicles": len(cars.depart_s),
            "trips_from": _trips_from(model),
            "brisk": bool(cars.brisk),
            "demand": float(demand),
            "start_s": start_s,
            "duration_s": duration_s,
            "seed": seed,
            "stochroute": __version__,
        }
        write_manifest(scratch, summary | checked)
    return target / _CONFIG


def _check_duration(duration: DurationLike) -> int:
    seconds = parse_duration(duration)
    if not 60 <= seconds <= limits.MAX_HORIZON_S:
        raise InputError(
            f"duration must be from 1min to {limits.MAX_HORIZON_S // 3600}h, not {duration!r}."
        )
    return round(seconds)


def _calibrated(source: ModelLike) -> Model | None:
    is_file = isinstance(source, str | os.PathLike) and str(source).lower().endswith(".model")
    model = load_model(source) if is_file or isinstance(source, Model) else None
    return model if model and model.calibrated else None


def _trips_from(model: Model | None) -> str:
    if model is None:
        return "synthetic"
    return (
        model.demand.source if model.demand and model.demand.source != "traces" else "usual flows"
    )


def _period(model: Model | None, start: Moment | None, duration_s: int | None) -> TwinPeriod:
    first_s, for_s = _DEFAULT_START_S, 3600.0
    if model and model.demand and model.demand.source != "traces":
        own = model.demand.between((start and start.weekday) or 0, 0, DAY_S - 1)
        from_s, until_s = own.span_s if model.demand.weekday_type else model.demand.span_s
        if 0 < until_s - from_s <= _SHORT_DEMAND_S:
            first_s, for_s = from_s, for_s if start else until_s - from_s
    start_s = round(first_s if start is None else start.time_s)
    return TwinPeriod((start and start.weekday) or 0, start_s, start_s + (duration_s or for_s))


def _synthetic_cars(
    network: Network, period: TwinPeriod, demand: float, random: np.random.Generator
) -> TwinCars:
    routes, duration_s = peak_routes(network, random), period.end_s - period.start_s
    vehicles = count_vehicles(len(routes), duration_s, demand)
    limits.check_limit(vehicles, limits.MAX_TRIPS, "cars", _FEWER)
    depart_s, chosen = schedule(len(routes), duration_s, demand, random)
    return TwinCars(Routes.of(routes).take(chosen), period.start_s + depart_s, np.ones(vehicles))


def _write_network(network: Network, path: Path, left_hand: bool | None) -> Network:
    """Write the network, and return it as SUMO will see it."""
    keeps_left = bool(network.report.get("left_hand_traffic"))
    if network.sumo_file is None:
        write_sumo_network(network, path, left_hand=keeps_left if left_hand is None else left_hand)
        return read_sumo_network(path)
    if left_hand not in (None, keeps_left):
        raise InputError(
            f"{network.name} is a SUMO network built for {'left' if keeps_left else 'right'}-hand "
            "traffic, and is copied as it is. Leave the side out, or start from the map."
        )
    (packed := path.with_suffix(".gz")).write_bytes(network.sumo_file.tobytes())
    with open_decompressed(packed) as original, path.open("wb") as copy:
        shutil.copyfileobj(original, copy)
    packed.unlink()
    return read_sumo_network(path)


def _vehicles(network: Network, cars: TwinCars) -> Iterator[Element]:
    kinds = {size: f"length{CAR_LENGTH_M * size:g}" for size in np.unique(cars.size[cars.size > 1])}
    for size, kind in kinds.items():
        yield Element("vType", id=kind, length=f"{CAR_LENGTH_M * size:g}")
    routes = np.split(cars.routes.link, cars.routes.start[1:-1])
    for number, (links, time_s, size) in enumerate(
        zip(routes, cars.depart_s, cars.size, strict=True)
    ):
        car = Element(
            "vehicle", id=str(number), depart=f"{time_s:.1f}", departLane="best", departSpeed="max"
        )
        car.attrib |= {"type": kinds[size]} if size in kinds else {}
        SubElement(car, "route", edges=" ".join(network.link_ids[link] for link in links))
        yield car


def _settings(inputs: dict[str, str], start_s: int, duration_s: int) -> Iterator[Element]:
    sections: dict[str, dict[str, object]] = {
        "input": {**inputs},
        "time": {"begin": start_s, "end": start_s + duration_s},
        "processing": {"ignore-junction-blocker": _JUNCTION_PATIENCE_S},
    }
    for title, options in sections.items():
        section = Element(title)
        section.extend([Element(key, value=str(value)) for key, value in options.items()])
        yield section
