"""GPX tracks, as a table with a row for each point."""

from pathlib import Path

import pandas as pd

from stochroute.errors import InputError
from stochroute.io.files import open_decompressed
from stochroute.io.safe_xml import parse_xml


def is_gpx(path: Path) -> bool:
    """Whether a file is GPX, by its content."""
    with open_decompressed(path) as stream:
        head = stream.read(4096).replace(b"\0", b"")
    return head.lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n").startswith(b"<") and b"<gpx" in head


def read_gpx(path: Path, name: str) -> pd.DataFrame:
    """The `id`, `time`, `lat` and `lon` of each track point. A track with no name gets `name`."""
    names: list[str] = []
    rows: list[list[str | int]] = []
    opened: list[str] = []
    text: list[str] = []

    def on_start(element: str, attributes: dict[str, str]) -> None:
        opened.append(element)
        text.clear()
        if element == "trk":
            names.append("")
        elif element == "trkpt" and names:
            rows.append([len(names) - 1, "", attributes.get("lat", ""), attributes.get("lon", "")])

    def on_end(_element: str) -> None:
        if opened[-2:] == ["trk", "name"]:
            names[-1] = "".join(text).strip()
        elif opened[-2:] == ["trkpt", "time"] and rows:
            rows[-1][1] = "".join(text).strip()
        opened.pop()

    parse_xml(path, on_start, on_end, text.append)
    if not any(row[1] for row in rows):
        raise InputError(
            f"{path} has no track points with a time. Export a recorded track, not a planned route."
        )
    ids = [
        own if own and names.count(own) == 1 else f"{own or name}-{n}" if len(names) > 1 else name
        for n, own in enumerate(names, 1)
    ]
    points = pd.DataFrame(rows, columns=["id", "time", "lat", "lon"])
    # GPX times are in UTC, whether or not they say so.
    time = points.time.str.replace(r"(T[\d:.]+)$", r"\1Z", regex=True)
    return points.assign(id=[ids[track] for track in points.id], time=time)
