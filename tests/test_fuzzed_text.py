"""Seeded fuzz of what users type, and of the scenario and trip files that they edit."""

import math
import random
import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stochroute import InputError, load_network
from stochroute.clock import parse_duration, parse_moment
from stochroute.experiments.validation.trips import read_trips
from stochroute.microsim.scenario import background, config
from stochroute.networks.points import locate
from support.osm import TOWN
from support.sumo import MAIN, STEADY, fork_network, write_fork

PIECES = [
    *"0123456789:,.-+ eT٣", "50.0", "10.0", "08:00", "2026-03-02", "sat", "pm", "min", "s", "h",
    "nan", "inf", "9" * 400, "node:", "link:",
]  # fmt: skip
ODD = ["", "-1", "0", "nan", "inf", "1e999", "9" * 30, "x", "1:2:3:4:5", "exp(0)", "exp(", "~x"]
ROUTES = (
    '<vTypeDistribution id="d"><vType id="t" probability="2"/></vTypeDistribution>'
    f'<routeDistribution id="r"><route id="m" edges="{MAIN}" probability="1"/></routeDistribution>'
    f'{STEADY}<flow id="g" type="d" route="r" begin="5" number="9" vehsPerHour="60"/>'
    '<vehicle id="v" depart="7" route="m"/>'
)


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=6).map("".join))
def test_times_and_durations(text):
    with suppress(InputError):
        assert 0 <= parse_duration(text) < math.inf
    with suppress(InputError):
        assert 0 <= parse_moment(text).time_s < math.inf


def test_points():
    town, rng, placed = load_network(TOWN), random.Random(1), 0
    for _ in range(500):
        parts = ["50.0", ",", "10.0"]
        parts[rng.randrange(3)] += rng.choice(PIECES)
        with suppress(InputError):
            placed += bool(locate(town, "".join(parts[rng.randrange(2) :]), "origin"))
    assert 0 < placed < 500


@pytest.mark.sumo
def test_every_value_of_a_scenario(tmp_path, monkeypatch):
    path = write_fork(tmp_path, ROUTES, options={"begin": 0, "end": 600})
    options = config._canonical_options(path)
    # SUMO's own reading is not ours to fuzz.
    monkeypatch.setattr(config, "_canonical_options", lambda _: options)
    monkeypatch.setattr(background, "fix_routes", lambda scenario, *_: (scenario, []))
    outcomes = []

    def load():
        try:
            loaded = background.load_background(path)
            outcomes.append(all(map(math.isfinite, (loaded.end_s, *loaded.busy_s))))
        except InputError:
            outcomes.append("refused")

    for value in re.finditer(r'(?<==")[^"]*', ROUTES):
        for odd in ODD:
            changed = ROUTES[: value.start()] + odd + ROUTES[value.end() :]
            (tmp_path / "fork.rou.xml").write_text(f"<routes>{changed}</routes>")
            load()
    for row, (section, name, value) in enumerate(options):
        for odd in ODD:
            options[row] = (section, name, odd)
            load()
        options[row] = (section, name, value)
    assert set(outcomes) == {True, "refused"}


@pytest.mark.sumo
def test_every_cell_of_a_trips_file(tmp_path):
    traffic, read = background.load_background(write_fork(tmp_path)), 0
    cells = ["id", "from", "to", "depart", "a", "in", "out", "100"]
    for cell in range(len(cells)):
        for odd in (*ODD, '"', "1,2", "node:", "\0"):
            changed = [*cells[:cell], odd, *cells[cell + 1 :]]
            (tmp_path / "trips.csv").write_text(f"{','.join(changed[:4])}\n{','.join(changed[4:])}")
            with suppress(InputError):
                (trip,) = read_trips(tmp_path / "trips.csv", traffic, fork_network())
                assert 0 <= trip.depart_s <= traffic.end_s
                read += 1
    assert 0 < read < len(cells) * len(ODD)
