"""Which address leads to which answer, and in which lane it is worked out."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from urllib.parse import parse_qsl, unquote

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from stochroute.errors import InputError
from stochroute.server.lanes import Lane, WorkLanes
from stochroute.server.live import MOST_BODY_BYTES, OPTIONS, Conditions, Live
from stochroute.server.osrm.match import match
from stochroute.server.osrm.request import Call, read_call
from stochroute.server.osrm.route import route, trip
from stochroute.server.osrm.table import checked_table
from stochroute.server.osrm.waypoints import nearest
from stochroute.server.page.answers import Page
from stochroute.server.query import QueryString, RequestError, quoted, refusal, reply
from stochroute.text import Json

SERVICES: Mapping[str, Callable[[Conditions, Call], Json]] = {
    "route": route,
    "nearest": nearest,
    "match": match,
    "trip": trip,
}
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


def make_app(live: Live, page: Page, lanes: WorkLanes) -> FastAPI:
    """The whole server, but for its guard."""
    # FastAPI's own documentation pages load scripts from other hosts.
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.add_exception_handler(InputError, _refuse)
    app.add_exception_handler(HTTPException, _refuse)
    _add_page(app, live, page, lanes)
    _add_posts(app, live, lanes.observations)

    @app.get("/{path:path}")
    async def osrm(request: Request, path: str) -> Response:
        conditions = live.conditions
        call = read_call(*_path_and_options(request, path))
        if call.service != "table":
            return await lanes.api.answer(
                request, partial(SERVICES[call.service], conditions, call)
            )
        # A mistake is reported at once, not after the tables that are ahead in the queue.
        table = await lanes.api.run(request, partial(checked_table, conditions, call))
        return await lanes.tables.answer(request, table)

    return app


def _path_and_options(request: Request, path: str) -> tuple[str, list[tuple[str, str]]]:
    """A polyline may hold a "?" that its client did not escape. It never holds a ")"."""
    query = request.scope["query_string"].decode("latin-1")
    if "(" in path and ")" not in path and ")" in query:
        rest, _, after = query.partition(")")
        ending, _, query = after.partition("?")
        path = f"{path}?{unquote(rest)}){ending}"
    return path, parse_qsl(query, keep_blank_values=True)


def _page_files() -> dict[str, Callable[[], Response]]:
    """They are small, and read once: a thread for each request would delay the first roads."""
    leaflet = Path(import_module("xstatic.pkg.leaflet").BASE_DIR)
    own = (Path(__file__).parent / "page" / "static").iterdir()
    return {
        file.name: partial(Response, file.read_bytes(), media_type=_MEDIA_TYPES[file.suffix])
        for file in (*own, leaflet / "leaflet.js", leaflet / "leaflet.css")
        if file.suffix in _MEDIA_TYPES
    }


def _add_page(app: FastAPI, live: Live, page: Page, lanes: WorkLanes) -> None:
    files = _page_files()
    ends, closed = ("from", "to"), ("closed", "single")
    answers: dict[
        str, tuple[Lane, Callable[[Conditions, QueryString], Json | bytes], tuple[str, ...]]
    ] = {
        "about": (lanes.page, page.about, ()),
        "roads": (lanes.page, page.roads, ("part",)),
        "road": (lanes.page, page.road, ("id", "x", "y", "within", "bearing")),
        "streets": (lanes.page, page.streets, ("text",)),
        "point": (lanes.page, page.point, ends),
        "speeds": (lanes.page, page.speeds, ("depart", *closed)),
        "plan": (lanes.page, page.plan, (*ends, "depart", "arrive", *closed)),
        "effects": (lanes.overlays, page.effects, ("depart", *closed)),
        "day": (lanes.overlays, page.day, (*ends, "day", "depart", *closed)),
        "isochrones": (lanes.overlays, page.isochrones, ("from", "depart", *closed)),
        "tour": (lanes.overlays, page.tour, ("from", "stop", "depart", *closed)),
    }

    @app.get("/")
    async def index() -> Response:
        return files["index.html"]()

    @app.get("/page/{name}")
    async def part(request: Request, name: str) -> Response:
        if name in files:
            return files[name]()
        if name not in answers:
            raise RequestError("InvalidUrl", f"The page has no part {quoted(name)}.", 404)
        lane, answer, known = answers[name]
        query = QueryString(request.query_params.multi_items(), known)
        return await lane.answer(request, partial(answer, live.conditions, query))


def _add_posts(app: FastAPI, live: Live, lane: Lane) -> None:
    @app.get("/observations")
    async def status() -> Response:
        return reply(live.conditions.to_dict())

    @app.post("/observations")
    async def post(request: Request) -> Response:
        query = QueryString(request.query_params.multi_items(), OPTIONS)
        return await lane.answer(request, partial(live.post, await _body(request), query))

    @app.delete("/observations")
    async def forget(request: Request) -> Response:
        return await lane.answer(request, live.forget)

    @app.get("/events")
    async def events() -> Response:
        return reply(live.conditions.listed_events())

    @app.post("/events")
    async def post_events(request: Request) -> Response:
        QueryString(request.query_params.multi_items(), ())
        return await lane.answer(request, partial(live.post_events, await _body(request)))

    @app.delete("/events")
    async def withdraw(request: Request) -> Response:
        query = QueryString(request.query_params.multi_items(), ("id",))
        return await lane.answer(request, partial(live.withdraw, query))


async def _body(request: Request) -> bytes:
    message = f"The body is over {MOST_BODY_BYTES // 2**20} MiB. Send it in parts."
    if int(request.headers.get("content-length", 0)) > MOST_BODY_BYTES:
        raise RequestError("TooBig", message, 413)
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MOST_BODY_BYTES:
                raise RequestError("TooBig", message, 413)
    except ClientDisconnect:
        raise RequestError("InvalidValue", "The body broke off. Send it again.") from None
    return bytes(body)


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, InputError):
        return refusal(error)
    message = (
        f"{request.method} is not supported here. Use GET, or POST to /observations or /events."
    )
    return refusal(RequestError("InvalidUrl", message, 405))
