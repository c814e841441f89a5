"""Fetching a place or a box through OSMnx, within a fixed time.

OSMnx sends the requests, so its settings and its cache apply. Its public functions drop turn
restrictions, so we call the two request functions beneath them. Those would retry for ever, so a
hook sees each reply first.
"""

import html
import json
import math
import os
import re
import socket
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

from stochroute import limits
from stochroute.errors import InputError
from stochroute.networks.geometry import METRES_PER_DEGREE
from stochroute.networks.osm.access import FERRY_ROUTES
from stochroute.networks.osm.tags import HIGHWAYS
from stochroute.parallel.deadline import call_within
from stochroute.text import Json

Result = TypeVar("Result")

MAX_AREA_KM2 = 25_000
MAX_REPLY_BYTES = limits.GIB
_MAX_TIMEOUT_S = 86_400
_ATTEMPTS = 4
_FIRST_PAUSE_S = 2.0
_RATE_LIMIT_PAUSE_S = 30.0  # Overpass asks for this after a 429
_BUSY = (502, 503, 504)
# Overpass explains a refusal on a web page, which it may send with status 200.
_ERROR_ON_PAGE = re.compile(rb">Error</strong>:([^<]*)")
_REMARK = re.compile(rb'<remark>([^<]*)|"remark":\s*"(.*)"\s*}\s*$')
_GRACE_S = 2.0  # for a request that has timed out to put the settings back
_SETTINGS_IN_USE = threading.Lock()
_PUBLIC_SERVERS = {
    "nominatim": "https://nominatim.openstreetmap.org",
    "overpass": "https://overpass-api.de/api",
}
_EXTRACT_INSTEAD = "Ask for a smaller area, or load an .osm.pbf extract."
_INSTEAD = "Try again later, name another server, or load an .osm.pbf extract of the area."


