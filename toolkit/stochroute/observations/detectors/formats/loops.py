"""SUMO's induction loops: their E1 output, and their definitions in an additional file."""

import codecs
import os
import re
import warnings
from array import array
from typing import NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.files import PathLike, existing_file, open_decompressed, user_path
from stochroute.io.safe_xml import amount, parse_xml
from stochroute.text import Json

_DEFINITIONS = ("inductionLoop", "e1Detector", "detectorDefinition")
_ABREAST_M = 10  # loops on one edge that are closer than this form one station
_GENERATED_ID = re.compile(r"e1det_(.+)_\d+")  # as SUMO's generateTLSE1Detectors.py names them


class LoopFile(NamedTuple):
    """What an XML file held: readings, definitions, or both."""

    rows: pd.DataFrame  # as `merging.merge_rows` takes them
    definitions: pd.DataFrame  # loop, edge, lane, position_m
    how: Json


def is_xml(source: object) -> TypeGuard[PathLike]:
    """Whether `source` is a file that starts with a tag."""
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(user_path(source)):  # noqa: PTH113
        return False
    with open_decompressed(existing_file(source, "file")) as stream:
        head = stream.read(400).replace(b"\0", b"")
    return bool(re.match(rb"<[?!a-zA-Z]", head.lstrip(codecs.BOM_UTF8 + b"\xff\xfe \t\r\n")))


def read_loop_file(source: PathLike) -> LoopFile:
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

    parse_xml(path, start, if_broken="SUMO finishes its files only when it closes.")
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
    begin_s = amount(at["begin"])
    length_s = round(amount(at["end"]) - begin_s, 3)
    speed_mps = float(at.get("harmonicMeanSpeed", at.get("speed", -1)))
    return (
        begin_s,
        length_s,
        float(at["nVehContrib"]) * 3600 / length_s if length_s else np.nan,
        np.nan if speed_mps == -1 else speed_mps * 3.6,  # -1: nothing passed
        float(at.get("occupancy", "nan")) / 100,
        "harmonicMeanSpeed" in at,
    )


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
