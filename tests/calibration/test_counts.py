"""From counts to a demand, to flows on every link, and to a SUMO twin."""

import json
import re

import geopandas
import numpy as np
import openmatrix
import pandas as pd
import pytest
import shapely

import stochroute as sr
from stochroute.calibration.count_tables import read_trip_table
from stochroute.demand.counts import Timetable, geh
from stochroute.demand.pool import RoutePool
from stochroute.demand.trips import Routes
from stochroute.microsim.twin import Fit, Twin, TwinPeriod
from stochroute.networks.network import RoadClass
from support.osm import TOWN
from support.roads import build_network
from support.sumo import fork_network, write_fork
from support.taxis import TRACES, town

pytestmark = pytest.mark.filterwarnings("ignore:The readings hold no speeds")
# One road in, a fork, and one road out of each branch.
ROADS = [("in", *"ab"), ("left", *"bc"), ("right", *"bd"), ("west", *"ce"), ("east", *"df")]
FORK = build_network([(*road, 300, 15, 1, RoadClass.PRIMARY) for road in ROADS])
MORNING = pd.date_range("2026-03-02 07:00", periods=8, freq="15min")


def counted(flows_vph, times=MORNING):
    return pd.concat(
        pd.DataFrame({"station": link, "time": times, "flow_vph": vph})
        for link, vph in flows_vph.items()
    )


def calibrated(source, readings, **options):
    names = readings.station.unique()
    stations = pd.DataFrame({"station": names, "link_id": [name.split("/")[0] for name in names]})
    return sr.calibrate(source, readings, stations=stations, **options)


def flows_vph(model, time="mon 08:00"):
    return sr.speeds(model, time, seed=1).table.set_index("link_id").flow_vph


def test_geh_by_hand():
    assert geh(np.array([1000.0, 0]), np.array([800.0, 0])) == pytest.approx([20 / 3, 0])


def test_cars_are_counted_in_the_slot_in_which_they_pass():
    pool = RoutePool(FORK, Routes.of([[0, 1, 3]]), np.ones(1))
    passing = Timetable(pool, np.full(5, 300.0), 900).passing_vph(np.array([[90.0], [0], [0]]))
    assert passing[:, [0, 1, 3]] == pytest.approx(np.array([[90, 60, 30], [0, 30, 60], [0, 0, 0]]))


def test_what_is_not_counted_follows_from_what_is():
    flows = flows_vph(calibrated(FORK, counted({"in": 900, "west": 200})))
    assert flows[["in", "west"]].tolist() == pytest.approx([900, 200], rel=0.01)
    assert flows[["left", "right"]].tolist() == pytest.approx([200, 700], rel=0.2)


def test_each_kind_of_day_and_time_has_its_own_demand_and_is_saved(tmp_path):
    week = pd.date_range("2026-03-02", periods=7 * 24, freq="1h")
    vph = np.where(week.weekday < 5, 400, 100) * np.where(week.hour == 8, 2, 1)
    calibrated(FORK, counted({"in": vph + week.hour % 2}, week)).save(tmp_path / "m.model")
    demand = sr.load_model(tmp_path / "m.model").demand
    starts = np.flatnonzero(demand.link[demand.route_start[:-1]] == FORK.link_index["in"])
    for day, hour, wanted in ((1, 8, 800), (1, 12, 400), (6, 8, 200), (4, 24 + 8, 200)):
        own = demand.between(day, 3600 * hour, 3600 * hour + 3599)
        assert own.vehicles[np.isin(own.route, starts)].sum() == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize("as_xml", [False, True])
def test_turn_counts_alone_or_on_a_saved_model(tmp_path, as_xml):
    turns = pd.DataFrame({"from_link": "in", "to_link": "right", "time": MORNING, "count": 25})
    readings = counted({"in": 800})
    if as_xml:
        relation = '<edgeRelation from="in" to="right" count="200"/>'
        (turns := tmp_path / "t.xml").write_text(
            f'<data><interval begin="25200" end="32400">{relation}</interval></data>'
        )
    demand = sr.calibrate(FORK, turn_counts=turns).demand.between(0, 8 * 3600, 8 * 3600 + 899)
    turning = demand.routes.totals(demand.routes.turns(FORK) == FORK.turn_between(0, 2))
    assert demand.vehicles @ turning[demand.route] == pytest.approx(demand.slot_s / 36, rel=0.03)
    both = sr.calibrate(calibrated(FORK, readings), turn_counts=turns)
    assert both.fit["counts"]["sites"] == 2
    assert flows_vph(both).left > 4 * flows_vph(both).right


