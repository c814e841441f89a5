"""Finding a street, or the crossing of two, by the names that the map holds."""

import difflib
import re
import unicodedata
from collections import defaultdict
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.errors import InputError
from stochroute.networks.geometry import displacement_m, point_at
from stochroute.networks.network import Network, Position, Setting
from stochroute.networks.snapping import Role, at_junction, on_link

_AND = re.compile(r"\s*[&/@+]\s*|\s(?:and|at|x|und|ecke)\s", re.IGNORECASE)
_SHORT_FORMS = {
    "st": "street",
    "rd": "road",
    "ave": "avenue",
    "av": "avenue",
    "blvd": "boulevard",
    "dr": "drive",
    "ln": "lane",
    "sq": "square",
    "hwy": "highway",
    "pkwy": "parkway",
    "n": "north",
    "e": "east",
    "s": "south",
    "w": "west",
}
_SAME_STREET_M = 300.0  # pieces of one name that come this close are one street
_SAME_CROSSING_M = 120.0  # dual carriageways meet at up to four nodes
_ROUNDABOUT_M = 60.0  # streets that end this close meet, though they share no node
_MOST_LISTED = 8


class _NameIndex(NamedTuple):
    """The links of each name, and the names under each of their looser spellings."""

    links: dict[str, list[int]]
    spellings: dict[str, list[str]]


_INDEXES: WeakKeyDictionary[Network, _NameIndex] = WeakKeyDictionary()


def find_named(network: Network, text: str, role: Role) -> list[Position]:
    """The middle of the street `text`, or the crossing of two that it names as `A & B`."""
    if len(links := links_named(network, text)):
        return _on_named_street(network, links, text, role)
    splits = [(text[: gap.start()], text[gap.end() :]) for gap in _AND.finditer(text)]
    for names in splits:
        first, second = (links_named(network, name) for name in names)
        if len(first) and len(second):
            return _at_crossing(network, first, second, text, role)
    known = (names for names in splits if any(len(links_named(network, n)) for n in names))
    unknown = next(name for name in next(known, [text]) if not len(links_named(network, name)))
    similar = similar_names(network, unknown)
    hint = f"Did you mean {_listed(similar, ' or ')}? Otherwise write" if similar else "Write"
    raise InputError(
        f"Cannot find the {role} {text!r}: {network.name} has no street {unknown.strip()!r}. "
        f"{hint} LAT,LON in decimal degrees (such as 49.4037,8.6757), node:ID, link:ID, a street's "
        "name or 'STREET & STREET'."
    )


