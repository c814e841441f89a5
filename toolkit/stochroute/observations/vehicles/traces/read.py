"""GPS traces from files or frames of any accepted form."""

import json
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.errors import InputError, refusing
from stochroute.io.files import existing_file, open_decompressed
from stochroute.io.safe_xml import parse_xml, root_element
from stochroute.io.tables import Table, TableLike, read_table
from stochroute.networks.network import Network
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions
from stochroute.observations.vehicles.traces.cleaning import Traces, split_trips
from stochroute.observations.vehicles.traces.points import Points, join_points
from stochroute.observations.vehicles.traces.tabular import KNOWN, NAMES, table_points
from stochroute.text import Json

_SENTENCE = re.compile(rb"\$[A-Z]{2}(?:RMC|GGA|ZDA),[^$\r\n]*")
_HISTORY = re.compile(rb'"(latitudeE7|semanticSegments|rawSignals|timelinePath)"')
_COLUMNS = ["id", "time", "lat", "lon"]
_WORST_ACCURACY_M = 200  # a phone's positions beyond this come from masts, not satellites

Row = tuple[str, str, str | float, str | float]


def read_log(path: Path, name: str) -> pd.DataFrame | None:
    """The `id`, `time`, `lat` and `lon` of each point, or None if the file is a plain table.

    A vehicle that the log does not name gets `name`. A planned route has no column of times.
    """
    with open_decompressed(path) as stream:
        head = stream.read(1 << 16).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
    if head.startswith(b"<"):
        rows = _gpx_rows(path, name)
    elif head.startswith((b"{", b"[")) and _HISTORY.search(head):
        with refusing(f"{path} is not a readable location history", "Export it again."):
            rows = list(_history_rows(json.loads(_content(path)), name))
    elif _SENTENCE.search(head):
        rows = list(_nmea_rows(path, name))
    else:
        return None
    if not rows:
        raise InputError(f"{path} holds no track point with a valid position. Export it again.")
    points = pd.DataFrame(rows, columns=_COLUMNS)
    return points if points.time.any() else points.drop(columns="time")


def _content(path: Path) -> bytes:
    with open_decompressed(path, limit=limits.MAX_TABLE_BYTES) as stream:
        content = stream.read()
    limits.check_memory(10 * len(content), f"Reading {path}", "Export a shorter period.")
    return content


def _gpx_rows(path: Path, name: str) -> list[Row]:
    """Of its tracks, or else of its routes. GDAL and gpxpy refuse GPX with a namespace prefix."""
    if (root := root_element(path)).rpartition(":")[2] != "gpx":
        raise InputError(f"{path} is XML of the kind <{root}>. Convert it to GPX or to a table.")
    lines: list[tuple[str, list[str], list[list[str]]]] = []  # the kind, its name, its points
    opened: list[str] = []
    text: list[str] = []

    def on_start(element: str, attributes: dict[str, str]) -> None:
        opened.append(element.rpartition(":")[2])
        text.clear()
        if opened[1:] in (["trk"], ["rte"]):
            lines.append((opened[1], [""], []))
        elif opened[-1] in ("trkpt", "rtept") and lines:
            lines[-1][2].append(["", attributes.get("lat", ""), attributes.get("lon", "")])

    def on_end(_element: str) -> None:
        if opened[1:] in (["trk", "name"], ["rte", "name"]):
            lines[-1][1][0] = "".join(text).strip()
        elif opened[-2:] in (["trkpt", "time"], ["rtept", "time"]) and lines:
            # GPX times are in UTC, whether or not they say so.
            lines[-1][2][-1][0] = re.sub(r"(T[\d:.]+)$", r"\1Z", "".join(text).strip())
        opened.pop()

    parse_xml(path, on_start, on_end, text.append)
    lines = [line for line in lines if line[0] == "trk" and line[2]] or lines
    names = [own for _, (own,), _ in lines]
    ids = [
        own if own and names.count(own) == 1 else f"{own or name}-{n}" if len(names) > 1 else name
        for n, own in enumerate(names, 1)
    ]
    return [(own, t, y, x) for own, line in zip(ids, lines, strict=True) for t, y, x in line[2]]