def test_turn_counts_take_reading_options_and_errors_name_their_file(cli, tmp_path):
    links = sr.plan(town(), "node:1", "node:7").links[:2]
    rows = (f"{','.join(links)},07/03/2026 08:{minute},100" for minute in ("00", "15"))
    (tmp_path / "turns.csv").write_text("\n".join(["from,to,time,count", *rows]))
    command = "calibrate", TOWN, "--turn-counts", "turns.csv", "-o", "turns.model"
    assert "turns.csv, row 2, column 'time'" in cli(*command, code=2).stderr
    cli(*command, "--day-first")
    assert np.nanmax(sr.load_model(tmp_path / "turns.model").counts.flow_vph) == 400


def test_counts_that_cannot_be_used_are_named():
    with pytest.warns(sr.StochrouteWarning, match=r"contradict others.*station in/"):
        model = calibrated(FORK, counted({"in/a": 1200, "in/b": 300, "west": 100}))
    assert set(model.fit["counts"]["contradicted"]) == {"in/a", "in/b"}
    days = pd.date_range("2026-03-02", periods=48, freq="1h")
    with pytest.warns(sr.StochrouteWarning, match=r"no vehicle are left out: station in \(1 day"):
        model = calibrated(FORK, counted({"in": (300 + days.hour) * (days.day == 3)}, days))
    assert flows_vph(model, "mon 02:30")["in"] == pytest.approx(302, rel=0.02)
    turns = pd.DataFrame({"from": "in", "to": ["left", "east"], "time": MORNING[0], "flow_vph": 9})
    with pytest.warns(sr.StochrouteWarning, match="in → east .is no turn"):
        sr.calibrate(FORK, turn_counts=turns)


def street(network, name):
    return [i for i, own in zip(network.link_ids, network.street_names, strict=True) if own == name]


@pytest.mark.parametrize("as_omx", [False, True])
def test_a_trip_table_says_where_the_counted_cars_go(tmp_path, as_omx):
    network = town()
    boxes = shapely.box(9.99, 49.999, 10.005, 50.001), shapely.box(10.034, 49.999, 10.05, 50.001)
    zones = geopandas.GeoDataFrame({"id": [4, 9]}, geometry=[*boxes], crs=4326)
    od = pd.DataFrame({"origin": [4], "destination": [9], "trips": [50]})
    if as_omx:
        with openmatrix.open_file(od := tmp_path / "od.omx", "w") as file:
            file["cars"] = np.array([[0, 0], [50.0, 0]])
            file.create_mapping("zone", [9, 4])
    west, east = sr.plan(network, "node:1", "node:7").links[
        :: len(sr.plan(network, "node:1", "node:7").links) - 1
    ]
    plain, told = (
        flows_vph(calibrated(network, counted({west: 600}), **options))[east]
        for options in ({}, {"od": od, "zones": zones})
    )
    assert abs(told - 600) < min(150, abs(plain - 600))
    with pytest.raises(sr.InputError, match=r"zones that are not listed|not a matrix"):
        calibrated(network, counted({west: 600}), od=od, zones=zones[:1])


def test_blank_cells_of_a_trip_table_are_named():
    zones = pd.DataFrame({"id": [1, 2], "point": ["node:1", "node:7"]})
    od = pd.DataFrame({"origin": [1, 2], "destination": [2, 1], "trips": ["50", "n/a"]})
    with pytest.warns(sr.StochrouteWarning, match="in 1 of its rows, the first being row 2"):
        assert read_trip_table(od, zones, town()).trips.tolist() == [[0, 50], [0, 0]]


