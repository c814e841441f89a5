"""Searches with the contraction hierarchy, against the same searches without it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochroute as sr
from stochroute.networks.network import Position
from stochroute.planning import future as outlook
from stochroute.planning.search import hierarchy, tree_kernels
from stochroute.planning.search.router import Query, router_for
from stochroute.traffic.sampling.futures import frozen
from stochroute.traffic.usual import UsualDay
from support.models import steady_model
from support.osm import TOWN
from support.roads import build_network


@pytest.fixture(scope="module", autouse=True)
def as_if_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hierarchy, "LEAST_LINKS", 0)
        patch.setattr(outlook, "SMALL_NETWORK_LINKS", 0)
        yield


@given(st.integers(0, 2**31))
def test_on_any_small_graph_it_finds_the_quickest_routes(seed):
    rng = np.random.default_rng(seed)
    pairs = [rng.choice(20, 2, replace=False) for _ in range(45)]
    network = build_network(
        [(n, a, b, 10 ** rng.uniform(0, 3), 20) for n, (a, b) in enumerate(pairs)]
    )
    router, speeds = router_for(steady_model(network)), rng.uniform(1, 20, 45).astype(np.float32)
    ends = [Position(n, rng.uniform(0, network.length_m[n])) for n in rng.integers(45, size=80)]
    queries = [Query(ends[n : n + 2], ends[40 + n // 2 :][:1], 0) for n in range(40)]
    plain = [router.fastest(frozen(speeds), query).arrival_s for query in queries]
    guided = [found.arrival_s for found in router.fastest_each(speeds, queries)]
    assert guided == pytest.approx(plain, abs=0.05)


def places(network, count):
    xy = np.random.default_rng(0).uniform(
        network.node_xy.min(0), network.node_xy.max(0), (count, 2)
    )
    return pd.DataFrame(xy, columns=["lon", "lat"])


@pytest.mark.filterwarnings("ignore::stochroute.StochrouteWarning")
@pytest.mark.parametrize(("source", "count"), [(TOWN, 12), ("berlin", 1), ("berlin", 12)])
def test_a_table_has_the_routes_of_a_plain_search(source, count, monkeypatch):
    model = sr.load_model(source)
    usual = model.usual
    model = replace(model, usual=UsualDay.constant(usual.volume[9], usual.speed_mps[9], 0.5))
    points = places(model.network, 12)
    assert (tree_kernels._LINKS_PER_TARGET * 2 * count > model.network.n_links) == (count > 1)
    traced = sr.matrix(model, points, points[:count], seed=1).table
    monkeypatch.setattr(hierarchy, "LEAST_LINKS", 10**6)
    grown = sr.matrix(model, points, points[:count], seed=1).table
    assert traced.error.tolist() == grown.error.tolist()
    assert traced.length_m.to_numpy() == pytest.approx(grown.length_m, abs=0.2, nan_ok=True)
    assert traced.p90_s.to_numpy() == pytest.approx(grown.p90_s, rel=0.002, nan_ok=True)


@pytest.mark.filterwarnings("ignore::stochroute.StochrouteWarning")
def test_a_table_a_batch_and_a_plan_agree_for_one_seed():
    model = sr.load_model("berlin")
    points = places(model.network, 8)
    asked = {"depart": "tue 08:00", "samples": 48, "seed": 5}
    cells = sr.matrix(model, points[:4], points[4:], **asked).table.dropna(subset="mean_s")
    ends = {n: f"{row.lat},{row.lon}" for n, row in points.iterrows()}
    trips = pd.DataFrame({"from": cells.from_id.map(ends), "to": cells.to_id.map(ends)})
    batch = sr.plan_batch(model, trips, **asked).trips
    plans = [sr.plan(model, *pair, **asked).travel_time.mean() for pair in trips.to_numpy()]
    assert batch.mean_s.tolist() == pytest.approx(plans, abs=0.01)
    same_route = np.isclose(batch.length_m, cells.length_m, atol=0.1)
    assert same_route.mean() > 0.8
    assert cells.mean_s[same_route].tolist() == pytest.approx(batch.mean_s[same_route], rel=0.005)


def test_a_damaged_order_in_the_cache_is_made_again(tmp_path, monkeypatch):
    monkeypatch.setenv("STOCHROUTE_CACHE", str(tmp_path))
    first = sr.plan("grid61", "node:A5", "node:I5", seed=1)
    (entry,) = tmp_path.glob("hierarchies/*")
    whole = entry.read_bytes()
    entry.write_bytes(bytes(len(whole)))
    assert sr.plan("grid61", "node:A5", "node:I5", seed=1).links == first.links
    assert entry.read_bytes() == whole
