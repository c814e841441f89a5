"""The traffic that answers start from, and the posted measurements that replace it."""

import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypedDict, cast

from stochroute.clock import DAY_S, WEEKDAYS, TimeLike, format_time, parse_date, parse_moment
from stochroute.errors import InputError
from stochroute.estimation.feed import Feed, Kind, extend_feed
from stochroute.estimation.now import NowLike
from stochroute.io.tables import TableLike
from stochroute.io.tables.times import to_datetimes
from stochroute.networks.zones import clock_of
from stochroute.routing.start import start_of
from stochroute.server.query import Query, RequestError
from stochroute.text import Json
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

MOST_BODY_BYTES = 16 * 2**20
# Of the options for reading a table, those that name no file.
_READING = ("interval", "clock", "stamp", "time_unit", "flow_unit", "speed_unit", "occupancy_unit")
OPTIONS = ("kind", "day_first", *_READING)


class Start(TypedDict):
    """The arguments that `plan`, `matrix` and `isochrones` get from the server."""

    now: NowLike | None
    seed: int


@dataclass(frozen=True)
class Traffic:
    """All that one request knows. It never changes: a post makes a new one."""

    model: Model
    seed: int
    feed: Feed | None = None

    def observed(self, time: TimeLike | None) -> TrafficState | None:
        """The measured state, unless there is none or it says nothing about `time`."""
        if self.feed is None:
            return None
        zone = clock_of(self.model.network)
        moment = None if time is None else parse_moment(time, "departure", zone)
        try:
            return start_of(self.model, self.feed.state, moment, parse_date(time, zone))[0]
        except InputError:
            return None

    def state(self, time: TimeLike | None) -> tuple[TrafficState, float]:
        """The state that futures start from, and `time` on its clock."""
        zone = clock_of(self.model.network)
        moment = None if time is None else parse_moment(time, "departure", zone)
        return start_of(self.model, self.observed(time), moment)

    def start(self, time: TimeLike | None) -> Start:
        """For a trip at `time`. A state stands in for its measurements, which spares the fit."""
        return {"now": cast("NowLike | None", self.observed(time)), "seed": self.seed}

    def basis(self, time: TimeLike | None = None) -> Json:
        """What an answer for `time` rests on."""
        stamp = None
        if self.feed and self.observed(time):
            stamp = str(to_datetimes(self.feed.at_s).astype("datetime64[s]"))  # type: ignore[arg-type]
        return {"calibrated": self.model.calibrated, "observed_at": stamp, "seed": self.seed}

    def to_dict(self) -> Json:
        """What `/observations` answers."""
        kind, rows = (self.feed.kind, self.feed.rows) if self.feed else (None, 0)
        return {"code": "Ok", "kind": kind, "rows": rows, **self.basis()}


def day_and_time(weekday: int, time_s: float) -> str:
    """As in "mon 08:00:00". `time_s` may run into the next day."""
    return f"{WEEKDAYS[(weekday + int(time_s // DAY_S)) % 7][:3]} {format_time(time_s)}"


class Live:
    """Holds the present `traffic`. A request reads that once, and so sees one state."""

    def __init__(self, traffic: Traffic, stations: TableLike | None) -> None:
        self.traffic, self._stations = traffic, stations

    def post(self, body: bytes, query: Query) -> Json:
        """Add measurements. If they are refused, nothing changes."""
        _check_text(body)
        options: dict[str, object] = {n: query.required(n) for n in _READING if n in query}
        if "day_first" in query:
            options["day_first"] = query.flag("day_first")
        kind = cast("Kind", query.choice("kind", "readings", "traces")) if "kind" in query else None
        before = self.traffic
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "vehicle")).write_bytes(body)
            try:
                feed = extend_feed(
                    before.model, before.feed, file, options, kind=kind, stations=self._stations
                )
            except InputError as error:
                raise InputError(str(error).replace(str(file), "The body")) from None
        self.traffic = replace(before, feed=feed)
        return self.traffic.to_dict()

    def forget(self) -> Json:
        """Go back to the usual day."""
        self.traffic = replace(self.traffic, feed=None)
        return self.traffic.to_dict()


def _check_text(body: bytes) -> None:
    """The readers would also unpack archives, to which the limit on a body would not apply."""
    try:
        text = body.decode("utf-8-sig").lstrip()
    except UnicodeDecodeError:
        text = "\0"
    if not text or text[0] in "<{" or re.search("[\0-\b]", text):
        raise RequestError(
            "InvalidValue",
            "The body must be CSV with a header, or a JSON list of records, in UTF-8 and not "
            "compressed.",
            415,
        )
