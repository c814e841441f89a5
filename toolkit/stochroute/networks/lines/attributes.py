"""What the columns of a road layer mean, as OpenStreetMap's tags."""

import re
import warnings
from collections.abc import Iterable

import numpy as np

from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import Table
from stochroute.io.tables.headers import header_key
from stochroute.networks.osm.access import ACCESS_KEYS
from stochroute.networks.osm.report import Report
from stochroute.networks.osm.tags import HIGHWAYS

# Column names, in order of preference. Case, spaces and underscores do not count.
_NAME = (
    "name street_name full_name street road_name st_name str_name strasse strassenname nom label"
)
_OSM_CLASS = "highway fclass"
_CLASS = "road_class func_class functional_class class road_type type category"
_ONEWAY = "oneway is_oneway one_way_dir einbahn dir_travel traf_dir"
_DIRECTION = "direction dir flow travel_dir"  # these often hold a compass point instead
_KPH = "speed_kph speed_kmh maxspeed_kph maxspeed_kmh speed_limit_kph speed_limit_kmh kph maxspeed"
_MPH = "speed_mph maxspeed_mph speed_limit_mph mph"
_SPEED = "speed_limit speed_limi speed_lim spd_limit posted_speed speed vmax"
_LANES = "lanes num_lanes lane_count n_lanes no_lanes"
_AS_IN_OSM = (
    "ref junction service tunnel bridge layer motorroad area route ferry duration interval toll"
)

# The first word of these that a class holds decides. "" is no road for cars.
_CLASS_WORDS = {
    "": "foot footway footpath path trail walkway sidewalk cycleway bike bikeway pedestrian steps "
    "stairs bridleway track rail railroad railway proposed construction private busway",
    "motorway_link": "ramp",
    "motorway": "motorway freeway interstate autobahn",
    "trunk": "trunk expressway",
    "service": "service alley driveway parking",
    "secondary": "secondary",
    "tertiary": "tertiary collector",
    "primary": "primary arterial principal major highway",
    "residential": "residential local minor street",
}
_NO = {"no", "n", "false", "f", "0"}
_DIRECTIONS = {
    **dict.fromkeys(("yes", "y", "true", "1", "ft", "f", "forward", "with", "ja"), "yes"),
    **dict.fromkeys(("oneway", "one-way", "one way", "+"), "yes"),
    **dict.fromkeys(("-1", "tf", "t", "reverse", "backward", "against", "-"), "-1"),
    **dict.fromkeys(("no", "n", "false", "0", "b", "both", "2", "nein", "tw"), "no"),
    **dict.fromkeys(("twoway", "two-way", "two way", "alternating"), "no"),
    "reversible": "reversible",
}
_HSTORE = re.compile(r'"([^"]+)"=>"([^"]*)"')


def tags_of(table: Table, report: Report) -> list[dict[str, str]]:
    """Each row's tags. A blank cell gives no tag."""
    keys = (*_AS_IN_OSM.split(), *ACCESS_KEYS, "hgv")
    # A shapefile cuts column names at ten characters.
    columns = {key: column_texts(table, key, key[:10]) for key in keys}
    columns |= {key: column_texts(table, key) for key in table.headers if ":" in key}
    for key in ("tunnel", "bridge"):
        columns[key] = ["no" if text.lower() in _NO else text for text in columns[key]]
    columns |= {
        "name": column_texts(table, *_NAME.split()),
        "lanes": column_texts(table, *_LANES.split()),
        "maxspeed": _speeds(table),
        "highway": _classes(table, report),
        "oneway": (oneways := _oneways(table, report)),
    }
    columns["access"] = [
        "no" if oneway == "closed" else access
        for oneway, access in zip(oneways, columns["access"], strict=True)
    ]
    columns["oneway"] = ["" if oneway == "closed" else oneway for oneway in oneways]
    filled = {key: texts for key, texts in columns.items() if any(texts)}
    # GDAL's OpenStreetMap driver packs most tags into one column.
    return [
        dict(_HSTORE.findall(packed))
        | {key: texts[row] for key, texts in filled.items() if texts[row]}
        for row, packed in enumerate(column_texts(table, "other_tags"))
    ]