@pytest.mark.slow
def test_counts_and_traces_keep_each_other_in_either_order():
    link = street(town(), "High Street")[0]
    readings, taxis = counted({link: 640}), sr.calibrate(TOWN, traces=TRACES)
    usual_kph = sr.speeds(taxis, "mon 08:00", seed=1).table.speed_kph
    for model in (
        calibrated(taxis, readings),
        sr.calibrate(calibrated(TOWN, readings), traces=TRACES),
    ):
        assert flows_vph(model)[link] == pytest.approx(640, rel=0.02)
        speeds_kph = sr.speeds(model, "mon 08:00", seed=1).table.speed_kph
        assert np.median(np.abs(speeds_kph / usual_kph - 1)) < 0.05


def test_events_meet_the_counted_cars(recwarn):
    model = calibrated(FORK, counted({"in": 900, "west": 200}))
    recwarn.clear()
    facts = sr.impact(model, closed="link:west@08:00-08:30", seed=1).to_dict()
    assert (facts["demand"], facts["cut_off"]) == ("counts", pytest.approx(100, rel=0.15))
    assert not [own for own in recwarn if "assumed demand" in str(own.message)]


@pytest.mark.sumo
def test_a_twin_is_the_models_own_network_and_meets_its_counts(tmp_path, cli):
    write_fork(tmp_path)
    (net_file,) = tmp_path.glob("*.net.xml")
    readings = counted({"in": 700, "side2": 150, "out": 700})
    calibrated(net_file, readings).save(tmp_path / "m.model")
    asked = "scenario", "m.model", "-o", "twin", "--start", "mon 08:00", "--duration", "20min"
    made = json.loads(cli(*asked, "--check", "--seed", 1, "--json").stdout)
    assert (made["geh_under_5"], made["teleported"], made["trips_from"]) == (1, 0, "counts")
    assert next((tmp_path / "twin").glob("*.net.xml")).read_bytes() == net_file.read_bytes()
    routes = (tmp_path / "twin" / "demand.rou.xml").read_text()
    assert routes.count("side2") == pytest.approx(50, abs=8)
    assert min(map(float, re.findall(r'depart="([\d.]+)"', routes))) >= 8 * 3600
    assert "100% of 3 sites" in (tmp_path / "twin" / "fit.html").read_text("utf-8")
    assert (
        "Only a calibrated model" in cli("scenario", net_file, "-o", "x", "--check", code=2).stderr
    )
    assert fork_network().link_ids == sr.load_model(tmp_path / "m.model").network.link_ids


@pytest.mark.sumo
def test_a_correction_moves_cars_from_a_jam_and_keeps_the_counts(tmp_path):
    write_fork(tmp_path)
    model = calibrated(tmp_path / "fork.net.xml", counted({"in": 700, "out": 700}))
    network, period = model.network, TwinPeriod(0, 7.5 * 3600, 8.5 * 3600)
    twin = Twin(model, network, tmp_path / "fork.net.xml", period, 1.0)
    sites = twin.sites(twin.demand).assign(driven_vph=700.0)
    delay_s = 900.0 * (np.array(network.link_ids) == "main2")
    fit = Fit(model, period, sites, 700, 0, np.zeros(700), delay_s)

    def cars(demand, link):
        passing = demand.routes.totals(demand.routes.link == network.link_index[link])
        return demand.vehicles @ passing[demand.route]

    before, after = twin.demand, twin.corrected(twin.demand, fit)
    assert cars(after, "in") == pytest.approx(cars(before, "in"), rel=0.01)
    assert cars(after, "main2") < 0.8 * cars(before, "main2")


@pytest.mark.sumo
@pytest.mark.parametrize("kind", ["counts", "traces"])
@pytest.mark.slow
def test_a_twin_on_openstreetmap(tmp_path, kind):
    readings = counted(dict.fromkeys(street(town(), "High Street")[:2], 300))
    model = calibrated(TOWN, readings) if kind == "counts" else sr.calibrate(TOWN, traces=TRACES)
    sr.make_scenario(model, tmp_path / "t", start="08:00", duration="15min", check=True, seed=1)
    made = json.loads((tmp_path / "t" / "scenario.json").read_text())
    assert made["geh_under_5"] >= 0.85
    assert made["trips_from"] == ("counts" if kind == "counts" else "usual flows")
