"""Demand from counts, beside SUMO's routeSampler and a regression: docs/results/twins.md.

Usage: python benchmarks/twins.py DATA_FOLDER [--parts PART ...]
"""

import argparse
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import sumo

sys.path.append(str(Path(__file__).parents[1] / "calibration"))
from cities import SEED, City, parser, print_table

import stochroute as sr
from stochroute.clock import format_time
from stochroute.demand.counts import GOOD_GEH, geh
from stochroute.microsim.process import find_binary, tool_environment
from stochroute.observations.detectors.stations.placement import place_stations

COUNTED, PROBES, SLOT_S, HOUR_S = 0.15, 0.05, 900, 3600
# routeSampler gets the best of these pools, judged by the very error that is reported.
FRINGE_FACTORS = ("1", "10", "100")
_BOLOGNA = "scenarios/bologna_joined/joined_buslanes.net.xml"
SPLITS = 6
# Each city's map, and the column whose sites are left out together.
REAL = (
    ("melbourne", "counts/melbourne/roads.gpkg", "junction"),
    ("bologna", _BOLOGNA, "station"),
    ("bologna", _BOLOGNA, "link_id"),
)


def tool(name: str, *arguments: object, folder: Path) -> None:
    binary = find_binary("sumo")
    command = [binary] if name == "sumo" else [sys.executable, Path(sumo.SUMO_HOME, "tools", name)]
    subprocess.run(
        [*command, *map(str, arguments)],
        cwd=folder,
        env=tool_environment(binary),
        check=True,
        capture_output=True,
    )