def column_texts(table: Table, *names: str) -> list[str]:
    """The cells of the first column that has one of these names; blanks if none has."""
    found = (table.keys.index(key) for key in map(header_key, names) if key in table.keys)
    return [""] * len(table) if (column := next(found, None)) is None else list(table.text(column))


def _classes(table: Table, report: Report) -> list[str]:
    """From the first column that holds classes. Without one, every line is a road."""
    for name in (*_OSM_CLASS.split(), *_CLASS.split()):
        texts = column_texts(table, name)
        meaning = {text: _highway(text) for text in set(texts)}
        from_osm = name in _OSM_CLASS.split()
        if not any(meaning.values()) and not (from_osm and "" in meaning.values()):
            continue
        # In OpenStreetMap's own column, any other value is something other than a road.
        if from_osm and not HIGHWAYS.keys().isdisjoint(texts):
            return ["road" if text == "unknown" else text for text in texts]
        for text in texts:
            if text and meaning[text] is None:
                report.not_understood(name, text)
        return ["road" if meaning[text] is None else meaning[text] or "path" for text in texts]
    report.count("defaulted", "classes", len(table))
    return ["road"] * len(table)


def _highway(text: str) -> str | None:
    """The `highway` value that a class stands for: "" if it is no road, and None if not known."""
    if (plain := text.lower().replace(" ", "_")) in HIGHWAYS:
        return plain
    words = set(re.findall(r"[a-z]+", text.lower()))
    if {"minor", "arterial"} <= words:
        return "secondary"
    return next((key for key, known in _CLASS_WORDS.items() if words & set(known.split())), None)


def _oneways(table: Table, report: Report) -> list[str]:
    texts = [text.lower() for text in column_texts(table, *_ONEWAY.split())]
    for name in _DIRECTION.split() if not any(texts) else ():
        found = [text.lower() for text in column_texts(table, name)]
        if set(found) - {"", "n"} and set(found) <= {"", *_DIRECTIONS}:
            texts = found
            break
    values = set(texts)
    if "t" in values and values <= {"t", "f"}:
        raise InputError(
            f"The one-way column of {table.name} holds T and F, which may mean true and false, or "
            "to and from. Write yes, no or -1 (against the line's direction) instead."
        )
    # In Esri's coding, FT and TF are the two directions and N is neither.
    meaning = _DIRECTIONS | ({"n": "closed"} if values & {"ft", "tf"} else {}) | {"": ""}
    if unknown := sorted(values - meaning.keys()):
        for text in texts:
            if text in unknown:
                report.not_understood("oneway", text)
        _warn(
            f"The one-way column of {table.name} holds {_some(unknown)}, which is not understood, "
            "so those roads are taken to be two-way. Write yes, no or -1."
        )
    report.count("defaulted", "directions", len(texts) * (not any(texts)))
    return [meaning.get(text, "") for text in texts]


def _speeds(table: Table) -> list[str]:
    for names, unit in ((_MPH, " mph"), (_KPH, ""), (_SPEED, None)):
        texts = ["" if text == "0" else text for text in column_texts(table, *names.split())]
        numbers = np.array([int(text) for text in texts if re.fullmatch("[0-9]{1,3}", text)])
        if unit is None and len(numbers) and np.isin(numbers, (25, 35, 45, 55, 65)).mean() > 0.5:
            unit = " mph"
            _warn(
                f"The speed limits of {table.name} state no unit, and are read as mph by their "
                "values. Name the column speed_mph or speed_kph to settle it."
            )
        if any(texts):
            return [text + (unit or "") * text[-1:].isdigit() for text in texts]
    return texts


def _some(values: Iterable[str]) -> str:
    return ", ".join(repr(value[:20]) for value in list(values)[:5])


def _warn(message: str) -> None:
    warnings.warn(message, StochrouteWarning, stacklevel=7)
