"""`impact`, against the triangle of a deterministic queue and against SUMO."""

import json

import geopandas
import pandas as pd
import pytest

import stochroute as sr
from support.engine import model_with_trips
from support.roads import build_network
from support.sumo import MAIN, write_fork

ROADS = [("in", *"ab"), ("main", *"bc"), ("side", *"bx"), ("back", *"xc"), ("out", *"cd")]
CRASH = {"kind": "incident", "where": "link:main", "start": "08:00", "end": "08:06"}
CRASH |= {"lanes_closed": 1}


@pytest.fixture(scope="module")
def model():
    """Each link takes 100 s. A car comes every 6 s, and there is room for one every 2 s."""
    return model_with_trips(build_network([(*r, 1000, 10) for r in ROADS]), {"in main out": 600})


def test_a_blockage_costs_the_area_between_arrivals_and_departures(model):
    result = sr.impact(model, [CRASH], seed=1)
    facts, table = result.to_dict(), result.table.set_index("link_id")
    # 60 cars gather in 6 minutes, and their queue is gone 3 minutes later.
    assert facts["delay_veh_h"]["mean"] == pytest.approx(60 * 9 / 2 / 60, rel=0.06)
    assert facts["delay_veh_h"]["p10"] < facts["delay_veh_h"]["mean"] < facts["delay_veh_h"]["p90"]
    assert (facts["diverted"], facts["cut_off"], facts["warnings"]) == (0, 0, [])
    assert "08:09" < facts["clears_at"] < "08:11"
    assert table.queue_m["main"] == 500  # up to the blockage at its middle
    assert table.time_after_s["side"] == table.time_before_s["side"] == 100


def test_a_closure_moves_its_flow_to_the_detour(model):
    result = sr.impact(model, closed="link:main", start="08:00", seed=1)
    facts, table = result.to_dict(), result.table.set_index("link_id")
    assert table.flow_before_vph.tolist() == pytest.approx([600, 600, 0, 0, 600], abs=5)
    assert table.flow_after_vph.tolist() == pytest.approx([600, 0, 600, 600, 600], abs=5)
    assert table.time_after_s.isna().tolist() == [False, True, False, False, False]
    # The detour's further 100 s become more behind slow drivers, whose pace varies by a tenth.
    assert 100 < facts["delay_veh_h"]["mean"] * 3600 / 600 < 125
    assert facts["diverted"] == pytest.approx(600 + 50, abs=5)  # with those under way at 08:00
    assert facts["clears_at"] is None


def test_trips_with_no_way_are_cut_off_and_lose_no_hours(model):
    facts = sr.impact(model, closed="link:out@08:00-08:30", seed=1).to_dict()
    # Of 300 cars, those due in its last 100 s take the longer road, and so find it open again.
    late = 100 / 6
    assert facts["cut_off"] == pytest.approx(300 - late, abs=10)
    assert facts["delay_veh_h"]["mean"] == pytest.approx(late * 100 / 3600, abs=0.1)


def test_a_queue_beyond_the_map_is_pointed_out(model):
    with pytest.warns(sr.StochrouteWarning, match="edge of the loaded roads at link:in"):
        sr.impact(model, [CRASH | {"end": "08:40"}], samples=2, seed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "There is no event"),
        ({"events": [CRASH], "start": "15:00", "duration": "1h"}, "No event is in force"),
        ({"events": [CRASH], "duration": "5s"}, "from 1min to 24h"),
        ({"events": [CRASH], "sumo": "x.sumocfg"}, "not a SUMO network"),
    ],
)
def test_bad_input_is_refused(model, options, message):
    with pytest.raises(sr.InputError, match=message):
        sr.impact(model, **options)


def test_the_command_repeats_and_writes_tables_maps_and_pages(model, cli, tmp_path):
    model.save(tmp_path / "m.model")
    pd.DataFrame([CRASH]).to_csv(tmp_path / "e.csv", index=False)
    asked = "impact", "m.model", "--events", "e.csv", "--seed", 1
    result = sr.impact(model, [CRASH], seed=1)
    assert json.loads(cli(*asked, "--json", "-o", "i.gpkg").stdout) == result.to_dict()
    assert (
        geopandas.read_file(tmp_path / "i.gpkg").queue_m.tolist() == result.table.queue_m.tolist()
    )
    assert "Vehicle-hours lost" in cli(*asked, "-o", "i.html").stdout
    assert "vehicle-hours lost" in (tmp_path / "i.html").read_text("utf-8")
    titles = [axes.get_title("left") for axes in result.plot().axes]
    assert titles == ["Time on each link", "Flow", "Cars running late"]


@pytest.mark.sumo
@pytest.mark.parametrize("kind", ["incident", "works"])
def test_sumo_loses_as_many_hours(tmp_path, kind):
    flow = f'<flow id="f" begin="0" end="1200" period="6"><route edges="{MAIN}"/></flow>'
    config = write_fork(tmp_path, flow)
    model = sr.calibrate(sumo=config, runs=2, closure_runs=1, demand=(1, 1), seed=1, workers=1)
    event = {"kind": kind, "where": "link:main2", "start": 300, "end": 540, "lanes_closed": 1}
    result = sr.impact(model, [event], sumo=config, runs=2, seed=1, workers=1)
    facts = result.to_dict()
    sumos = facts["sumo"]
    assert facts["delay_veh_h"]["mean"] == pytest.approx(sumos["delay_veh_h"]["mean"], rel=0.3)
    assert facts["diverted"] == pytest.approx(sumos["diverted"], rel=0.3)
    assert (sumos["diverted"] > 30) == (kind == "works")
    assert result.table.flow_before_vph.tolist() == pytest.approx(
        result.table.sumo_flow_before_vph.tolist(), rel=0.1
    )
