"""The headers that columns of readings go by, as `header_key` spells them."""


def _combined(words: str, *suffixes: str) -> tuple[str, ...]:
    return tuple(word + suffix for suffix in ("", *suffixes) for word in words.split())


_STATION_WORDS = ("station", "vds", "site", "detector", "sensor", "loop", "counter", "det")
STATION_NAMES = (
    *(name for word in _STATION_WORDS for name in _combined(word, "id", "no", "number", "code")),
    *_combined("id stationname sitename"),
)
SEGMENT_NAMES = (
    *_combined("segment tmc xdseg pair", "id", "code"),
    *("xdid", "reportid"),
)
LINK_NAMES = ("linkid", "link", "edgeid", "edge")
LANES_NAMES = ("lanes", "nlanes", "numlanes", "numberoflanes", "lanecount")
DIRECTION_NAMES = ("direction", "dir", "directionoftravel")
_STARTS = (
    "timestamp datetime time localtime starttime intervalstart periodstart start begin timeofday "
    "measurementtime measurementtstamp 5minutes 15minutes 30seconds hour ts t"
)
_ENDS = "end endtime intervalend periodend timeend timeperiodending"
_TIME_SUFFIXES = ("utc", "local", "s", "sec", "min")

# For each role, the likeliest name first.
NAMES = {
    "station": (*STATION_NAMES, *LINK_NAMES, *SEGMENT_NAMES),
    "time": _combined(_STARTS, *_TIME_SUFFIXES),
    "end": _combined(_ENDS, *_TIME_SUFFIXES),
    "date": ("date", "localdate", "reportdate", "day"),
    "lane": ("lane", "laneid", "laneno", "lanenumber", "laneindex"),
    "lanes": LANES_NAMES,
    "direction": DIRECTION_NAMES,
    "observed": ("pctobserved", "observedpct", "percentobserved", "pctobs"),
    "interval": tuple(
        word + unit
        for word in ("interval", "duration", "period", "intervallength")
        for unit in ("s", "sec", "seconds", "min", "mins", "minutes")
    ),
}
ALL_NAMES = frozenset(name for names in NAMES.values() for name in names)
