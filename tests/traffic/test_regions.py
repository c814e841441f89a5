"""Assumed traffic on a map of two towns and the road between them."""

from dataclasses import replace
from itertools import product

import stochroute as sr
from support.roads import build_network


def test_towns_have_their_own_luck_and_the_country_has_no_rush_hour():
    nodes = {
        (t, x, y): (1e5 * t + 200 * x, 200 * y) for t, x, y in product((0, 1), *[range(25)] * 2)
    }
    pairs = [
        (a, b) for a in nodes for b in ((a[0], a[1] + 1, a[2]), (*a[:2], a[2] + 1)) if b in nodes
    ]
    nodes |= {"farm": (5e4, 0), "inn": (5.1e4, 0)}
    pairs += [((0, 24, 0), "farm"), ("farm", "inn"), ("inn", (1, 0, 0))]
    links = [(f"{a}>{b}", a, b, 200, 14) for pair in pairs for a, b in (pair, pair[::-1])]
    network = build_network(links, nodes=nodes)
    city, region = (sr.load_model(own) for own in (network, replace(network, kind="osm")))
    west, east, road = (
        network.link_index[f"{a}>{b}"] for a, b in (pairs[600], pairs[1800], pairs[-2])
    )
    assert region.deviations.district[west] != region.deviations.district[east]
    assert city.deviations.district.max() == 0
    share = region.usual.volume[-1] / city.usual.volume[-1]
    assert share[road] < 0.45 < 0.9 < share[west]
