"""SUMO's induction loops: their E1 output, and their definitions in an additional file."""

import codecs
import os
import re
import warnings
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

import numpy as np
import pandas as pd

from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.files import existing_file, open_decompressed, user_path

_DEFINITIONS = ("inductionLoop", "e1Detector", "detectorDefinition")
_ABREAST_M = 10  # loops on one edge that are closer than this form one station
_GENERATED_ID = re.compile(r"e1det_(.+)_\d+")  # as SUMO's generateTLSE1Detectors.py names them
_MAX_TIME_S = 4e9


class LoopFile(NamedTuple):
    """What an XML file held: readings, definitions, or both."""

    rows: pd.DataFrame  # as `merging.merge_rows` takes them
    definitions: pd.DataFrame  # loop, edge, lane, position_m
    how: dict[str, Any]


def is_xml(source: object) -> bool:
    """Whether `source` is a file that starts with a tag."""
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(user_path(source)):  # noqa: PTH113
        return False
    with open_decompressed(existing_file(source, "file")) as stream:
        head = stream.read(400).replace(b"\0", b"")
    return bool(re.match(rb"<[?!a-zA-Z]", head.lstrip(codecs.BOM_UTF8 + b"\xff\xfe \t\r\n")))


def read_loop_file(source: Any) -> LoopFile:
    """Read E1 output or loop definitions."""
    path = existing_file(source, "detector file")
    ids: list[str] = []
    numbers = array("d")
    defined = []

    def start(tag: str, at: dict[str, str]) -> None:
        if tag == "interval" and "nVehContrib" in at:
            ids.append(at["id"])
            numbers.extend(_interval(at))
        elif tag in _DEFINITIONS:
            edge = at["lane"].rpartition("_")[0] or at["lane"]
            defined.append((at["id"], edge, at["lane"], float(at.get("pos", 0))))

    _parse(path, start)
    if not ids and not defined:
        raise InputError(
            f"{path} holds neither E1 intervals nor inductionLoop definitions. "
            "Give the output file of SUMO's induction loops, or a table."
        )
    names = ["time_s", "interval_s", "flow_vph", "speed_kph", "occupancy", "harmonic"]
    rows = pd.DataFrame(np.array(numbers).reshape(-1, len(names)), columns=names)
    rows = rows.assign(station=pd.Series(ids, dtype=object), lane="", lanes=np.nan)
    rows = rows.assign(offset_s=np.nan, observed=np.nan, is_loop=True)[rows.interval_s > 0]
    speed = "harmonicMeanSpeed" if rows.harmonic.any() else "speed"
    how = {
        "file": str(path),
        "format": "SUMO E1 output (XML)",
        "rows": len(rows),
        "columns": {"station": "id", "time": "begin", "flow": "nVehContrib", "speed": speed}
        | {"occupancy": "occupancy"},
        "units": {"flow": "veh/interval", "speed": "m/s", "occupancy": "percent"},
        "unused": [],
        "time": "s from midnight, stamped at the start",
        "interval": f"{rows.interval_s.median():g} s, from start and end",
    }
    return LoopFile(
        rows, pd.DataFrame(defined, columns=["loop", "edge", "lane", "position_m"]), how
    )


def _interval(at: dict[str, str]) -> tuple[float, ...]:
    begin_s = _seconds(at["begin"])
    length_s = round(_seconds(at["end"]) - begin_s, 3)
    speed_mps = float(at.get("harmonicMeanSpeed", at.get("speed", -1)))
    return (
        begin_s,
        length_s,
        float(at["nVehContrib"]) * 3600 / length_s if length_s else np.nan,
        np.nan if speed_mps == -1 else speed_mps * 3.6,  # -1: nothing passed
        float(at.get("occupancy", "nan")) / 100,
        "harmonicMeanSpeed" in at,
    )


def _seconds(text: str) -> float:
    """Seconds, or [D:]HH:MM:SS as --human-readable-time writes them."""
    parts = reversed(text.split(":"))
    seconds = sum(float(n) * unit for n, unit in zip(parts, (1, 60, 3600, 86_400), strict=False))
    if not 0 <= seconds < _MAX_TIME_S:
        raise ValueError(f"{text!r} is not a time")
    return seconds


def _parse(path: Path, start: Callable[[str, dict[str, str]], None]) -> None:
    def refuse_entity(*_details: object) -> None:
        raise InputError(f"{path} declares XML entities, which are not read. Remove its DOCTYPE.")

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EntityDeclHandler = refuse_entity
    try:
        with open_decompressed(path) as stream:
            parser.ParseFile(stream)
    except InputError:
        raise
    except expat.ExpatError as error:
        raise InputError(
            f"{path} is not complete XML ({error}). SUMO finishes its files only when it closes."
        ) from None
    except (LookupError, ValueError) as error:
        raise InputError(
            f"{path}, line {parser.CurrentLineNumber}: a value is missing or unreadable ({error}). "
            "Correct it, or run SUMO again."
        ) from None


def name_stations(definitions: pd.DataFrame) -> pd.DataFrame:
    """Add `station`: the edge's id, with the position if the edge has loops in several places."""
    loops = definitions.drop_duplicates("loop").sort_values(["edge", "position_m", "loop"])
    apart = loops.position_m.diff() > _ABREAST_M
    section = ((loops.edge != loops.edge.shift()) | apart).cumsum()
    # A second loop on a lane counts the same vehicles again, so it starts another station.
    twin = loops.groupby([section, "lane"]).cumcount()
    position = loops.position_m.groupby(section).transform("min").map("@{:g}".format)
    several = section.groupby(loops.edge).transform("nunique") > 1
    suffixes = zip(position.where(several, ""), twin, strict=True)
    names = [place + f"#{n + 1}" * (n > 0) for place, n in suffixes]
    return loops.assign(station=[edge + name for edge, name in zip(loops.edge, names, strict=True)])


def join_loops(rows: pd.DataFrame, definitions: pd.DataFrame) -> None:
    """Turn the rows of each defined loop into a lane of its station, in place."""
    is_loop = rows.pop("is_loop").notna() if "is_loop" in rows else np.zeros(len(rows), bool)
    loop_ids = rows.station[is_loop].unique()
    station_of = {i: match[1] for i in loop_ids if (match := _GENERATED_ID.fullmatch(i))}
    if len(definitions):
        named = name_stations(definitions)
        station_of |= dict(zip(named.loop, named.station, strict=True))
    if alone := [loop for loop in loop_ids if loop not in station_of]:
        message = (
            f"{len(alone):,} loops, such as {alone[0]!r}, have no definition, so each is a station "
            "of one lane. To join the lanes of an edge, pass the additional file with --stations."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=4)
    stations = rows.station.map(station_of).astype(object)
    joined = stations.notna()
    rows["lane"] = rows.lane.astype(object).mask(
        joined, rows.station + " " + rows.lane.astype(object)
    )
    rows["station"] = stations.where(joined, rows.station)