@dataclass(frozen=True)
class Download:
    """A request for the roads of ``place:NAME`` or ``bbox:W,S,E,N``."""

    source: str
    nominatim_url: str
    overpass_url: str
    timeout_s: float
    refresh: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.timeout_s <= _MAX_TIMEOUT_S:
            raise InputError(f"The timeout must be above 0 s and at most a day: {self.timeout_s}.")

    @property
    def key(self) -> str:
        """Equal for downloads of the same roads. OSMnx's settings may name a date in the past."""
        asked = getattr(sys.modules.get("osmnx.settings"), "overpass_settings", "")
        dated = re.findall(r"\[date:[^\]]*\]", asked)
        return repr((self.source, self.nominatim_url, self.overpass_url, dated))

    def save(self, path: Path) -> str | None:
        """Write the roads, their nodes and their turn restrictions; return the place found."""
        from osmnx import _overpass, settings

        deadline = time.monotonic() + self.timeout_s
        kind, _, text = self.source.partition(":")
        if kind.lower() == "bbox":
            found, setup, inside = None, "", _box_filter(text)
        else:
            found, boundary = self._find(text.strip(), deadline)
            # Unlike arithmetic on ids, this holds for closed ways on old and new servers alike.
            setup, inside = f"{boundary};map_to_area->.place;", "area.place"
        maxsize = f"[maxsize:{settings.overpass_memory}]" if settings.overpass_memory else ""
        query = (
            settings.overpass_settings.format(timeout=math.ceil(self.timeout_s), maxsize=maxsize)
            + f';{setup}(way["highway"~"^({"|".join(HIGHWAYS)})$"]({inside});'
            f'way["route"~"^({"|".join(FERRY_ROUTES)})$"]({inside});)->.roads;'
            'rel(bw.roads)["type"~"^restriction"]->.rules;'
            "(.roads;way(r.rules);)->.ways;(.ways;node(w.ways);.rules;);out body;"
        )
        url = self.overpass_url.removesuffix("/interpreter")

        def checked(reply: bytes) -> bytes:
            if remark := _REMARK.search(reply[-4096:]):
                words = _words(remark[1] or remark[2] or b"")
                raise InputError(f"Overpass gave up on {self.source} ({words}). {_INSTEAD}")
            if not reply.rstrip().endswith((b"</osm>", b"}")):
                raise InputError(f"{url} sent an empty, cut-off or foreign reply. {_INSTEAD}")
            if found and not re.search(rb'<way\b|"way"', reply):
                raise InputError(
                    f"{url} has no road inside {found!r}, or no area for that boundary. Name a "
                    "larger place, or give bbox:WEST,SOUTH,EAST,NORTH."
                )
            return reply

        send = partial(_overpass._overpass_request, OrderedDict(data=query))
        path.write_bytes(self._request("overpass_url", url, send, checked, deadline))
        return found

    def _find(self, place: str, deadline: float) -> tuple[str, str]:
        """The full name of `place`, and the Overpass statement that selects its boundary."""
        from osmnx import _nominatim

        if not place:
            raise InputError("Name the place, as in 'place:Heidelberg, Germany'.")
        url = self.nominatim_url

        def checked(reply: bytes) -> tuple[str, str]:
            try:
                outlines = (m for m in json.loads(reply) if "Polygon" in str(m.get("geojson")))
                if match := next(outlines, None):
                    kind = {"relation": "rel", "way": "way"}[match["osm_type"]]
                    name, boundary = str(match.get("display_name", place)), int(match["osm_id"])
                    area_km2 = _outline_km2(match["geojson"])
            except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
                raise InputError(f"{url} sent an empty or foreign reply. {_INSTEAD}") from None
            if not match:
                raise InputError(
                    f"Nominatim knows no area called {place!r}. Check the spelling, add the "
                    "country, or give bbox:WEST,SOUTH,EAST,NORTH."
                )
            limits.check_limit(area_km2, MAX_AREA_KM2, f"square km in {name!r}", _EXTRACT_INSTEAD)
            return name, f"{kind}({boundary})"

        # Without `dedupe`, a town's point would hide its boundary as a duplicate.
        options = OrderedDict(q=place, format="json", polygon_geojson=1, dedupe=0, limit=40)
        send = partial(_nominatim._nominatim_request, options | {"polygon_threshold": 0.01})
        return self._request("nominatim_url", url, send, checked, deadline)

    def _request(
        self,
        setting: str,
        url: str,
        send: Callable[[], object],
        checked: Callable[[bytes], Result],
        deadline: float,
    ) -> Result:
        """The checked reply. A busy server is asked again a few times, as long as time allows."""
        changes = {setting: url} | ({"use_cache": False} if self.refresh else {})
        for attempt in range(1, _ATTEMPTS + 1):
            status, retry_after, body = _by_deadline(url, changes, send, checked, deadline)
            page = _ERROR_ON_PAGE.search(body[:4096])
            if status == 200 and not page:
                return checked(body)
            words = _words(page[1]) if page else ""
            limited = status == 429 or "rate_limited" in words
            busy = limited or status in _BUSY or "too busy" in words
            pause_s = _RATE_LIMIT_PAUSE_S if limited else _FIRST_PAUSE_S * 2**attempt
            pause_s = float(retry_after) if retry_after.isdecimal() else pause_s
            if not busy or attempt == _ATTEMPTS or time.monotonic() + pause_s > deadline:
                break
            time.sleep(pause_s)
        cause = "is busy or limits your requests" if busy else "refused the request"
        raise InputError(f"{url} {cause} (HTTP {status}{': ' * bool(words)}{words}). {_INSTEAD}")


def _words(markup: bytes) -> str:
    return " ".join(html.unescape(markup.decode(errors="replace")).split())[:300]


def _outline_km2(outline: Json) -> float:
    """The area within the outer rings of a GeoJSON polygon or multipolygon."""
    parts = outline.get("coordinates", [])
    polygons = [parts] if outline["type"] == "Polygon" and parts else parts
    return sum(_ring_km2(polygon[0]) for polygon in polygons)


def _ring_km2(ring: Sequence[Sequence[float]]) -> float:
    twice = sum(
        (b[0] - a[0]) * (math.sin(math.radians(a[1])) + math.sin(math.radians(b[1])))
        for a, b in pairwise(ring)
    )
    return abs(math.degrees(twice)) / 2 * (METRES_PER_DEGREE / 1000) ** 2


