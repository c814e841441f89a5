import pandas as pd
import pytest

from stochroute import InputError, StochrouteWarning
from stochroute.networks.assemble import Link, assemble
from stochroute.observations.detectors.stations.placement import place_stations


@pytest.fixture(scope="module")
def motorway():
    """Two carriageways 22 m apart, running north and south."""
    nodes = {"a": (8.0003, 49.0), "b": (8.0003, 49.01), "c": (8.0, 49.01), "d": (8.0, 49.0)}
    links = [Link("north", "a", "b", 1112, 30, 3), Link("south", "c", "d", 1112, 30, 3)]
    return assemble(nodes, links, name="motorway", kind="osm", geographic=True)


def stations(**columns):
    rows = pd.DataFrame(columns)
    return rows.assign(station=list("ABCDEF")[: len(rows)])


@pytest.mark.parametrize("positions_km", [[1, 2, 4], [9, 8, 6]])
def test_links_meet_halfway_between_stations(positions_km):
    placed = place_stations(stations(position_km=positions_km, lanes=[2, 4, None]))
    assert placed.network.link_ids == ("A", "B", "C")
    assert placed.network.length_m.tolist() == [1000, 1500, 2000]
    assert placed.network.lanes.tolist() == [2, 4, 3]
    assert placed.table.link.tolist() == [0, 1, 2]


def test_stations_at_one_position_share_its_stretch():
    placed = place_stations(stations(position_m=[0, 0, 1000]))
    assert placed.network.length_m.tolist() == [500, 500, 1000]
    assert placed.table.doubtful.tolist() == [True, True, False]


def test_a_corridor_from_coordinates_or_from_one_station():
    lengths_m = place_stations(stations(lat=[49, 49.01], lon=8)).network.length_m
    assert lengths_m == pytest.approx([1112, 1112], abs=1)
    assert place_stations(stations(postmile_mi=[3])).network.n_links == 1


def test_driving_order_is_never_guessed():
    with pytest.raises(InputError, match=r"at 'C'.*driving order"):
        place_stations(stations(position_km=[1, 3, 2]))
    with pytest.raises(InputError, match="turns back at 'C'"):
        place_stations(stations(lat=[49, 49.02, 49.01], lon=8))
    southbound = stations(postmile=[1, 2, 3], road="57", direction="S")
    assert place_stations(southbound).network.link_ids == ("C", "B", "A")
    bending = stations(position_km=[1, 2, 3], direction=["N", "NE", "E"])
    assert place_stations(bending).network.n_turns == 2
    ordered = place_stations(stations(position_km=[1, 3, 2], order=[3, 1, 2]))
    assert ordered.network.link_ids == ("B", "C", "A")


@pytest.mark.parametrize("facing", [{}, {"direction": ["W", "E", "E"]}])
def test_an_order_leads_round_hairpin_bends(facing):
    bends = stations(x=[900, 100, 0], y=[0, 600, 0], order=[2, 3, 1], **facing)
    network = place_stations(bends).network
    assert (network.link_ids, network.n_turns) == (("C", "A", "B"), 2)
    assert network.length_m.tolist() == pytest.approx([900, 950, 1000])
    with pytest.raises(InputError, match="'B' has no order"):
        place_stations(stations(x=[900, 100, 0], y=0, order=[2, None, 1]))


def test_an_order_does_not_join_opposite_carriageways():
    facing = stations(x=[0, 900, 900], y=[0, 0, 20], order=[1, 2, 3], direction=["E", "E", "W"])
    assert place_stations(facing).network.n_turns == 1


def test_pems_roads_are_separate_chains_without_ramps(write):
    path = write("""
        ID\tFwy\tDir\tAbs_PM\tType\tLanes
        1\t5\tS\t10.0\tML\t4
        2\t5\tN\t11.0\tML\t4
        3\t5\tS\t11.0\tML\t4
        4\t5\tN\t10.0\tML\t4
        5\t5\tN\t10.5\tOR\t1
    """)
    with pytest.warns(StochrouteWarning, match=r"station 5 \(measures a ramp"):
        network = place_stations(path).network
    assert network.link_ids == ("3", "1", "4", "2")
    assert [network.successors(link).tolist() for link in range(4)] == [[1], [], [3], []]
    assert place_stations(path, only=["2", "4"]).network.link_ids == ("4", "2")


def test_readings_and_stations_must_share_ids():
    listed = pd.DataFrame({"station": [7, 8], "position_m": [0, 500]})
    with pytest.warns(StochrouteWarning, match="not in the stations file"):
        assert place_stations(listed, only=["007", "8", "9"]).network.link_ids == ("007", "8")
    with pytest.raises(InputError, match="same ids"):
        place_stations(listed, only=["X"])


def test_by_link_id(motorway):
    with pytest.warns(StochrouteWarning, match="'east', which the network does not have"):
        placed = place_stations(stations(link_id=["south", "east"]), motorway)
    assert placed.table[["station", "link", "lanes"]].to_numpy().tolist() == [["A", 1, 3]]


def test_direction_picks_the_carriageway_even_if_the_other_is_nearer(motorway):
    listed = stations(lat=49.0025, lon=8.00005, direction=["NB", "southbound", "350", "SW"])
    table = place_stations(listed, motorway).table
    assert table.link_id.tolist() == ["north", "south", "north", "south"]
    assert table.distance_m[:2].tolist() == pytest.approx([18.2, 3.6], abs=0.1)
    assert table.offset_m[0] == pytest.approx(278)
    assert not table.doubtful.any()


def test_doubtful_matches_are_listed(motorway):
    listed = stations(lat=49.005, lon=[8, 8.001, 8], dir=["", "N", "S"], lanes=[3, 3, 1])
    with pytest.warns(StochrouteWarning, match="Doubtful"):
        placed = place_stations(listed, motorway)
    assert placed.to_dict()["doubtful"] == {
        "A": "no direction tells the two carriageways apart",
        "B": "51 m from its link",
        "C": "its link has 3 lanes",
    }


def test_swapped_coordinates_are_pointed_out(motorway):
    with pytest.raises(InputError, match="swapped"):
        place_stations(stations(lat=[8.0], lon=[49.005]), motorway)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("station,position\nA,1\n", "position_km"),
        ("station,lanes\nA,1\n", "has no position"),
        ("station,link_id\nA,x\n", "needs the map"),
        ("station,position_m\nA,1\nA,2\n", "row 3.*listed twice"),
        ("station,lat,lon\nA,-122,37\n", "between -90 and 90"),
        ("station,position_m\n", "lists no stations"),
    ],
)
def test_a_faulty_stations_file_is_refused(write, text, cause):
    with pytest.raises(InputError, match=cause):
        place_stations(write(text))
