"""Which address leads to which answer, and in which lane it is worked out."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.responses import FileResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from stochroute.errors import InputError
from stochroute.server.lanes import Lane, Lanes
from stochroute.server.live import MOST_BODY_BYTES, OPTIONS, Live, Traffic
from stochroute.server.osrm.match import match
from stochroute.server.osrm.nearest import nearest
from stochroute.server.osrm.request import Call, read_call
from stochroute.server.osrm.route import route
from stochroute.server.osrm.table import checked_table
from stochroute.server.page.answers import Page
from stochroute.server.query import Query, RequestError, quoted
from stochroute.server.replies import refusal, reply
from stochroute.text import Json

SERVICES: Mapping[str, Callable[[Traffic, Call], Json]] = {
    "route": route,
    "nearest": nearest,
    "match": match,
}


def make_app(live: Live, page: Page, lanes: Lanes) -> FastAPI:
    """The whole server, but for its guard."""
    # FastAPI's own documentation pages load scripts from other hosts.
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.add_exception_handler(InputError, _refuse)
    app.add_exception_handler(HTTPException, _refuse)
    _add_page(app, live, page, lanes)
    _add_observations(app, live, lanes.observations)

    @app.get("/{path:path}")
    async def osrm(request: Request, path: str) -> Response:
        traffic = live.traffic
        call = read_call(path, request.query_params.multi_items())
        if call.service != "table":
            return await lanes.api.answer(request, partial(SERVICES[call.service], traffic, call))
        # A mistake is reported at once, not after the tables that are ahead in the queue.
        table = await lanes.api.run(request, partial(checked_table, traffic, call))
        return await lanes.tables.answer(request, table)

    return app


def _add_page(app: FastAPI, live: Live, page: Page, lanes: Lanes) -> None:
    files = {file.name: file for file in (Path(__file__).parent / "page" / "static").iterdir()}
    leaflet = Path(import_module("xstatic.pkg.leaflet").BASE_DIR)
    files |= {name: leaflet / name for name in ("leaflet.js", "leaflet.css")}
    ends = "from", "to"
    answers: dict[str, tuple[Lane, Callable[[Traffic, Query], Json | bytes], tuple[str, ...]]] = {
        "about": (lanes.page, page.about, ()),
        "roads": (lanes.page, page.roads, ()),
        "road": (lanes.page, page.road, ("id", "x", "y", "within")),
        "streets": (lanes.page, page.streets, ("text",)),
        "point": (lanes.page, page.point, ends),
        "speeds": (lanes.page, page.speeds, ("depart", "closed")),
        "plan": (lanes.page, page.plan, (*ends, "depart", "arrive", "closed")),
        "day": (lanes.overlays, page.day, (*ends, "day", "closed")),
        "isochrones": (lanes.overlays, page.isochrones, ("from", "depart", "closed")),
    }

    @app.get("/")
    async def index() -> Response:
        return FileResponse(files["index.html"])

    @app.get("/page/{name}")
    async def part(request: Request, name: str) -> Response:
        if name in files:
            # Windows may list another type for scripts, which a browser would then refuse.
            kind = "text/javascript" if name.endswith(".js") else None
            return FileResponse(files[name], media_type=kind)
        if name not in answers:
            raise RequestError("InvalidUrl", f"The page has no part {quoted(name)}.", 404)
        lane, answer, known = answers[name]
        query = Query(request.query_params.multi_items(), known)
        return await lane.answer(request, partial(answer, live.traffic, query))


def _add_observations(app: FastAPI, live: Live, lane: Lane) -> None:
    @app.get("/observations")
    async def status() -> Response:
        return reply(live.traffic.to_dict())

    @app.post("/observations")
    async def post(request: Request) -> Response:
        query = Query(request.query_params.multi_items(), OPTIONS)
        return await lane.answer(request, partial(live.post, await _body(request), query))

    @app.delete("/observations")
    async def forget(request: Request) -> Response:
        return await lane.answer(request, live.forget)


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
    message = f"{request.method} is not supported here. Use GET, or POST /observations."
    return refusal(RequestError("InvalidUrl", message, 405))
