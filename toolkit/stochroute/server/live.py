"""The conditions that answers start from: posted measurements, and posted events."""

import datetime as dt
import math
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypedDict, cast

from stochroute.clock import DAY_S, WEEKDAYS, TimeLike, format_time, parse_date, parse_moment
from stochroute.errors import InputError
from stochroute.estimation.now import KINDS, Feed, NowLike, extend_feed
from stochroute.io.tables import TableLike
from stochroute.io.tables.times import to_datetimes
from stochroute.networks.geometry import point_at
from stochroute.networks.zones import clock_of
from stochroute.routing.events.calendar import Calendar, Listing, read_calendar
from stochroute.routing.events.table import read_events
from stochroute.routing.start import start_of
from stochroute.server.query import QueryString, RequestError, quoted
from stochroute.text import Json
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

MOST_BODY_BYTES = 16 * 2**20
MOST_EVENTS = 200
# Of the options for reading a table, those that name no file.
_READING = ("interval", "clock", "stamp", "time_unit", "flow_unit", "speed_unit", "occupancy_unit")
OPTIONS = ("kind", "day_first", *_READING)


class Start(TypedDict):
    """The arguments that `plan`, `matrix` and `isochrones` get from the server."""

    now: NowLike | None
    events: TableLike | None
    seed: int


@dataclass(frozen=True)
class Conditions:
    """All that one request knows. It never changes: a post makes a new one."""

    model: Model
    seed: int
    feed: Feed | None = None
    events: tuple[tuple[int, Listing], ...] = ()  # each with its id
    changes: int = 0  # the posts and deletions so far

    def calendar(self, avoid: Sequence[str] = ()) -> Calendar:
        """The posted events, and the kinds of road that one trip keeps off."""
        posted = Calendar(tuple(listing for _, listing in self.events))
        return read_calendar(self.model, posted, avoid=avoid)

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

    def start(
        self, time: TimeLike | None, avoid: Sequence[str] = (), known_at_s: float | None = None
    ) -> Start:
        """For a trip at `time`. A state stands in for its measurements, which spares the fit.

        Incidents with no end are known to last until those, or else until `known_at_s`.
        """
        now, events = self.observed(time), self.calendar(avoid)
        events = events if now else replace(events, known_at_s=known_at_s)
        return {"now": cast("NowLike", now), "events": cast("TableLike", events), "seed": self.seed}

    @property
    def age_s(self) -> float | None:
        """Of the last measurement, by this machine's clock; None without one, or without a zone."""
        if self.feed is None or not self.model.network.geographic:
            return None
        on_the_road = dt.datetime.now(clock_of(self.model.network)()).replace(tzinfo=dt.UTC)
        return round(on_the_road.timestamp() - self.feed.at_s)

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

    def listed_events(self) -> Json:
        """What `/events` answers."""
        network = self.model.network

        def clock(listing: Listing, time_s: float | None) -> str | None:
            if time_s is None or not math.isfinite(time_s):
                return None
            day = listing.weekday
            return format_time(time_s) if day is None else day_and_time(day, time_s)

        def described(number: int, listing: Listing) -> Json:
            event, links = listing.event, listing.event.links.tolist()
            at = [point_at(network, own, event.site * network.length_m[own]) for own in links[:1]]
            return {
                "id": number,
                "kind": event.kind,
                "name": event.name,
                "street": network.street_names[links[0]] if links else "",
                "start": clock(listing, event.start_s),
                "end": clock(listing, event.end_s),
                "links": list(dict.fromkeys(network.link_ids[link] for link in links)),
                "location": at[0].round(6).tolist() if at else None,
            }

        return {"code": "Ok", "events": [described(*posted) for posted in self.events]}


def day_and_time(weekday: int, time_s: float) -> str:
    """As in "mon 08:00:00". `time_s` may run into the next day."""
    return f"{WEEKDAYS[(weekday + int(time_s // DAY_S)) % 7][:3]} {format_time(time_s)}"


class Live:
    """Holds the present `conditions`. A request reads that once, and so sees one state."""

    def __init__(self, conditions: Conditions, stations: TableLike | None) -> None:
        self.conditions, self._stations, self._last_id = conditions, stations, 0

    def post(self, body: bytes, query: QueryString) -> Json:
        """Add measurements. If they are refused, nothing changes."""
        options: dict[str, object] = {n: query.required(n) for n in _READING if n in query}
        if "day_first" in query:
            options["day_first"] = query.flag("day_first")
        kind = query.choice("kind", *(own.kind for own in KINDS)) if "kind" in query else None
        model, before = self.conditions.model, self.conditions.feed
        with _as_file(body) as file:
            feed = extend_feed(model, before, file, options, kind=kind, stations=self._stations)
        return self._become(replace(self.conditions, feed=feed)).to_dict()

    def forget(self) -> Json:
        """Go back to the usual day."""
        return self._become(replace(self.conditions, feed=None)).to_dict()

    def post_events(self, body: bytes) -> Json:
        """Add events, in the form of an events file. If one is refused, nothing changes."""
        before = self.conditions
        with _as_file(body) as file:
            listings = [Listing(*row) for row in read_events(before.model, file, files=False)]
        if len(before.events) + len(listings) > MOST_EVENTS:
            raise RequestError("TooBig", f"The server holds {MOST_EVENTS} events. Withdraw some.")
        posted = tuple(enumerate(listings, self._last_id + 1))
        self._last_id += len(posted)
        after = self._become(replace(before, events=before.events + posted))
        return after.listed_events() | {"posted": [number for number, _ in posted]}

    def withdraw(self, query: QueryString) -> Json:
        """Drop the event with an `id`, or all of them."""
        before, named = self.conditions, query.text("id")
        kept = tuple(own for own in before.events if named not in (None, str(own[0])))
        if named is not None and len(kept) == len(before.events):
            message = f"No event has the id {quoted(named)}. GET /events lists them."
            raise RequestError("InvalidValue", message, 404)
        return self._become(replace(before, events=kept)).listed_events()

    def _become(self, conditions: Conditions) -> Conditions:
        self.conditions = replace(conditions, changes=conditions.changes + 1)
        return self.conditions


@contextmanager
def _as_file(body: bytes) -> Iterator[Path]:
    _check_text(body)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "vehicle")).write_bytes(body)
        try:
            yield file
        except InputError as error:
            raise InputError(str(error).replace(str(file), "The body")) from None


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
