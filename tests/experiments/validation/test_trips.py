from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from stochroute.errors import InputError
from stochroute.experiments.validation.trips import draw_trips, read_trips
from stochroute.microsim.incidents import busy_links
from stochroute.microsim.runs import design_runs
from stochroute.microsim.scenario.background import Background
from stochroute.microsim.scenario.config import Scenario
from stochroute.networks.load import load_network
from support.roads import build_network


def background_of(passes=None, starts=None):
    scenario = Scenario(
        name="s", network_path=None, options={"begin": "28800"}, output_options={}, files={}
    )
    return Background(
        scenario=scenario, end_s=32_400, busy_s=(29_000, 31_000), passes=passes or {},
        starts=starts or {}, vehicles=1000,
    )  # fmt: skip


def test_drawn_trips_follow_the_rule():
    network = load_network("grid61")
    background = background_of(
        {link: i for i, link in enumerate(network.link_ids)}, {network.link_ids[0]: 1000}
    )
    runs = design_runs(runs=3, seed=1, purpose="validate", incidents=0, demand=1)
    by_run = draw_trips(background, network, runs, 122)
    assert [len(trips) for trips in by_run] == [41, 41, 40]
    assert by_run == draw_trips(background, network, runs, 122)
    assert by_run[0][0].route != by_run[1][0].route
    slices = np.array([trip.depart_s - 29_000 for trip in by_run[2]]) - 50 * np.arange(40)
    assert ((slices >= 0) & (slices <= 50)).all()
    barred = {0, *busy_links(background, network).tolist()}
    for trip in (trip for trips in by_run for trip in trips):
        assert not barred & {trip.origin.link, trip.destination.link}
        assert (trip.route[0], trip.route[-1]) == (trip.origin.link, trip.destination.link)
        assert all(network.turn_between(*pair) is not None for pair in pairwise(trip.route))
        assert len(trip.route) >= 5


def test_a_network_with_nowhere_to_go_is_refused():
    network = build_network([("a", 0, 1, 100, 10), ("b", 2, 3, 100, 10)])
    runs = design_runs(runs=1, seed=1, purpose="validate", incidents=0, demand=1)
    with pytest.raises(InputError, match="Give the trips in a file"):
        draw_trips(background_of(), network, runs, 1)


ROAD = build_network(
    [("007", "a", "b", 700, 10), ("-8", "b", "c", 700, 10)],
    nodes={"a": (8.0, 50.0), "b": (8.01, 50.0), "c": (8.02, 50.0)},
    geographic=True,
)


def test_an_ordinary_file_reads_like_a_clean_one(tmp_path):
    clean, messy = tmp_path / "clean.csv", tmp_path / "messy.csv"
    clean.write_text("id,from,to,depart\n01,007,-8,29400\n02,link:007,node:c,\n")
    messy.write_text(
        "My trips\r\n\r\nTo;ID;From ;Depart\r\n-8;01;007;08:10\r\n;;;\r\nnode:c;02;link:007;\r\n",
        encoding="utf-16",
    )
    first, second = trips = read_trips(clean, background_of(), ROAD)
    assert trips == read_trips(messy, background_of(), ROAD)
    assert (first.id, first.depart_s, first.route) == ("01", 29_400, (0, 1))
    assert (first.origin, first.destination) == ((0, 0), (1, 700))
    assert second.depart_s == 30_500


def test_trips_by_coordinates_start_and_end_along_links():
    table = pd.DataFrame({"from_lat": [50], "from_lon": 8.005, "to_lat": 50, "to_lon": 8.0175})
    (trip,) = read_trips(table, background_of(), ROAD)
    assert trip.origin.offset_m == pytest.approx(350, abs=1)
    assert trip.destination.offset_m == pytest.approx(525, abs=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to\n", "no trips"),
        ("id,to\n1,-8\n", "no column 'from'"),
        ("from,to\n007,-8\n-8,007\n", "row 3: No legal route"),
        ("from,to\n007,nowhere\n", "row 2.*nowhere"),
        ("id,from,to\n1,007,-8\n1,007,-8\n", "occurs twice"),
        ("from,to,depart\n007,-8,07:00\n", "outside the scenario"),
        ("from,to,depart\n007,-8,inf\n", "outside the scenario"),
    ],
)
def test_faults_name_their_row(tmp_path, text, message):
    (tmp_path / "trips.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_trips(tmp_path / "trips.csv", background_of(), ROAD)


def test_a_trips_file_in_a_named_code_page(tmp_path):
    traffic, path = background_of(), tmp_path / "trips.csv"
    path.write_bytes("id,from,to\n本町,007,-8\n".encode("cp932"))
    with pytest.raises(InputError, match="--encoding"):
        read_trips(path, traffic, ROAD)
    assert read_trips(path, traffic, ROAD, "cp932")[0].id == "本町"
