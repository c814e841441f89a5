"""Starting the server, from what a user has."""

import errno
import os
import socket
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from typing import TYPE_CHECKING

from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import TableLike
from stochroute.limits import check_count
from stochroute.networks.points import locate
from stochroute.observations.detectors.stations.placement import place_stations
from stochroute.seeds import choose_seed
from stochroute.traffic.load import ModelLike, load_model

if TYPE_CHECKING:
    from stochroute.server.running import Server


def serve(
    model: ModelLike,
    *,
    host: str = "127.0.0.1",
    port: int = 5000,
    allow_origin: str | Sequence[str] = (),
    tiles: str | None = None,
    stations: TableLike | None = None,
    seed: int | None = None,
) -> "Server":
    """Serve a map to click on, and OSRM's HTTP API, in the background. Needs the extra `serve`.

    The result has `url`, `stop()` and `wait()`, which a script calls to serve until Ctrl-C.

    Parameters
    ----------
    model
        A `Model`, or anything that `load_model` takes.
    host, port
        Where to listen. There is no authentication, so any host but loopback gives a warning.
        Port 0 takes any free one.
    allow_origin
        The other web sites whose scripts may call it, such as "http://localhost:3000".
    tiles
        A background for the map: "osm", or an address with {z}, {x} and {y}. Without one, the page
        asks no other host for anything.
    stations
        Where the detectors of posted readings are, if the model does not know.
    seed
        That of every answer, so the same question gets the same answer while the server runs.
    """
    _require_extra()
    from stochroute.server.guard import is_loopback, read_origin
    from stochroute.server.live import Conditions, Live
    from stochroute.server.page.answers import Page, read_tiles
    from stochroute.server.running import Server, warm_up

    named = [allow_origin] if isinstance(allow_origin, str) else allow_origin
    origins, tiles, seed = [*map(read_origin, named)], read_tiles(tiles), choose_seed(seed)
    with ExitStack() as on_failure:
        listener = on_failure.enter_context(_listen(host, port))  # first, as a map loads slowly
        model = load_model(model)
        locate(model.network, f"link:{model.network.link_ids[0]}", "origin")  # can it route?
        if stations is not None:
            place_stations(stations, model.network)
        conditions, page = Conditions(model, seed), Page(model.network, tiles)
        with warnings.catch_warnings(action="ignore", category=StochrouteWarning):
            warm_up(conditions, page)
        if not is_loopback(listener.getsockname()[0]):
            warnings.warn(
                f"The server listens on {host} and has no authentication: whoever reaches it can "
                "plan trips and post observations.",
                StochrouteWarning,
                stacklevel=2,
            )
        server = Server(listener, host, Live(conditions, stations), page, origins)
        on_failure.pop_all()
    return server


def _require_extra() -> None:
    needed = ("fastapi", "uvicorn", "xstatic", "xstatic.pkg.leaflet")
    if missing := next((name for name in needed if not find_spec(name)), None):
        raise InputError(
            f'Serving needs {missing}, which is not installed. Run `pip install ".[serve]"` in '
            "a clone of stochroute."
        )


def _listen(host: str, port: int) -> socket.socket:
    port = check_count(port, "The port", least=0, most=65_535)
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host.strip("[]"), port), family=family)
    except (OSError, TypeError) as error:
        number = getattr(error, "errno", None) or 0
        if number == errno.EADDRINUSE:
            raise InputError(
                f"Port {port} is in use on {host}. Stop the program that holds it, or choose "
                "another with --port; 0 takes any free one."
            ) from None
        raise InputError(
            f"Cannot listen on {host}, port {port}: "
            f"{os.strerror(number) if number > 0 else 'no such host'}. Give an address of this "
            "machine, such as 127.0.0.1, and a port above 1023."
        ) from None
    # Otherwise an answer's body can wait 40 ms for the client to acknowledge its head.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