def _nmea_rows(path: Path, name: str) -> Iterator[Row]:
    """The valid fixes. A GGA sentence has no date, so it serves only in a log without RMC."""
    import pynmea2

    texts = _SENTENCE.findall(_content(path))
    kind = "RMC" if any(text[3:6] == b"RMC" for text in texts) else "GGA"
    if all(text[3:6] == b"GGA" for text in texts):
        raise InputError(f"{path} has no RMC or ZDA sentence, so no date. Record with RMC on.")
    last = None
    for text in texts:
        try:
            fix = pynmea2.parse(text.decode("ascii").strip())
            if fix.sentence_type != "GGA":
                last = datetime.combine(fix.datestamp, fix.timestamp, UTC)
            elif last:
                time = datetime.combine(last.date(), fix.timestamp, UTC)
                last = time + timedelta(days=time < last - timedelta(hours=12))
            if fix.sentence_type == kind and last and fix.is_valid and fix.lat and fix.lon:
                yield name, last.isoformat(), fix.latitude, fix.longitude
        except (ValueError, TypeError, AttributeError, OverflowError):  # garbled on the wire
            yield name, "", "", ""


def _history_rows(document: Json | list[Json], name: str) -> Iterator[Row]:
    """Google's forms: the `Records.json` of Takeout, and the timelines of Android and of iOS."""
    if isinstance(document, list):
        document = {"semanticSegments": document, "locations": document}
    for record in document.get("locations", ()):
        if "latitudeE7" in record and float(record.get("accuracy") or 0) <= _WORST_ACCURACY_M:
            # Some exports write negative numbers as unsigned ones.
            written = np.array([record["latitudeE7"], record.get("longitudeE7")], float).tolist()
            lat, lon = ((own + 2**31) % 2**32 - 2**31 for own in written)
            time = str(record.get("timestamp") or record["timestampMs"])
            yield str(record.get("deviceTag", name)), time, lat / 1e7, lon / 1e7
    points = [
        (signal["position"]["timestamp"], signal["position"]["LatLng"])
        for signal in document.get("rawSignals", ())
        if signal.get("position", {}).get("accuracyMeters", 1e9) <= _WORST_ACCURACY_M
    ]
    for segment in document.get("semanticSegments", ()):
        for point in segment.get("timelinePath", ()):
            after = timedelta(minutes=float(point.get("durationMinutesOffsetFromStartTime", 0)))
            time = point.get("time") or (pd.Timestamp(segment["startTime"]) + after).isoformat()
            points.append((time, point["point"]))
    for time, place in points:
        lat, lon = re.findall(r"-?[\d.]+", place)[:2]
        yield name, time, lat, lon


def read_points(
    source: TracesLike, network: Network, options: VehicleOptions, *, untimed: bool = False
) -> Points:
    """The points of one log, or of several. With `untimed`, a line with no times will do."""
    if not (sources := source if isinstance(source, list | tuple) else [source]):
        raise InputError("No file of traces is named. Give at least one.")
    parts, names = [], []
    for table, name in (_open(one, options) for one in sources):
        parts.append(table_points(table, name, options, network, untimed=untimed))
        names.append(name)
    if len({part.timed for part in parts}) > 1:
        raise InputError("Some of these traces have times and some have none. Give them apart.")
    return join_points(parts, names)


def read_traces(
    source: TracesLike, network: Network, options: VehicleOptions, *, untimed: bool = False
) -> Traces:
    """Their trips, on the road's clock."""
    return split_trips(read_points(source, network, options, untimed=untimed), network)


def holds_traces(source: TracesLike, options: VehicleOptions) -> bool:
    """Whether a table has positions that move, as those of detectors do not."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    try:
        table = _open(first, options)[0]
        own, lat, polyline = (
            options.column(table, r, NAMES[r].split()) for r in ("id", "lat", "polyline")
        )
    except InputError:
        return False
    if (
        table.find("station", "station_id", "detector", "detector_id", "sensor", "sensor_id")
        is not None
    ):
        return False
    if lat is None:
        return polyline is not None
    owners = 1 if own is None else len(table.distinct(own)[1])
    measures = table.find("speed", "speed_kph", "speed_mph", "flow", "volume", "count") is not None
    return len(table.distinct(lat)[1]) > owners or not measures


def _open(source: TableLike, options: VehicleOptions) -> tuple[Table, str]:
    """The table, and the name for a vehicle that has no other."""
    name = "trace"
    if isinstance(source, str | os.PathLike):
        path = existing_file(source, "traces file")
        name = path.name.partition(".")[0]
        if (log := read_log(path, name)) is not None:
            return replace(read_table(log), name=str(path)), name
    return options.read(source, "traces file", KNOWN), name