def driven(
    network: sr.Network, start_s: int, *inputs: object, folder: Path
) -> tuple[np.ndarray, float]:
    """The cars on each link in each slot of an hour of plain SUMO, and the share teleported."""
    data = f'<edgeData id="e" file="edges.xml" period="{SLOT_S}" begin="{start_s}"/>'
    (folder / "count.xml").write_text(f"<additional>{data}</additional>")
    times = (
        "--begin",
        start_s,
        "--end",
        start_s + HOUR_S,
        "--seed",
        77,
        "--statistic-output",
        "stats.xml",
    )
    tool("sumo", *inputs, *times, folder=folder)
    counts = np.zeros((HOUR_S // SLOT_S, network.n_links))
    for slot, interval in enumerate(ElementTree.parse(folder / "edges.xml").iter("interval")):
        for edge in (edge for edge in interval if edge.get("id") in network.link_index):
            counts[slot, network.link_index[edge.get("id")]] = int(edge.get("entered")) + int(
                edge.get("departed")
            )
    stats = ElementTree.parse(folder / "stats.xml")
    return counts, int(stats.find("teleports").get("total")) / int(
        stats.find("vehicles").get("inserted")
    )


def truth(city: City, start_s: int, folder: Path) -> tuple[np.ndarray, float]:
    listed = ElementTree.parse(city.config).find(".//additional-files")
    own = (
        []
        if listed is None
        else [str(city.config.parent / n) for n in listed.get("value").split(",")]
    )
    return driven(
        city.network, start_s, "-c", city.config, "-a", ",".join([*own, "count.xml"]), folder=folder
    )


def sampled_routes(
    city: City, counts: np.ndarray, counted: np.ndarray, start_s: int, folder: Path
) -> Path:
    network, net_file = city.network, city.background.scenario.network_path
    intervals = (
        f'<interval begin="{start_s + n * SLOT_S}" end="{start_s + (n + 1) * SLOT_S}">'
        + "".join(f'<edge id="{network.link_ids[i]}" entered="{own[i]:.0f}"/>' for i in counted)
        + "</interval>"
        for n, own in enumerate(counts)
    )
    (folder / "counts.xml").write_text(f"<data>{''.join(intervals)}</data>")
    errors = {}
    for factor in FRINGE_FACTORS:
        pool = (
            "-n",
            net_file,
            "-r",
            "pool.xml",
            "-e",
            5000,
            "--fringe-factor",
            factor,
            "--lanes",
            "--seed",
            SEED,
        )
        tool("randomTrips.py", *pool, folder=folder)
        path, depart = folder / f"sampled{factor}.xml", 'departLane="best" departSpeed="max"'
        options = "--edgedata-files", "counts.xml", "--optimize", "full", "--attributes", depart
        tool("routeSampler.py", "-r", "pool.xml", "-o", path, *options, folder=folder)
        routes = ElementTree.parse(path).iter("route")
        links = [
            network.link_index[edge] for route in routes for edge in route.get("edges").split()
        ]
        misses = np.abs(np.bincount(links, minlength=network.n_links) - counts.sum(axis=0))
        errors[path] = np.delete(misses, counted).sum()
    return min(errors, key=errors.get)


class Counted:
    """A city's true hour, and what loops on some of its links saw of it."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.city = city = City(name, options.data, options.work)
        self.folder, network = city.folder / "twin", city.network
        self.folder.mkdir(exist_ok=True)
        self.start_s = round(city.background.scenario.begin_s / SLOT_S) * SLOT_S
        self.counts, self.teleported = city.kept(
            "true-counts", lambda: truth(city, self.start_s, self.folder)
        )
        random = np.random.default_rng([SEED, options.draw])
        self.links = random.choice(network.n_links, round(COUNTED * network.n_links), replace=False)
        ids, slots = np.array(network.link_ids)[self.links], np.arange(len(self.counts))
        times = pd.to_datetime(self.start_s + SLOT_S * slots, unit="s")
        wide = pd.DataFrame(self.counts[:, self.links], times, ids)
        self.readings = wide.stack().rename_axis(["time", "station"]).rename("count").reset_index()
        self.stations = pd.DataFrame({"station": ids, "link_id": ids})

    def error(self, flow_vph: np.ndarray) -> float:
        """On the links that were not counted."""
        true_vph = np.delete(self.counts.sum(axis=0), self.links)
        return np.abs(np.delete(flow_vph, self.links) - true_vph).sum() / true_vph.sum()

    def traces(self, seed: int) -> pd.DataFrame:
        """The GPS points of some cars, in that hour of another day."""
        probes = "--device.fcd.probability", PROBES, "--device.fcd.period", 5, "--fcd-output.geo"
        hour = "--begin", self.start_s, "--end", self.start_s + HOUR_S, "--seed", seed
        tool(
            "sumo",
            "-c",
            self.city.config,
            *hour,
            *probes,
            "--fcd-output",
            "fcd.xml",
            folder=self.folder,
        )
        points = [
            (car.get("id"), float(step.get("time")), float(car.get("y")), float(car.get("x")))
            for step in ElementTree.parse(self.folder / "fcd.xml").getroot()
            for car in step
        ]
        table = pd.DataFrame(points, columns=["trace_id", "time", "lat", "lon"])
        return table.assign(time=pd.to_datetime(table.time, unit="s"))


def sources(options: argparse.Namespace) -> None:
    """What counts and traces give alone and together, on links and cars that neither saw."""
    rows = []
    for name in options.cities:
        hour = Counted(name, options)
        seen, unseen = (hour.city.kept(f"traces-{n}", partial(hour.traces, n)) for n in (78, 79))
        counts = {"readings": hour.readings, "stations": hour.stations}
        flows, trips = [], []
        for data in (counts, {"traces": seen}, counts | {"traces": seen}):
            model = sr.calibrate(hour.city.network, **data)
            times = (f"thu {format_time(hour.start_s + SLOT_S * (n + 0.5))}" for n in range(4))
            tables = (sr.speeds(model, at, seed=SEED).table.set_index("link_id") for at in times)
            flow_vph = (sum(own.flow_vph for own in tables) / 4)[list(model.network.link_ids)]
            flows.append(f"{hour.error(flow_vph.to_numpy()):.0%}")
            scores = sr.score(model, traces=unseen, seed=SEED).table
            trips.append(f"{(scores.p50_s - scores.duration_s).abs().mean():.0f} s")
        rows.append([name, " / ".join(flows), " / ".join(trips)])
    print_table(["Counts / traces / both", "Error of flows", "Error of trips"], rows)


def simulated(options: argparse.Namespace) -> None:
    rows = []
    for name in options.cities:
        hour = Counted(name, options)
        city, folder, start_s, counted = hour.city, hour.folder, hour.start_s, hour.links
        network, net_file = city.network, city.background.scenario.network_path
        model = sr.calibrate(network, hour.readings, stations=hour.stations)
        inputs = {}
        for method in options.methods:
            if method == "routeSampler":
                inputs[method] = (
                    "-n",
                    net_file,
                    "-r",
                    sampled_routes(city, hour.counts, counted, start_s, folder),
                    "--ignore-junction-blocker",
                    20,
                )
            else:
                check = method == "checked"
                inputs[method] = (
                    "-c",
                    sr.make_scenario(model, folder / method, check=check, seed=SEED),
                )
        true_vph = hour.counts.sum(axis=0)
        for method, own in inputs.items():
            # routeSampler gets our retimed signals too, without which Bologna jams.
            signals = folder / ("unchecked" if method == "routeSampler" else method)
            added = ",".join(["count.xml", *map(str, signals.glob("*.add.xml"))])
            flows, share = driven(network, start_s, *own, "-a", added, folder=folder)
            met = (geh(flows.sum(axis=0), true_vph)[counted] < GOOD_GEH).mean()
            teleported = f"{share:.1%} ({hour.teleported:.1%})"
            rows.append([name, method, f"{met:.0%}", teleported, f"{hour.error(flows.sum(0)):.0%}"])
    print_table(
        ["", "Demand", "GEH under 5", "Teleported (true scenario)", "Error on other links"], rows
    )


def real(options: argparse.Namespace) -> None:
    """Working days from 08:00 to 09:00. Each quarter of the sites is left out in turn.

    One split of so few sites is mostly luck, so the errors are means over several.
    """
    rows = []
    for name, roads, unit in REAL:
        network, folder = sr.load_network(options.data / roads), options.data / "counts" / name
        stations = pd.read_csv(folder / "stations.csv", dtype={"station": str, "junction": str})
        readings = sr.read_detectors(folder / "counts.csv.gz")
        readings = readings[
            (readings.time.dt.day_of_week < 5) & readings.time.dt.hour.between(7, 9)
        ]
        days = (
            readings[readings.time.dt.hour == 8]
            .groupby(["station", readings.time.dt.date])
            .flow_vph.mean()
        )
        sites = place_stations(stations, network).table.merge(stations.drop(columns=["lat", "lon"]))
        sites = sites.assign(
            vph=sites.station.map(days[days > 0].groupby("station").mean())
        ).dropna(subset="vph")
        site = pd.factorize(sites[unit])[0]
        random, parts = np.random.default_rng(SEED), []
        splits = [random.permutation(site.max() + 1)[site] % 4 for _ in range(SPLITS)]
        link = sites.link.to_numpy()
        traits = np.c_[
            np.log([network.lanes, network.free_speed_mps]).T, np.eye(6)[network.road_class]
        ][link]
        for out in (fold == number for fold in splits for number in range(4)):
            model = sr.calibrate(
                network, readings[readings.station.isin(sites.station[~out])], stations=stations
            )
            ours = [
                sr.speeds(model, f"tue 08:{m}").table.set_index("link_id").flow_vph
                for m in (15, 30, 45)
            ]
            slopes = np.linalg.lstsq(traits[~out], np.log(sites.vph[~out]))[0]
            guesses = {
                "Ours": (sum(ours) / 3)[sites.link_id[out]].to_numpy(),
                "Regression": np.exp(traits[out] @ slopes),
                "The counts' mean": sites.vph[~out].mean(),
            }
            parts.append(pd.DataFrame(guesses).sub(sites.vph[out].to_numpy(), axis=0).abs())
        sums = pd.DataFrame([part.sum() for part in parts])
        errors = sums.groupby(sums.index // 4).sum() / sites.vph.sum()
        cells = [
            f"{own.mean():.1%} ({own.min():.0%} to {own.max():.0%})" for _, own in errors.items()
        ]
        rows.append([f"{name}, by {unit}", str(len(sites)), *cells])
    print_table(["", "Stations", *errors.columns], rows)


PARTS = {part.__name__: part for part in (simulated, sources, real)}


def main() -> None:
    arguments, methods = parser(__doc__), ["unchecked", "checked", "routeSampler"]
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--methods", nargs="+", choices=methods, default=methods)
    arguments.add_argument("--draw", type=int, default=2, help="which links; tuning saw 0 and 1")
    options = arguments.parse_args()
    warnings.simplefilter("ignore", sr.StochrouteWarning)
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
