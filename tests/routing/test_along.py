"""Timing a given route, its breakdown, and times without a trip's ends."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely

import stochroute as sr
from stochroute.planning.plan import stretches
from support.osm import TOWN
from support.taxis import taxi_model

ASKED = {"depart": "mon 08:00", "seed": 3}


@pytest.fixture(scope="module")
def model():
    return sr.load_model(TOWN)


@pytest.fixture(scope="module")
def plan(model):
    return sr.plan(model, "node:1", "node:7", alternatives=0, **ASKED)


@pytest.mark.parametrize(
    "form", ["plan", "ids", "table", "line", "dict", "gdf", ".gpx", ".geojson", ".csv", ".txt"]
)
def test_a_planned_route_given_back_gets_the_same_times(model, plan, form, tmp_path):
    file = tmp_path / f"route{form}"
    if form == ".txt":
        file.write_text("\n".join(plan.links))
    elif form.startswith("."):
        plan.save(file)
    line = shapely.geometry.shape(plan.geometry)
    forms = {"plan": plan, "ids": plan.links, "table": plan.breakdown, "line": line}
    forms |= {"dict": plan.geometry, "gdf": plan.to_gdf().to_crs(32632)}
    again = sr.plan_along(model, forms.get(form, file), **ASKED)
    assert again.links == plan.links
    assert again.travel_time.samples == pytest.approx(plan.travel_time.samples, rel=1e-3)


@pytest.mark.filterwarnings("ignore::stochroute.StochrouteWarning")
@pytest.mark.parametrize("source", ["berlin", "grid61"])
def test_lines_of_random_plans_come_back_as_their_links(source):
    model, same = sr.load_model(source), []
    for ends in np.random.default_rng(0).choice(model.network.link_ids, (25, 2)):
        try:
            plan = sr.plan(model, *(f"link:{end}" for end in ends), alternatives=0, seed=1)
        except sr.NoRouteError:
            continue
        again = sr.plan_along(model, plan.geometry, seed=1)
        same.append(again.travel_time.mean() == pytest.approx(plan.travel_time.mean(), rel=0.02))
    assert len(same) > 10
    assert np.mean(same) >= 0.9


def test_shares_of_the_variance_by_hand():
    times_s = np.array([[10.0, 10, 10, 10], [0, 2, 0, 2], [0, 6, 0, 6]])
    assert stretches(times_s, np.ones(3), np.arange(3))["variance_share"].tolist() == [
        0,
        0.25,
        0.75,
    ]
    joined = stretches(times_s, np.ones(3), np.array([0, 2]))
    assert (joined["mean_s"].tolist(), joined["variance_share"].tolist()) == ([11, 3], [0.25, 0.75])


@pytest.mark.filterwarnings("ignore:This model holds no trips")
def test_the_breakdown_adds_up_and_finds_an_incident(model, plan):
    for table in (plan.breakdown, plan.breakdown_by_street):
        totals = table[["length_m", "mean_s", "variance_share"]].sum().tolist()
        assert totals == pytest.approx([plan.length_m, plan.travel_time.mean(), 1])
    assert len(plan.breakdown_by_street) < len(plan.breakdown)
    last = plan.links[-1]
    crash = [{"kind": "incident", "link_id": last, "start": "07:59", "lanes_closed": "all"}]
    table = sr.plan_along(model, plan, events=crash, **ASKED).breakdown
    assert table.variance_share[-2:].sum() > 0.6 > plan.breakdown.variance_share[-2:].sum()
    own, times = plan.reliability, plan.travel_time
    assert own["buffer_time_s"] == pytest.approx(times.quantile(0.95) - times.mean())
    assert 1 < own["travel_time_index"] < own["planning_time_index"]


@pytest.mark.filterwarnings("ignore:This model holds no trips")
def test_routes_that_cannot_be_driven_are_refused(model, plan):
    for route, options, message in (
        ([plan.links[0], plan.links[-1]], {}, "may not turn from"),
        (["nowhere"], {}, "'nowhere', which is no link"),
        ([], {}, "is empty"),
        (shapely.Point(10, 50), {}, "is no line"),
        (shapely.LineString([(10, 50.2), (10.01, 50.2)]), {}, "no road|from the map|outside"),
        (plan, {"closed": f"link:{plan.links[1]}"}, "must do without the closed"),
    ):
        with pytest.raises(sr.InputError, match=message):
            sr.plan_along(model, route, **options)


def test_the_command(cli, plan, tmp_path):
    plan.save(tmp_path / "r.gpx")
    asked = "route", TOWN, "--along", "r.gpx", "--depart", "mon 08:00", "--seed", 3
    answer = json.loads(cli(*asked, "--json", "-o", "r.html").stdout)
    assert answer["travel_time_s"]["mean"] == pytest.approx(plan.travel_time.mean(), rel=1e-3)
    assert [row["link_id"] for row in answer["breakdown"]] == plan.links
    assert "Where the risk lies" in (tmp_path / "r.html").read_text("utf-8")
    assert "Variance" in cli(*asked).stdout
    assert "--via is for choosing" in cli(*asked, "--via", "node:2", code=2).stderr
    assert "both --from and --to" in cli("route", TOWN, "--from", "node:1", code=2).stderr


def test_driving_only_leaves_out_the_ends_in_every_question():
    model, ends = taxi_model(), ["node:1", "node:7"]
    trips = pd.DataFrame([ends], columns=["from", "to"])
    asked = {"samples": 200, "seed": 1}
    fare, driving = (sr.plan(model, *ends, driving_only=own, **asked) for own in (False, True))
    mean_s = driving.travel_time.mean()
    assert mean_s < fare.travel_time.mean() - model.whole_trips.start_s.min()
    asked["driving_only"] = True
    assert sr.plan_batch(model, trips, **asked).trips.mean_s[0] == pytest.approx(mean_s, abs=0.01)
    assert sr.matrix(model, ends, **asked).table.mean_s[1] == pytest.approx(mean_s, rel=0.02)
    assert sr.plan_along(model, driving, **asked).travel_time.mean() == pytest.approx(mean_s)
    model = sr.load_model(TOWN)
    areas = [
        sr.isochrones(model, ends[0], "2min", driving_only=own, seed=1) for own in (False, True)
    ]
    assert (areas[0].to_gdf().area_km2 < areas[1].to_gdf().area_km2).all()


@pytest.mark.parametrize("source", [TOWN, "berlin"])
def test_links_show_the_day_that_a_route_does(source):
    model = sr.load_model(source)
    ends = ("node:1", "node:7") if source == TOWN else ("52.4340,13.5200", "52.4280,13.5420")
    route, hours = sr.plan(model, *ends, seed=1), ("tue 14:30", "tue 03:00")
    day_s, night_s = (
        sr.plan_along(
            model, route, depart=at, driving_only=True, samples=400, seed=1
        ).travel_time.mean()
        for at in hours
    )
    links_s = [
        sr.speeds(model, at).table.set_index("link_id").travel_time_s[route.links].sum()
        for at in hours
    ]
    assert day_s > 1.15 * night_s
    assert links_s[0] / links_s[1] == pytest.approx(day_s / night_s, rel=0.1)


@pytest.mark.filterwarnings("ignore::stochroute.StochrouteWarning")
@pytest.mark.slow
def test_isochrones_toward_a_place_hold_the_points_that_get_there_in_time():
    model, goal = sr.load_model("berlin"), "52.4310,13.5320"
    area = sr.isochrones(model, to=goal, within="150s", confidence=0.5, seed=1).to_gdf().geometry[0]
    network = model.network
    long = np.flatnonzero(network.length_m > 60)
    xy = np.array(
        [shapely.LineString(network.shape(n)).interpolate(0.5, True).coords[0] for n in long]
    )
    times_s = sr.matrix(model, pd.DataFrame(xy, columns=["lon", "lat"]), [goal], seed=2).table.p50_s
    inside, clear = shapely.contains_xy(area, *xy.T), (times_s - 150).abs() > 15
    assert 0.2 < inside.mean() < 0.8
    assert (inside == (times_s < 150))[clear].mean() > 0.95
    outward = sr.isochrones(model, goal, "150s", confidence=0.5, seed=1).to_gdf().geometry[0]
    assert (outward ^ area).area > 0.05 * area.area


@pytest.mark.parametrize("side", ["--from", "--to"])
@pytest.mark.slow
def test_several_places_cover_what_each_does(cli, tmp_path, side):
    def km2(*places):
        asked = "isochrones", TOWN, "--within", "90s", "--confidence", 0.5, "--seed", 1, "--json"
        named = (word for place in places for word in (side, place))
        return json.loads(cli(*asked, *named).stdout)["isochrones"][0]["area_km2"]

    (tmp_path / "p.csv").write_text("id,point\na,node:1\nb,node:7\n")
    assert (
        km2("node:1", "node:7")
        == km2("p.csv")
        == pytest.approx(km2("node:1") + km2("node:7"), rel=0.1)
    )
    assert "either --from or --to" in cli("isochrones", TOWN, "--within", "1min", code=2).stderr
