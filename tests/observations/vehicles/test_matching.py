import json
from itertools import pairwise

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochroute as sr
from stochroute.observations.vehicles.matching.matcher import Matcher
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.spans import gap_spans
from stochroute.observations.vehicles.traces.read import read_traces
from support.osm import TOWN, osm_text, restriction, way
from support.slow_matcher import best_links
from support.taxis import TRACES, drive, town, trace

# 1 - 2 - 3 - 6, with a side street from 2 to 4. Each way is about 100 m long.
STREETS = way(1, [1, 2]), way(2, [2, 3]), way(3, [3, 6]), way(4, [2, 4])


def roads(tmp_path, *elements):
    (tmp_path / "map.osm").write_text(osm_text(*elements))
    return sr.load_network(tmp_path / "map.osm")


def test_the_route_its_length_and_when_each_link_was_entered(tmp_path):
    matches = sr.match(
        roads(tmp_path, *STREETS), trace((0.2, 0.03), (0.6, -0.03), (1.6, 0), (2.5, 0))
    )
    row = matches.table.iloc[0]
    assert (row.osm_way_ids, row.duration_s, row.matched, row.breaks) == ([1, 2, 3], 30, 1, 0)
    assert row.length_m == pytest.approx(230, abs=1)
    entered_s = (matches.links.entered - row.depart).dt.total_seconds()
    assert entered_s.tolist() == pytest.approx([0, 14], abs=0.1)


def test_a_banned_turn_is_never_taken(tmp_path):
    turn = trace((0.2, 0), (0.7, 0), (1, 0.3), (1, 0.6), (1, 1), step_s=4)
    assert sr.match(roads(tmp_path, *STREETS), turn).table.breaks[0] == 0
    banned = roads(tmp_path, *STREETS, restriction(9, "no_left_turn", 1, 2, 4))
    links = sr.match(banned, turn).links
    for _, piece in links.groupby("piece"):
        indices = [banned.link_index[name] for name in piece.link_id]
        assert all(b in banned.successors(a) for a, b in pairwise(indices))
    assert links.piece.max() == 1


def test_a_trace_that_leaves_the_map_breaks_and_gains_no_detour(tmp_path):
    places = (0, 0), (0.6, 0), (0.8, -2), (1.5, -3), (2.2, -2), (2.4, 0), (3, 0)
    matches = sr.match(roads(tmp_path, *STREETS), trace(*places, step_s=20))
    row = matches.table.iloc[0]
    assert (row.osm_way_ids, row.breaks, row.matched) == ([1, 3], 1, pytest.approx(4 / 7, abs=1e-3))
    assert row.length_m == pytest.approx(120, abs=1)
    assert matches.to_dict()["dropped"]["off_the_map"] == 3
    assert matches.to_gdf().geom_type[0] == "MultiLineString"


def test_a_standing_car_does_not_drive_to_and_fro(tmp_path):
    scatter = np.random.default_rng(1).normal((1.5, 0), 0.04, (100, 2))
    log = trace((0.5, 0), (1, 0), *scatter, (2, 0), (2.5, 0), step_s=2)
    assert sr.match(roads(tmp_path, *STREETS), log).table.length_m[0] == pytest.approx(200, abs=1)


def test_a_trace_with_nothing_to_match_has_its_row(tmp_path):
    parts = trace((0, 0), (1, 0)), trace((0, 5), (1, 5), name="field"), trace((0, 0), name="lone")
    table = sr.match(roads(tmp_path, *STREETS), pd.concat(parts)).table
    assert dict(zip(table.id, table.matched, strict=True)) == {"a": 1, "field": 0, "lone": 0}
    assert sr.match(roads(tmp_path, *STREETS), parts[1]).to_dict()["matched"] == 0


@given(st.integers(0, 10_000))
def test_it_agrees_with_the_slow_matcher(seed):
    matcher = Matcher(town())
    traces = read_traces(drive(1, "2026-03-02", 1, seed=seed), town(), VehicleOptions())
    settings = matcher.settings(traces)
    if (np.hypot(*(np.diff(traces.xy, axis=0) * [71_500, 111_200]).T) < 40).any():
        return  # such points are thinned
    slow, fast = best_links(matcher, traces.xy, traces.time_s, settings), matcher.match(traces)
    for (link, offset_m), entry in zip(slow, fast.entry, strict=True):
        # A point at a junction belongs to either link.
        assert link == fast.pieces.link[entry] or not 1 < offset_m < town().length_m[link] - 1


def test_noisy_traces_are_matched_to_the_links_driven():
    points = drive(60, "2026-03-02", 1, seed=5, step_s=5)
    matched = sr.match(town(), points).links.groupby("id").link_id.agg(set)
    driven = points.groupby("id").true_link.agg(set)
    assert all(driven[name] <= matched[name] for name in driven.index)


def test_a_steady_offset_is_pointed_out():
    points = pd.read_csv(TRACES)
    with pytest.warns(
        sr.StochrouteWarning, match=r"about (29|30|31)\d m east and (1[34]\d|150) m south"
    ):
        sr.match(town(), points.assign(lon=points.lon + 0.0042, lat=points.lat - 0.0013))


def test_gaps_share_a_turns_delay_and_skip_a_long_stop(tmp_path):
    network = roads(tmp_path, *STREETS)
    places = (0.1, 0), (0.8, 0), (1.6, 0), *[(2.4, 0)] * 8, (3, 0)
    traces = read_traces(trace(*places, step_s=30), network, VehicleOptions())
    gaps = gap_spans(network, Matcher(network).match(traces))
    metres = gaps.total(gaps.link_share * network.length_m[gaps.link])
    assert metres == pytest.approx([70, 80, 80, 60], abs=1)
    assert gaps.total(gaps.turn_share) == pytest.approx([0.5, 0.5, 0, 0], abs=0.02)


def test_the_command(cli, tmp_path):
    counts = json.loads(cli("match", TOWN, TRACES, "-o", "routes.csv", "--json").stdout)
    assert (counts["traces"], counts["points"]) == (500, len(pd.read_csv(TRACES)))
    table = pd.read_csv(tmp_path / "routes.csv", dtype={"osm_way_ids": str})
    assert list(table)[:5] == ["id", "osm_way_ids", "length_m", "duration_s", "matched"]
    assert table.osm_way_ids.str.fullmatch(r"\d+( \d+)*").all()


@pytest.mark.parametrize("name", ["routes.geojson", "routes.gpkg"])
def test_lines_are_written_where_the_format_has_them(name, tmp_path):
    sr.match(town(), drive(3, "2026-03-02", 1, seed=1)).save(tmp_path / name)
    routes = geopandas.read_file(tmp_path / name)
    assert routes.to_crs(32632).length.tolist() == pytest.approx(routes.length_m.tolist(), rel=0.01)