def _exact(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _loose(name: str) -> str:
    """A name without accents, punctuation, spaces or short forms."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    words = re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))
    text = "".join(_SHORT_FORMS.get(word) or re.sub("str$", "strasse", word) for word in words)
    return re.sub("([aou])e", r"\1", text)  # an umlaut may be typed as ae, oe or ue


def _index(network: Network) -> _NameIndex:
    if network not in _INDEXES:
        links, spellings = defaultdict(list), defaultdict(list)
        for link in np.flatnonzero(~network.ferry[: network.original.max() + 1]).tolist():
            for name in filter(None, network.street_names[link].split(";")):
                links[name].append(link)
        for name in links:
            spellings[_loose(name)].append(name)
        _INDEXES[network] = _NameIndex(dict(links), dict(spellings))
    return _INDEXES[network]


def links_named(network: Network, text: str) -> Ints:
    """The links of every street with this name, however it is spelled; no copies."""
    index = _index(network)
    names = index.spellings.get(_loose(text), [])
    # A name of punctuation alone has no loose spelling, so it must match exactly.
    exact = [name for name in names if _exact(name) == _exact(text)]
    names = exact or (names if _loose(text) else [])
    return np.array([link for name in names for link in index.links[name]], int)


def similar_names(network: Network, text: str) -> list[str]:
    """The street names that a slip in `text` may have meant, in quotes."""
    spellings, wanted = _index(network).spellings, _loose(text)
    holding = sorted((key for key in spellings if len(wanted) > 2 and wanted in key), key=len)
    keys = holding or difflib.get_close_matches(wanted, spellings, 3, 0.75)
    return [repr(spellings[key][0]) for key in keys]


def street_suggestions(network: Network, text: str) -> list[str]:
    """A few names that hold `text`, however it is spelled; the shortest first."""
    spellings, wanted = _index(network).spellings, _loose(text)
    keys = sorted((key for key in spellings if wanted and wanted in key), key=len)
    return [name for key in keys[:_MOST_LISTED] for name in spellings[key]]


def _on_named_street(network: Network, links: Ints, text: str, role: Role) -> list[Position]:
    starts, ends = network.link_from[links], network.link_to[links]
    group = _groups(network, np.r_[starts, ends], _SAME_STREET_M, paired=True)[: len(links)]
    middles = [_middle(network, links[group == number]) for number in np.unique(group)]
    if len(middles) > 1:
        places = [
            _place(network, xy, f"link:{network.link_ids[link]}", link) for link, xy in middles
        ]
        raise InputError(
            f"The {role} {text!r} fits {len(places)} streets of {network.name}: {_listed(places)}. "
            "Give one of these points, or a crossing as 'STREET & STREET'."
        )
    return on_link(network, *middles[0], role)


def _middle(network: Network, links: Ints) -> tuple[int, Floats]:
    """Of the links on which a trip can best begin, the one nearest the street's centre."""
    length_m = network.length_m[links]
    xy = np.array([point_at(network, link, network.length_m[link] / 2) for link in links])
    centre = np.average(xy, axis=0, weights=length_m)
    away_m = np.hypot(*displacement_m(centre[None], xy, geographic=network.geographic).T)
    halfway = (network.shape_start[links] + network.shape_start[links + 1] - 1) // 2
    unsuitable = network.shape_setting[halfway] != Setting.STREET
    best = np.lexsort((away_m, network.access_only[links], unsuitable))[0]
    return int(links[best]), xy[best]


def _at_crossing(
    network: Network, first: Ints, second: Ints, text: str, role: Role
) -> list[Position]:
    if np.array_equal(first, second):
        raise InputError(f"The {role} {text!r} names one street twice. Name two that cross.")
    one, other = (np.union1d(network.link_from[s], network.link_to[s]) for s in (first, second))
    nodes = np.intersect1d(one, other)
    if not len(nodes):
        from scipy.spatial import KDTree

        gap_m = KDTree(_metres(network, other)).query(_metres(network, one))[0]
        nodes = one[(gap_m <= _ROUNDABOUT_M) & np.isin(one, _with_one_way_exit(network, one))]
    if not len(nodes):
        raise InputError(
            f"The two streets of the {role} {text!r} do not meet in {network.name}. Name two that "
            "cross, or one of them alone."
        )
    group = _groups(network, nodes, _SAME_CROSSING_M)
    crossings = [nodes[group == number] for number in np.unique(group)]
    if len(crossings) > 1:
        places = [
            _place(network, network.node_xy[node], f"node:{network.node_ids[node]}")
            for node, *_ in crossings
        ]
        raise InputError(
            f"The {role} {text!r} fits {len(places)} crossings of {network.name}: "
            f"{_listed(places)}. Give one of these points."
        )
    return at_junction(network, crossings[0].tolist(), role)


def _with_one_way_exit(network: Network, nodes: Ints) -> Ints:
    """Those of `nodes` that a one-way link leaves, as one does at a roundabout or a slip road."""
    links = np.flatnonzero(np.isin(network.link_from, nodes) | np.isin(network.link_to, nodes))
    ends = network.link_from[links], network.link_to[links]
    steps = set(zip(*ends, network.length_m[links].round(), strict=True))
    return np.array([start for start, end, m in steps if (end, start, m) not in steps], int)


def _metres(network: Network, nodes: Ints) -> Floats:
    return displacement_m(
        network.node_xy[:1], network.node_xy[nodes], geographic=network.geographic
    )


def _groups(network: Network, nodes: Ints, within_m: float, *, paired: bool = False) -> Ints:
    """Single-linkage clusters of nodes. With `paired`, the two halves are the ends of links."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    pairs = KDTree(_metres(network, nodes)).query_pairs(within_m, output_type="ndarray")
    if paired:
        pairs = np.vstack([pairs, np.arange(len(nodes)).reshape(2, -1).T])
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(nodes), len(nodes)))
    return connected_components(graph, directed=False)[1]


def _place(network: Network, xy: Floats, label: str, link: int | None = None) -> str:
    """How to ask for one of several places, and for a street, another that it meets."""
    text = f"{xy[1]:.5f},{xy[0]:.5f}" if network.geographic else label
    if link is None:
        return f"{label} at {text}" if network.geographic else label
    beside = (network.street_names[other] for other in network.successors(link))
    other = next((name for name in beside if name not in ("", network.street_names[link])), "")
    return f"{text} (near {other})" if other else text


def _listed(items: list[str], separator: str = "; ") -> str:
    more = f" and {len(items) - _MOST_LISTED:,} more" * (len(items) > _MOST_LISTED)
    return separator.join(items[:_MOST_LISTED]) + more
