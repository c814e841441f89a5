"""Directions of travel, which keep the two sides of a road apart where they share an id."""

import re

import numpy as np
import pandas as pd

from stochroute.io.tables import Table, header_key

_COMPASS = ("n", "ne", "e", "se", "s", "sw", "w", "nw")
_IN_HEADER = re.compile(r"(?i:direction|richtung|direzione|direcci|richting)")
_HEADER_WORDS = {"dir", "bound", "heading", "bearing", "carriageway", "approach", "sens", "sentido"}
_OTHER_SIDES = re.compile(r"(in|out)bound|(anti|counter)?clockwise|(up|down)(stream|town)")
_MOST_DIRECTIONS = 16


def bearing_deg(text: str) -> float:
    """Degrees clockwise from north, from a number or from text such as `NB` or `south-west`."""
    if number := re.fullmatch(r"(-?\d{1,3}(?:[.,]\d+)?) ?°?", text):
        return float(number[1].replace(",", ".")) % 360
    point = re.sub("bound$|b$|orth|outh|ast|est", "", header_key(text))
    return 45.0 * _COMPASS.index(point) if point in _COMPASS else np.nan


def is_direction(text: str) -> bool:
    """Whether a word names a direction of travel, as `NB` and `inbound` do."""
    is_compass_point = text[:1].isalpha() and not np.isnan(bearing_deg(text))
    return is_compass_point or bool(_OTHER_SIDES.fullmatch(header_key(text)))


def find_direction(table: Table, free: list[int]) -> int | None:
    """Which of the `free` columns holds directions, going by its header or else by its values."""
    by_values = None
    for column in free:
        header = table.headers[column]
        words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", header)}
        named = _IN_HEADER.search(header) or words & _HEADER_WORDS
        if "wind" in header.lower() or not (named or _starts_with_direction(table, column)):
            continue
        values = [text for text in table.distinct(column)[1] if text]
        # Towns may name the directions, but a column of many numbers is some measurement.
        if named and (len(values) <= _MOST_DIRECTIONS or not any(v[0].isdigit() for v in values)):
            return column
        if by_values is None and len(values) > 1 and all(map(is_direction, values)):
            by_values = column
    return by_values


def _starts_with_direction(table: Table, column: int) -> bool:
    return any(is_direction(str(cell)) for cell in table.cells.iloc[:20, column])


def split_directions(rows: pd.DataFrame) -> None:
    """Add the `direction` to the name of each station that has several, and drop that column."""
    directions = rows.pop("direction").fillna("").to_numpy(object)
    stated = (directions != "") & (rows.station.to_numpy() != "")
    pairs = pd.DataFrame({"station": rows.station[stated], "text": directions[stated]})
    seen = pairs.drop_duplicates()
    # N, North and northbound are one direction, named as it was first spelled.
    sides = [str(bearing_deg(text)).replace("nan", text.casefold()) for text in seen.text]
    by_side = seen.assign(side=sides).groupby(["station", "side"]).text
    seen = seen.assign(name=by_side.transform("first"))
    seen = seen[seen.groupby("station").name.transform("nunique") > 1]
    if len(seen):
        names = pairs.merge(seen, how="left").set_axis(pairs.index).dropna()
        rows.loc[names.index, "station"] = names.station + "_" + names.name
