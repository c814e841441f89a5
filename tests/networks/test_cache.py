import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from stochroute import load_network
from stochroute.networks import load
from support.osm import TOWN


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("STOCHROUTE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "networks"


@pytest.fixture
def parsed(folder, monkeypatch):
    paths, read = [], load.read_osm_xml
    monkeypatch.setattr(load, "read_osm_xml", lambda path: paths.append(path) or read(path))
    return paths


def test_the_key_is_the_content_and_the_loader(parsed, tmp_path, monkeypatch):
    first, copy = load_network(TOWN), tmp_path / "copy.osm"
    copy.write_bytes(TOWN.read_bytes())
    again = load_network(copy)
    assert (len(parsed), again.name, again.report) == (1, "copy", first.report)

    before = copy.stat()
    copy.write_bytes(TOWN.read_bytes().replace(b"Bypass", b"Byways"))
    os.utime(copy, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "Byways" in load_network(copy).street_names

    load_network(TOWN, refresh=True)
    monkeypatch.setattr(load, "_loader_version", lambda: b"newer")
    load_network(TOWN)
    assert len(parsed) == 4


@pytest.mark.parametrize("kept", [0, 10, 3000])
def test_a_damaged_entry_is_replaced(parsed, folder, kept):
    expected = load_network(TOWN).link_ids
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:kept])
    assert load_network(TOWN).link_ids == load_network(TOWN).link_ids == expected
    assert len(parsed) == 2


def test_a_cache_that_cannot_be_written(folder, town):
    folder.parent.write_text("a file is in the way")
    assert load_network(TOWN).link_ids == town.link_ids


def test_many_writers_and_readers_at_once(folder, town):
    with ThreadPoolExecutor(4) as pool:
        networks = list(pool.map(lambda n: load_network(TOWN, refresh=n % 2 == 0), range(12)))
    assert {network.link_ids for network in networks} == {town.link_ids}
    assert len(list(folder.iterdir())) == 1


def test_the_least_recently_used_entries_go(folder, town, monkeypatch):
    monkeypatch.setattr(load, "MAX_ENTRIES", 2)
    for key in "abc":
        load.cached(key, lambda: town, refresh=False)
        for entry in folder.iterdir():
            os.utime(entry, (0, entry.stat().st_mtime - 10))
    assert len(list(folder.iterdir())) == 2
    assert load.cached("b", pytest.fail, refresh=False).link_ids == town.link_ids
