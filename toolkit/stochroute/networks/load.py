"""One door for every kind of road network."""

import gc
import gzip
import hashlib
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeAlias, Union

import numpy as np

from stochroute import limits
from stochroute.errors import InputError
from stochroute.io.archive import read_archive, write_archive
from stochroute.io.features import is_gis_file
from stochroute.io.files import (
    PathLike,
    cache_folder,
    existing_file,
    open_decompressed,
    scratch_folder,
)
from stochroute.io.safe_xml import root_element
from stochroute.networks.network import Network
from stochroute.networks.osm.build import network_from_extract
from stochroute.networks.osm.download import Download, server_url
from stochroute.networks.osm.extract import read_osm_json, read_osm_pbf, read_osm_xml
from stochroute.networks.osm.graph import graph_in_memory, network_from_graph, read_graphml
from stochroute.networks.sources.builtin import grid61

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from networkx import MultiDiGraph

MAX_ENTRIES = 32
_LARGE_LINKS = 100_000

NetworkSource: TypeAlias = Union[PathLike, Network, "MultiDiGraph", "GeoDataFrame"]
MapFormat: TypeAlias = Literal["model", "pbf", "json", "osm", "graphml", "net", "lines"]

_ENDINGS = re.compile(
    r"(\.(osm|pbf|net|xml|json|graphml|geojson|shp|gpkg|fgb|parquet|zip|gz|bz2))+$", re.IGNORECASE
)
_ACCEPTED = (
    "Give an .osm, .osm.gz, .osm.bz2, .osm.pbf, .graphml, .net.xml(.gz) or .model file, or road "
    "lines as .shp, .gpkg or .geojson."
)


def content_key(path: Path) -> str:
    """A key that changes whenever the file's bytes do."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def cached(key: str, load: Callable[[], Network], *, refresh: bool) -> Network:
    """The network stored under `key`; or that from `load`, which is then stored."""
    folder = cache_folder("networks")
    if folder is None:
        return load()
    digest = hashlib.sha256(_loader_version() + key.encode(errors="replace")).hexdigest()
    entry = folder / f"{digest[:32]}.model"
    if not refresh:
        with suppress(InputError, OSError):
            network = read_archive(entry).part("network", Network)
            entry.touch()
            return network
    network, is_stored = load(), False
    with suppress(InputError, OSError):
        write_archive(entry, {"network": network})
        is_stored = True
        by_last_use = sorted(folder.glob("*.model"), key=lambda file: file.stat().st_mtime)
        for stale in by_last_use[:-MAX_ENTRIES]:
            stale.unlink()
    if network.n_links > _LARGE_LINKS and is_stored:
        # Its names lie scattered among the parser's objects, and would pin all of their memory.
        del network
        with suppress(InputError, OSError):
            return read_archive(entry).part("network", Network)
        return load()
    return network


@cache
def _loader_version() -> bytes:
    """The loaders' own source, so that no change to a rule can meet an entry made before it."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()


def load_network(
    source: NetworkSource,
    *,
    refresh: bool = False,
    timeout_s: float = 180.0,
    overpass_url: str | None = None,
    nominatim_url: str | None = None,
) -> Network:
    """Load the roads that cars may use, and the turns between them.

    A parsed file or a download is cached on disk, so the next call for it is quick.

    Parameters
    ----------
    source
        ``"grid61"``; ``"berlin"``; ``"place:Heidelberg, Germany"``;
        ``"bbox:WEST,SOUTH,EAST,NORTH"``; an OSMnx graph; a GeoDataFrame of road lines; or the
        path of an OpenStreetMap file (`.osm`, `.osm.gz`, `.osm.bz2`, `.osm.pbf`, Overpass's JSON),
        a GraphML file, road lines (`.shp`, `.gpkg`, `.geojson`), a SUMO network or a model. Graphs
        and lines hold no turn restrictions.
    refresh
        Parse or download again, even if the network is in the cache.
    timeout_s
        The longest that a download may take, retries included, in seconds.
    overpass_url, nominatim_url
        The servers to download from. By default, ``$STOCHROUTE_OVERPASS_URL`` and
        ``$STOCHROUTE_NOMINATIM_URL``, or else those in ``osmnx.settings``, whose other
        settings and cache apply too.

    Returns
    -------
    Network
        Its `report` counts what was dropped, defaulted or not understood.

    Raises
    ------
    InputError
        If the source is missing, damaged, too large or has no road, or a download fails.
    """
    if isinstance(source, Network):
        return source
    if hasattr(source, "set_crs"):
        from stochroute.networks.sources.lines import network_from_lines

        return network_from_lines(source, "roads")
    if hasattr(source, "is_multigraph"):
        name = getattr(source, "name", "") or "graph"
        return network_from_graph(graph_in_memory(source), str(name))
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot load a network from a {type(source).__name__}. Give a path, an OSMnx graph, "
            "a GeoDataFrame, 'place:NAME', 'bbox:WEST,SOUTH,EAST,NORTH', 'grid61' or 'berlin'."
        )
    if source == "grid61":
        return grid61()
    if source == "berlin":
        return _load_file(berlin_path(), "berlin", refresh=refresh)
    if isinstance(source, str) and source.lower().startswith(("place:", "bbox:")):
        servers = server_url("nominatim", nominatim_url), server_url("overpass", overpass_url)
        download = Download(source, *servers, timeout_s, refresh)
        return cached(download.key, lambda: _fetch(download), refresh=refresh)
    if (
        isinstance(source, str)
        and re.fullmatch(r"[^./\\]+", source)
        and not os.path.lexists(source)
    ):
        raise InputError(
            f"The map {source!r} does not exist. To download a town, write 'place:{source}'; "
            "the built-in networks are grid61 and berlin."
        )
    file = existing_file(source, "map")
    return _load_file(file, _ENDINGS.sub("", file.name) or file.name, refresh=refresh)


