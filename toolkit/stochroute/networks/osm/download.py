"""Fetching a place or a box from Nominatim and Overpass, within a fixed time."""

import json
import math
import os
import sys
import time
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from threading import Thread
from typing import Any

from stochroute import __version__, limits
from stochroute.errors import InputError
from stochroute.networks.geometry import METRES_PER_DEGREE
from stochroute.networks.osm.tags import HIGHWAYS

MAX_BOX_KM2 = 25_000
MAX_REPLY_BYTES = limits.GIB
_MAX_TIMEOUT_S = 86_400
_ATTEMPTS = 4
_FIRST_PAUSE_S = 2.0
_BUSY = (429, 502, 503, 504)
_PUBLIC_SERVERS = {
    "nominatim": "https://nominatim.openstreetmap.org",
    "overpass": "https://overpass-api.de/api",
}
_INSTEAD = "Try again later, name another server, or load an .osm.pbf extract of the area."


@dataclass(frozen=True)
class Download:
    """A request for the roads of ``place:NAME`` or ``bbox:W,S,E,N``."""

    source: str
    nominatim_url: str
    overpass_url: str
    timeout_s: float

    def __post_init__(self) -> None:
        if not 0 < self.timeout_s <= _MAX_TIMEOUT_S:
            raise InputError(f"The timeout must be above 0 s and at most a day: {self.timeout_s}.")

    def save(self, path: Path) -> None:
        """Write the roads, their nodes and their turn restrictions as OSM XML."""
        deadline = time.monotonic() + self.timeout_s
        kind, _, text = self.source.partition(":")
        if kind.lower() == "bbox":
            setup, inside = "", _box_filter(text)
        else:
            setup, inside = (
                f"{self._find(text.strip(), deadline)};map_to_area->.place;",
                "area.place",
            )
        query = (
            f"[out:xml][timeout:{math.ceil(self.timeout_s)}];{setup}"
            f'way["highway"~"^({"|".join(HIGHWAYS)})$"]({inside})->.roads;'
            'rel(bw.roads)["type"~"^restriction"]->.rules;'
            "(.roads;way(r.rules);)->.ways;(.ways;node(w.ways);.rules;);out body;"
        )
        url = self.overpass_url.rstrip("/").removesuffix("/interpreter") + "/interpreter"
        reply = _request("POST", url, deadline, data={"data": query})
        if b"<remark>" in reply[-4096:]:
            remark = reply.rpartition(b"<remark>")[2].partition(b"<")[0].decode(errors="replace")
            raise InputError(f"Overpass gave up on {self.source} ({remark.strip()}). {_INSTEAD}")
        if not reply.rstrip().endswith(b"</osm>"):
            raise InputError(f"{url} sent an empty, cut-off or foreign reply. {_INSTEAD}")
        path.write_bytes(reply)

    def _find(self, place: str, deadline: float) -> str:
        """The Overpass statement that selects the boundary of `place`."""
        if not place:
            raise InputError("Name the place, as in 'place:Heidelberg, Germany'.")
        url = self.nominatim_url.rstrip("/") + "/search"
        options = {"q": place, "format": "json", "polygon_geojson": 1, "polygon_threshold": 0.01}
        reply = _request("GET", url, deadline, params=options)
        try:
            for match in json.loads(reply):
                if "Polygon" in match.get("geojson", {}).get("type", ""):
                    kind = {"relation": "rel", "way": "way"}[match["osm_type"]]
                    return f"{kind}({int(match['osm_id'])})"
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{url} sent an empty or foreign reply. {_INSTEAD}") from None
        raise InputError(
            f"Nominatim knows no area called {place!r}. Check the spelling, add the country, "
            "or give bbox:WEST,SOUTH,EAST,NORTH."
        )


def server_url(service: str, given: str | None) -> str:
    """The option, else the environment's value, else that of an OSMnx in use, else the public."""
    settings = sys.modules.get("osmnx.settings")
    return (
        given
        or os.environ.get(f"STOCHROUTE_{service.upper()}_URL")
        or getattr(settings, f"{service}_url", _PUBLIC_SERVERS[service])
    )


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
    square_degrees = (east - west) * (north - south) * math.cos(math.radians(south + north) / 2)
    area_km2 = square_degrees * (METRES_PER_DEGREE / 1000) ** 2
    limits.check_limit(area_km2, MAX_BOX_KM2, "square km", "Load an .osm.pbf extract instead.")
    return f"{south:.7f},{west:.7f},{north:.7f},{east:.7f}"


def _request(
    method: str,
    url: str,
    deadline: float,
    *,
    params: dict[str, Any] | None = None,
    data: dict[str, str] | None = None,
) -> bytes:
    """The body of the reply. A busy server is asked again a few times, as long as time allows."""
    for attempt in range(1, _ATTEMPTS + 1):
        status, retry_after, body = _by_deadline(method, url, deadline, params, data)
        if status == 200:
            return body
        pause_s = float(retry_after) if retry_after.isdecimal() else _FIRST_PAUSE_S * 2**attempt
        if status not in _BUSY or attempt == _ATTEMPTS or time.monotonic() + pause_s > deadline:
            break
        time.sleep(pause_s)
    cause = "is busy or limits your requests" if status in _BUSY else "refused the request"
    raise InputError(f"{url} {cause} (HTTP {status}). {_INSTEAD}")


def _by_deadline(
    method: str, url: str, deadline: float, params: Any, data: Any
) -> tuple[int, str, bytes]:
    """One exchange, on a thread: socket timeouts cover neither name look-ups nor a trickle."""
    import requests

    def exchange() -> tuple[int, str, bytes]:
        headers = {"User-Agent": f"stochroute/{__version__}"}
        wait_s = max(deadline - time.monotonic(), 0) + 1
        with requests.request(
            method, url, params=params, data=data, headers=headers, timeout=wait_s, stream=True
        ) as reply:
            body = bytearray()
            for chunk in reply.iter_content(1 << 16):
                body += chunk
                limits.check_limit(len(body), MAX_REPLY_BYTES, "bytes", "Ask for a smaller area.")
                if time.monotonic() > deadline:
                    raise TimeoutError
            return reply.status_code, reply.headers.get("Retry-After", ""), bytes(body)

    outcome: Future[tuple[int, str, bytes]] = Future()

    def run() -> None:
        try:
            outcome.set_result(exchange())
        except Exception as error:  # noqa: BLE001 - raised again by the caller's thread
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    try:
        return outcome.result(max(deadline - time.monotonic(), 0))
    except (TimeoutError, requests.Timeout):
        raise InputError(f"The download from {url} timed out. {_INSTEAD}") from None
    except requests.RequestException as error:
        raise InputError(
            f"Cannot download from {url} ({type(error).__name__}). Check the address and your "
            f"connection. {_INSTEAD}"
        ) from None
