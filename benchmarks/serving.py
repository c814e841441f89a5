"""`stochroute serve` on Porto: what HTTP adds to a plan, eight clients, and a long table."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice

import numpy as np
import psutil
import requests
from setting import BEFORE, City, Row, Setting, duration, served, timed, times

import stochroute
from planning import SMALL

CLIENTS, SOAK_S, MOST_ADDED_S, MOST_GROWTH = 8, 60, 0.02, 0.05
EVERYTHING = "?steps=true&annotations=true&overview=full"
Trip = list[tuple[float, float]]


def measure(setting: Setting) -> Iterator[Row]:
    city = setting.porto
    xy = city.model.network.node_xy.round(6)
    trips = [xy[list(nodes)].tolist() for nodes in city.random_trips(setting.count(40))]
    places = xy[np.ravel(city.random_trips(setting.count(100)))].tolist()
    with served(city.model_file, city.seed) as (url, server):
        yield from added(url, city, trips)
        yield from soak(url, server, trips, SOAK_S * setting.size)
        yield beside_a_table(url, trips, places)
        ours_s = small_table_s(url, places)
    what = f"A table of {SMALL} × {SMALL} from the server"
    if BEFORE:
        with served(city.source, city.seed, BEFORE) as (url, _):
            yield times(what, ours_s, "an earlier release", small_table_s(url, places), 0.1)
    else:
        yield Row(what, duration(ours_s))


def small_table_s(url: str, places: Trip) -> float:
    """Each table has other places, so that no answer is a remembered one."""
    tables = [places[n : n + SMALL] for n in range(0, len(places), SMALL)]
    return np.median([timed(fetch, new_client(), address(url, "table", one)) for one in tables])


def new_client() -> requests.Session:
    session = requests.Session()
    session.trust_env = False  # no proxy
    return session


def address(url: str, service: str, places: Trip) -> str:
    return f"{url}/{service}/v1/driving/{';'.join(f'{lon},{lat}' for lon, lat in places)}"


def page_address(url: str, trip: Trip) -> str:
    return "{0}/page/plan?from={2},{1}&to={4},{3}".format(url, *trip[0], *trip[1])


def fetch(client: requests.Session, url: str) -> bytes:
    response = client.get(url)
    response.raise_for_status()
    return response.content


def added(url: str, city: City, trips: list[Trip]) -> Iterator[Row]:
    client = new_client()

    def plan(trip: Trip) -> None:
        ends = (stochroute.Point(lon=lon, lat=lat) for lon, lat in trip)
        stochroute.plan(city.model, *ends, alternatives=0, seed=city.seed)

    def one_round(trip: Trip) -> list[float]:
        asked = (address(url, "route", trip) + options for options in ("", EVERYTHING))
        return [timed(plan, trip), *(timed(fetch, client, one) for one in asked)]

    plan_s, *served_s = np.median([[*map(one_round, trips)] for _ in range(3)], axis=0).T
    labels = "A route from `stochroute serve`", "The same with steps and annotations"
    for what, own_s in zip(labels, served_s, strict=True):
        more_s = float(np.median(own_s - plan_s))
        peer = f"`sr.plan`: {duration(np.median(plan_s))}"
        result, target = f"adds {1000 * more_s:.1f} ms", f"under {duration(MOST_ADDED_S)}"
        yield Row(what, duration(np.median(own_s)), peer, result, target, more_s < MOST_ADDED_S)


def soak(url: str, server: psutil.Process, trips: list[Trip], seconds: float) -> Iterator[Row]:
    asked = [address(url, "route", trip) + EVERYTHING for trip in trips]
    asked += [page_address(url, trip) for trip in trips]
    asked += [address(url, "nearest", trip[:1]) for trip in trips[::4]]
    first = new_client()
    alone = {one: fetch(first, one) for one in asked}

    def client(number: int, until: float) -> list[bool]:
        own, right = new_client(), []
        for one in islice(cycle(asked), number * len(asked) // CLIENTS, None):
            right.append(own.get(one).content == alone[one])
            if time.perf_counter() > until:
                break
        return right

    def run(for_s: float) -> tuple[np.ndarray, list[float]]:
        until, resident = time.perf_counter() + for_s, []
        with ThreadPoolExecutor(CLIENTS) as pool:
            clients = [pool.submit(client, number, until) for number in range(CLIENTS)]
            while time.perf_counter() < until:
                resident.append(server.memory_info().rss / 1e9)
                time.sleep(0.1)
        return np.concatenate([one.result() for one in clients]), resident

    run(seconds / 2)  # each of the server's threads makes its own workspace, once
    right, resident_gb = run(seconds)
    early_gb, *_, late_gb = map(np.median, np.array_split(resident_gb, 4))
    yield Row(
        f"{CLIENTS} clients for {seconds:g} s",
        f"{len(right):,} answers",
        "one client's answers",
        f"{(~right).sum()} differ or fail",
        "none",
        right.all(),
    )
    yield Row(
        "The server's memory in the last quarter of that",
        f"{late_gb:.2f} GB",
        f"in the first: {early_gb:.2f} GB",
        f"{late_gb / early_gb - 1:+.1%}",
        f"under {MOST_GROWTH:.0%}",
        late_gb < (1 + MOST_GROWTH) * early_gb,
    )


def beside_a_table(url: str, trips: list[Trip], places: Trip) -> Row:
    client, asked = new_client(), [page_address(url, trip) for trip in trips]
    alone_s, meanwhile_s, ratios = {one: timed(fetch, client, one) for one in asked}, [], []
    with ThreadPoolExecutor(1) as pool:
        table = pool.submit(timed, fetch, new_client(), address(url, "table", places))
        for one in cycle(asked):
            meanwhile_s.append(timed(fetch, client, one))
            ratios.append(meanwhile_s[-1] / alone_s[one])
            if table.done():
                break
    return Row(
        f"The page's plan during a table of {len(places)} × {len(places)} "
        f"({duration(table.result())})",
        f"{duration(np.median(meanwhile_s))}; slowest: {duration(max(meanwhile_s))}",
        f"alone: {duration(np.median([*alone_s.values()]))}",
        f"{np.median(ratios):.1f}× as long",
        "at most 3×",
        np.median(ratios) <= 3,
    )