def server_url(service: str, given: str | None) -> str:
    """The option, else the environment's value, else that of an OSMnx in use, else the public."""
    settings = sys.modules.get("osmnx.settings")
    url: str = (
        given
        or os.environ.get(f"STOCHROUTE_{service.upper()}_URL")
        or getattr(settings, f"{service}_url", _PUBLIC_SERVERS[service])
    )
    return url.rstrip("/")


def _box_filter(text: str) -> str:
    try:
        west, south, east, north = map(float, text.split(","))
    except ValueError:
        west = south = east = north = math.nan
    if not (-180 <= west < east <= 180 and -90 <= south < north <= 90):
        raise InputError(
            f"Cannot use the box {text!r}. Write bbox:WEST,SOUTH,EAST,NORTH in degrees, "
            "such as bbox:8.66,49.39,8.72,49.42."
        )
    ring = [(west, south), (east, south), (east, north), (west, north), (west, south)]
    limits.check_limit(_ring_km2(ring), MAX_AREA_KM2, "square km", _EXTRACT_INSTEAD)
    return f"{south:.7f},{west:.7f},{north:.7f},{east:.7f}"


class _NotForOsmnxError(Exception):
    """Carries a reply past OSMnx, which would retry it or fail to parse it."""


@contextmanager
def _osmnx_set(changes: Mapping[str, object]) -> Iterator[None]:
    """OSMnx's settings with some changes. They, and the resolver that it patches, are put back."""
    from osmnx import settings

    with _SETTINGS_IN_USE:
        # Its own pauses have no bound, and its look-ups would tell a third party the host.
        own: dict[str, object] = {"overpass_rate_limit": False, "doh_url_template": None, **changes}
        if str(own.get("nominatim_url", "")) != settings.nominatim_url.rstrip("/"):
            own["nominatim_key"] = None  # it goes to no server but the one that it was set for
        if settings.cache_folder == "./cache" and not Path("cache").is_dir():
            own["use_cache"] = False  # rather than leave a folder wherever the command was run
        before, resolver = {name: getattr(settings, name) for name in own}, socket.getaddrinfo
        vars(settings).update(own)
        try:
            yield
        finally:
            vars(settings).update(before)
            socket.getaddrinfo = resolver


def _by_deadline(
    url: str,
    changes: Mapping[str, object],
    send: Callable[[], object],
    checked: Callable[[bytes], object],
    deadline: float,
) -> tuple[int, str, bytes]:
    """One request. A socket's timeout covers neither a name look-up nor a slow reply."""
    import requests
    import urllib3
    from osmnx import settings

    def inspect(reply: requests.Response, **_options: object) -> None:
        if reply.is_redirect:
            return
        body = bytearray()
        while chunk := reply.raw.read1(1 << 16, decode_content=True):
            body += chunk
            limits.check_limit(len(body), MAX_REPLY_BYTES, "bytes", "Ask for a smaller area.")
            if time.monotonic() > deadline:
                raise TimeoutError
        reply._content = bytes(body)
        if reply.status_code != 200 or not body.lstrip().startswith((b"{", b"[")):
            retry_after = reply.headers.get("Retry-After", "")
            raise _NotForOsmnxError(reply.status_code, retry_after, reply.content)
        checked(reply.content)  # before OSMnx caches it

    def exchange() -> tuple[int, str, bytes]:
        options = {**settings.requests_kwargs, "stream": True, "hooks": {"response": inspect}}
        wait_s = max(deadline - time.monotonic(), 0.01)
        try:
            with _osmnx_set({**changes, "requests_kwargs": options, "requests_timeout": wait_s}):
                return 200, "", json.dumps(send()).encode()
        except _NotForOsmnxError as reply:
            return reply.args

    try:
        return call_within(deadline + _GRACE_S - time.monotonic(), exchange)
    except (TimeoutError, requests.Timeout, urllib3.exceptions.TimeoutError):
        raise InputError(f"The download from {url} timed out. {_INSTEAD}") from None
    except InputError:
        raise
    except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
        raise InputError(
            f"Cannot download from {url} ({type(error).__name__}). Check the address and your "
            f"connection. {_INSTEAD}"
        ) from None