def berlin_path() -> Path:
    """The Berlin-Adlershof network that the eclipse-sumo package installs."""
    spec = find_spec("sumo")
    homes = [*((spec and spec.submodule_search_locations) or ()), os.environ.get("SUMO_HOME")]
    for home in filter(None, homes):
        if (path := Path(home, "tools/game/DRT/osm.net.xml")).is_file():
            return path
    raise InputError("The berlin network comes with SUMO. Run `pip install eclipse-sumo`.")


def map_format(file: Path) -> MapFormat:
    """The kind of a map file, by its content."""
    with file.open("rb") as stream:
        head = stream.read(32)
    if file.suffix != ".model" and (head.startswith(b"PAR1") or is_gis_file(file)):
        return "lines"
    if head.startswith(b"PK") or file.suffix == ".model":
        return "model"
    if b"OSMHeader" in head:
        return "pbf"
    with open_decompressed(file) as stream:
        start = stream.read(256).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")[:1]
    if start == b"{":
        return "json"
    if start not in (b"<", b""):
        raise InputError(f"{file} is not a map: it is neither XML nor PBF. {_ACCEPTED}")
    try:
        root = root_element(file)
    except InputError as error:
        raise InputError(f"{error} {_ACCEPTED}") from None
    formats: tuple[MapFormat, ...] = ("osm", "graphml", "net")
    for known in formats:
        if root == known:
            return known
    hint = "Give the net-file that it names." if "onfiguration" in root else _ACCEPTED
    raise InputError(f"{file} is not a map: its outermost XML element is <{root}>. {hint}")


def _load_file(file: Path, name: str, *, refresh: bool) -> Network:
    kind = map_format(file)
    if kind == "model":
        return read_archive(file).part("network", Network)
    if kind == "lines":  # not cached: a shapefile is several files, and the reader may warn
        from stochroute.networks.sources.lines import read_lines_file

        return replace(read_lines_file(file), name=name)
    size = file.stat().st_size
    limits.check_limit(size, limits.MAX_FILE_BYTES, f"bytes in {file}", "Cut the map down.")
    network = cached(content_key(file), lambda: _parse(file, kind, file.name), refresh=refresh)
    return replace(network, name=name)


def _parse(file: Path, kind: MapFormat, name: str) -> Network:
    with _collector_paused():
        if kind == "net":
            from stochroute.networks.sources.sumo import read_sumo_network

            network = read_sumo_network(file)
            with open_decompressed(file) as stream:
                packed = gzip.compress(stream.read(), 3, mtime=0)
            return replace(network, sumo_file=np.frombuffer(packed, np.uint8))
        if kind == "graphml":
            return network_from_graph(read_graphml(file), name)
        read = {"pbf": read_osm_pbf, "json": read_osm_json}.get(kind, read_osm_xml)
        return network_from_extract(read(file), name)


def _fetch(download: Download) -> Network:
    with scratch_folder() as folder:
        file = folder / "download.osm"
        place = download.save(file)
        network = _parse(file, map_format(file), download.source.partition(":")[2].strip())
    origin = {"downloaded": datetime.now(UTC).date().isoformat()}
    return replace(network, report=network.report | origin | ({"place": place} if place else {}))


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Parsing makes millions of objects that all stay alive; scanning them is wasted time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
