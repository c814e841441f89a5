"""What a header says that its column measures, and in which unit."""

import re
from functools import lru_cache
from typing import NamedTuple

from stochroute.io.tables import header_key

QUANTITIES = {"flow": "flow_vph", "speed": "speed_kph", "occupancy": "occupancy"}
KM_PER_MILE = 1.609344


class Unit(NamedTuple):
    """A value times `factor` is in veh/h, km/h or a fraction."""

    name: str
    factor: float | None  # None for a count over the reading's own interval
    per_lane: bool = False


class Measure(NamedTuple):
    """What one column holds."""

    quantity: str
    unit: Unit | None = None
    lane: str = ""
    station: str = ""  # in a wide table


COUNT = Unit("veh/interval", None)
KPH = Unit("km/h", 1)
MPH = Unit("mph", KM_PER_MILE)
FRACTION = Unit("fraction", 1)
PERCENT = Unit("percent", 0.01)

_SPELLINGS = {
    "speed": {
        "kph|kmph|(km|kilomet(er|re)s)(per)?(h|hr|hour|h1)": KPH,
        "mph|(mi|miles)(per)?(h|hr|hour)": MPH,
        "mps|(m|met(er|re)s)(per)?(s|sec|second|s1)": Unit("m/s", 3.6),
    },
    "occupancy": {
        "frac|fraction|ratio|proportion|share|01|0to1": FRACTION,
        "pct((of)?time)?|perc|percent|percentage|0100": PERCENT,
    },
}
_FLOW_UNIT = re.compile(
    r"(?:(?:number|no)of)?(?P<vehicles>vehicles?|vehs?|counts?|kfz|fz|v)?"
    r"(?P<lane>(?:per)?(?:lane|ln))?(?:(?:per|p)?(?:(?P<n>[1-9]\d{0,3})?"
    r"(?P<period>days?|hours?|hrs?|h1?|minutes?|mins?|seconds?|secs?|s)"
    r"|(?P<count>interval|count|period)))?(?P<lane_last>(?:per|p)?(?:lane|ln|l))?"
)
_PERIODS = {"d": ("day", 86_400), "h": ("h", 3600), "m": ("min", 60), "s": ("s", 1)}
_WORDS = {
    "flow": "flowrate|flow|volume|vol|counts?|vehicles|nveh|intensity|q(?=veh|vph|kfz)|(?=vph)",
    "speed": "speed|velocity|spd|v(?=km|kph|mph)|(?=(?:mph|kph|kmh)$)",
    "occupancy": "occupancy|occup|occ",
}
_FILLER = "(?:avg|average|mean|total|harmonic|traffic|vehicle|veh|carriageway|value)*"
_HEADER = {
    quantity: re.compile(
        rf"(?:(?:lane|ln|l)(?P<lane>\d+))?{_FILLER}(?P<hourly>hourly)?(?P<pct>pct)?"
        rf"(?P<word>{words})(?:avg|mean|total|value)?(?:(?:lane|ln|l)(?P<lane_mid>\d+))?(?:in)?"
        r"(?P<unit>.*?)(?:(?:lane|ln|l)(?P<lane_last>\d+))?"
    )
    for quantity, words in _WORDS.items()
}


def unit_choices(quantity: str) -> str:
    """The units of a quantity, for messages."""
    if quantity == "flow":
        return "veh/h, veh/interval or one like veh/5min, with /lane added if it is per lane"
    return " or ".join(unit.name for unit in _SPELLINGS[quantity].values())


def unit_in_row(quantity: str, text: str) -> Unit | None:
    """As `parse_unit`, for a cell in a row of units, where a sign alone may stand for a count."""
    if quantity == "flow" and text.strip("[]() ").lower() in ("#", "n", "no.", "number"):
        return COUNT
    # In a header, "cars" may stand beside "trucks", so it is a unit only here.
    return parse_unit(quantity, re.sub(r"(?i)\b(cars?|autos?)\b", "veh", text))


def parse_unit(quantity: str, text: str) -> Unit | None:
    """The unit of `quantity` that `text` spells, if any."""
    key = header_key(text)
    if quantity != "flow":
        spellings = _SPELLINGS[quantity].items()
        return next((unit for pattern, unit in spellings if re.fullmatch(pattern, key)), None)
    match = _FLOW_UNIT.fullmatch(key)
    if key in ("s", "v"):  # flow_S is southbound
        return None
    if not match or not (match["vehicles"] or match["period"] or match["count"]):
        return None
    unit = COUNT
    if match["period"]:
        name, seconds = _PERIODS[match["period"][0]]
        unit = Unit(f"veh/{match['n'] or ''}{name}", 3600 / (int(match["n"] or 1) * seconds))
    if match["lane"] or match["lane_last"]:
        return Unit(unit.name + "/lane", unit.factor, per_lane=True)
    return unit


@lru_cache(maxsize=4096)
def parse_measure(header: str) -> Measure | None:
    """Read a header such as `Lane 2 Flow (Veh/5 Minutes)`. `Speed limit` is not a measure."""
    key = header_key(re.sub(r"\b0\s*(-|–|to|\.\.)\s*1\b", "fraction", header))
    if re.search(r"(?i)count[ _-]s$", header):  # southbound, and no plural
        return None
    for quantity, pattern in _HEADER.items():
        if not (match := pattern.fullmatch(key)):
            continue
        spelled = match["unit"] or ("h" if match["hourly"] else match["pct"] or "")
        unit = parse_unit(quantity, spelled)
        # In count_day, the day may as well be the date.
        if spelled == "day" or (spelled and unit is None and spelled != "perlane"):
            continue
        if not spelled and match["word"] in ("count", "counts", "vehicles", "nveh"):
            unit = COUNT
        lane = match["lane"] or match["lane_mid"] or match["lane_last"] or ""
        return Measure(quantity, unit, lane)
    return None


def parse_wide_measure(header: str) -> Measure | None:
    """Read a header that joins a station's id to a measure, as `A12_speed_kph` does."""
    cuts = [cut.span() for cut in re.finditer(r"[\s_.:|\-/]+", header[:200])]
    splits = [(header[:start], header[end:]) for start, end in cuts]
    splits += [(header[end:], header[:start]) for start, end in reversed(cuts)]
    for station, rest in splits:
        if station and (measure := parse_measure(rest)):
            return measure._replace(station=station)
    return None
