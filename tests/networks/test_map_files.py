import bz2
import gzip
import random
import re
from contextlib import suppress

import numpy as np
import osmium
import pytest

from stochroute import InputError, limits, load_network
from support.osm import TOWN, as_overpass_json, links_by_ends, osm_text, restriction, way

TEXT = TOWN.read_text(encoding="utf-8")


def as_pbf(source, path):
    with osmium.SimpleWriter(str(path)) as writer:
        for element in osmium.FileProcessor(str(source)):
            writer.add(element)
    return path


def assert_same(network, expected):
    assert network.link_ids == expected.link_ids
    assert network.report == expected.report
    for name in ("length_m", "lanes", "free_speed_mps", "turn_to", "turn_delay_s", "shape_xy"):
        np.testing.assert_allclose(getattr(network, name), getattr(expected, name), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.osm.gz", gzip.compress(TEXT.encode(), mtime=0)),
        ("a.osm.bz2", bz2.compress(TEXT.encode())),
        ("gzip under a wrong name.OSM", gzip.compress(TEXT.encode(), mtime=1)),
        ("overpass.json", as_overpass_json(TOWN)),
        ("marqué.osm", TEXT.encode("utf-8-sig")),
        ("a.osm", TEXT.replace("UTF-8", "UTF-16").encode("utf-16")),
        ("a.osm", TEXT.encode("utf-16")),
        ("a.xml", ("\n" + TEXT).replace("\n", "\r\n").encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_ordinary_files_equal_the_clean_one(tmp_path, town, name, content):
    (tmp_path / name).write_bytes(content)
    assert_same(load_network(tmp_path / name), town)


@pytest.mark.parametrize(("encoding", "name"), [("windows-1252", "Straße"), ("Shift_JIS", "本町")])
def test_a_declared_code_page(tmp_path, encoding, name):
    text = TEXT.replace("UTF-8", encoding).replace("Bypass", name)
    (tmp_path / "a.osm").write_bytes(text.encode(encoding))
    assert name in load_network(tmp_path / "a.osm").street_names


def test_pbf_equals_xml(tmp_path, town):
    assert_same(load_network(as_pbf(TOWN, tmp_path / "town.osm.pbf")), town)


@pytest.mark.parametrize("pbf", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_unsorted_elements_negative_ids_and_gaps(tmp_path, pbf, sign):
    nodes = {sign * node: (node, 0) for node in (5, 1, 4, 2, 7)}
    head, *body, tail = osm_text(way(sign, [sign * n for n in range(1, 8)]), nodes=nodes).split(
        "\n"
    )
    path = tmp_path / "a.osm"
    path.write_text("\n".join([head, *body[::-1], tail]))
    network = load_network(as_pbf(path, tmp_path / "a.pbf") if pbf else path)
    assert set(links_by_ends(network)) == {
        (sign * a, sign * b) for a, b in [(1, 2), (2, 1), (4, 5), (5, 4)]
    }
    assert network.report["dropped"] == {"ways_cut_at_missing_nodes": 1}


def test_what_an_editor_deleted_stays_deleted(load_osm):
    network = load_osm(
        '<node id="-8" action="delete" timestamp="soon" uid="-1"/>',
        way(1, [1, 2]),
        way(2, [2, 3, -8], maxspeed=70),
        way(3, [2, 4]).replace("<way", '<way action="delete"'),
        way(4, [2, 5]).replace("<way", '<way visible="false"'),
        restriction(1, "no_straight_on", 1, 2, 2).replace("<relation", '<relation action="delete"'),
    )
    assert set(links_by_ends(network)) == {(1, 2), (2, 1), (2, 3), (3, 2)}
    assert (network.banned_turns, network.report["dropped"]["deleted_elements"]) == (0, 4)


def test_two_nodes_in_one_place_make_a_link_of_some_length(load_osm):
    assert load_osm(way(1, [1, 1, 2]), nodes={1: (0, 0), 2: (0, 0)}).length_m.min() == 0.1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"<osm/>", "no road"),
        (TEXT.encode()[:3000], "truncated"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-40], "truncated"),
        (b"id,lat,lon\n", "Give an .osm"),
        (b'{"type": "FeatureCollection", "features": []}', "GeoJSON"),
        (b"<html/>", "not a map"),
        (b"<sumoConfiguration/>", "net-file"),
        (b"PK\x03\x04 zip", "damaged"),
        (TEXT.replace('lat="50.004"', 'lat="50,004"').encode(), r"line \d+"),
        (TEXT.replace('lat="50.004"', 'lat="nan"').encode(), "latitude nan"),
        (TEXT.replace("</osm>", "<remark>timed out</remark></osm>").encode(), "did not finish"),
        (b'<!DOCTYPE osm [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><osm>&b;</osm>', "entity"),
        (b'<!DOCTYPE net [<!ENTITY a SYSTEM "other.txt">]><net>&a;</net>', "entity"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_the_cause(tmp_path, content, cause):
    (tmp_path / "a.osm").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        load_network(tmp_path / "a.osm")


def test_a_truncated_pbf(tmp_path):
    path = as_pbf(TOWN, tmp_path / "a.osm.pbf")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="truncated"):
        load_network(path)


@pytest.mark.parametrize(
    ("source", "cause"),
    [("Heidelberg", "place:Heidelberg"), ("no.osm", "does not exist"), (3, "Give a path")],
)
def test_bad_sources(source, cause):
    with pytest.raises(InputError, match=cause):
        load_network(source)


@pytest.mark.parametrize(("limit", "value"), [("MAX_FILE_BYTES", 3000), ("MAX_LINKS", 20)])
def test_limits(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    (tmp_path / "a.osm.gz").write_bytes(gzip.compress(TEXT.encode() + b" "))
    with pytest.raises(InputError, match="over the limit"):
        load_network(tmp_path / "a.osm.gz")


def mutated(content, rng):
    """One value replaced, one line lost or doubled, or one byte changed."""
    values = list(re.finditer(rb'(?<==")[^"]*|(?<=>)[^<\n]+(?=</)|(?<=": )[^,\n]+', content))
    lines, kind = content.split(b"\n"), rng.random()
    if values and kind < 0.7:
        odd = [b"", b"-1", b"0", b"nan", b"1e999", b"9" * 30, b"x", b"[", b"[[1], {}]", b"1,2 3"]
        start, end = rng.choice(values).span()
        return content[:start] + rng.choice([*odd, rng.choice(values)[0]]) + content[end:]
    if values and kind < 0.9:
        line = rng.randrange(len(lines))
        return b"\n".join(
            lines[:line] + lines[line : line + 1] * rng.choice([0, 2]) + lines[line + 1 :]
        )
    at = rng.randrange(len(content))
    return content[:at] + bytes([rng.randrange(256)]) + content[at + 1 :]


@pytest.mark.parametrize(
    "kind", ["osm", "pbf", "json", "graphml", pytest.param("net", marks=pytest.mark.sumo)]
)
def test_fuzzed_maps_load_or_raise_our_error(tmp_path, town, kind, request):
    path = tmp_path / f"a.{kind}"
    if kind == "graphml":
        town.save(path)
    elif kind == "pbf":
        as_pbf(TOWN, path)
    elif kind == "json":
        path.write_bytes(as_overpass_json(TOWN))
    else:
        path.write_bytes(
            (TOWN if kind == "osm" else request.getfixturevalue("sumo_net")).read_bytes()
        )
    clean, rng, loaded = path.read_bytes(), random.Random(1), []
    for _ in range(120):
        path.write_bytes(mutated(clean, rng))
        with suppress(InputError):
            loaded.append(load_network(path))
    assert len(loaded) < 120
    assert all(np.isfinite(network.turn_delay_s).all() for network in loaded)


@pytest.mark.realdata
def test_every_real_map_loads(real_data):
    for path in [*(real_data / "maps").iterdir(), *real_data.glob("scenarios/*/*.net.xml*")]:
        if path.name == "josm_action_delete.osm":
            with pytest.raises(InputError, match="no road"):
                load_network(path)
        else:
            network = load_network(path)
            assert network.geographic
            assert len(network.link_index) == network.to_dict()["links"] > 10
