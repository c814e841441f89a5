"""A server that is running in a thread of this process."""

import socket
import threading
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from functools import partial
from typing import Self

import numpy as np
import uvicorn
from starlette.middleware.cors import CORSMiddleware

from stochroute.errors import InputError, StochrouteError
from stochroute.networks.geometry import point_at
from stochroute.routing.reach.isochrones import isochrones
from stochroute.server.app import SERVICES, make_app
from stochroute.server.guard import Guard, is_loopback
from stochroute.server.lanes import WorkLanes, warnings_to_clients
from stochroute.server.live import Conditions, Live
from stochroute.server.osrm.request import read_call
from stochroute.server.osrm.table import checked_table
from stochroute.server.page.answers import Page
from stochroute.server.query import QueryString
from stochroute.text import Json

_LONGEST_HEAD_BYTES = 2**20  # so that too many coordinates get OSRM's answer, not the parser's
_GRACE_S = 3


class Server:
    """A running server. Get one from `serve`; as a context manager, it stops at the end.

    Attributes
    ----------
    url
        Its address, such as "http://127.0.0.1:5000".
    seed
        That of every answer.
    """

    def __init__(
        self, listener: socket.socket, host: str, live: Live, page: Page, origins: Collection[str]
    ) -> None:
        address, port = listener.getsockname()[:2]
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address)
        self.url = f"http://[{shown}]:{port}" if ":" in shown else f"http://{shown}:{port}"
        self.seed, self._live, self._lanes = live.conditions.seed, live, WorkLanes.open()
        app = CORSMiddleware(
            make_app(live, page, self._lanes),
            allow_origins=list(origins),
            allow_methods=("GET", "POST", "DELETE"),
        )
        hosts = [host.lower()] if is_loopback(address) else None
        config = uvicorn.Config(
            Guard(app, hosts=hosts, origins=origins, images=page.tile_source),
            http="h11",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            h11_max_incomplete_event_size=_LONGEST_HEAD_BYTES,
            timeout_graceful_shutdown=_GRACE_S,
        )
        self._server, self._ended = uvicorn.Server(config), threading.Event()
        self._undo = ExitStack()
        self._undo.enter_context(warnings_to_clients())
        threading.Thread(target=self._run, args=(listener,), daemon=True).start()

    def __repr__(self) -> str:
        return f"<Server at {self.url}{', stopped' * self._ended.is_set()}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.stop()

    def _run(self, listener: socket.socket) -> None:
        try:
            self._server.run([listener])
        finally:
            listener.close()
            self._ended.set()

    def wait(self) -> None:
        """Serve until Ctrl-C, and then stop."""
        with suppress(KeyboardInterrupt):
            while not self._ended.wait(0.5):  # Windows cannot interrupt an endless wait
                pass
            if not self._server.should_exit:
                raise StochrouteError("The server failed; the reason is printed above.")
        self.stop()

    def stop(self) -> None:
        """Refuse the requests that are waiting, and free the port."""
        self._server.should_exit = True
        for lane in self._lanes:
            lane.close()
        self._ended.wait()
        self._undo.close()

    def to_dict(self) -> Json:
        """What `stochroute serve --json` prints."""
        calibrated = self._live.conditions.model.calibrated
        return {"url": self.url, "calibrated": calibrated, "seed": self.seed}


def warm_up(conditions: Conditions, page: Page) -> None:
    """Ask each kind of question once, which compiles the kernels and builds the indexes."""
    network = conditions.model.network
    central = np.hypot(*(network.node_xy - np.median(network.node_xy, axis=0)).T)
    link = int(np.argmin(central[network.link_from] + network.access_only + network.ferry))
    name = f"link:{network.link_ids[link]}"
    trip = QueryString([("from", name), ("to", name)], ("from", "to"))
    jobs: list[Callable[[], object]] = [
        partial(page.plan, conditions, trip),
        partial(
            page.speeds, conditions, QueryString([("closed", network.link_ids[link])], ("closed",))
        ),
        partial(isochrones, conditions.model, name, 1, samples=1),
    ]
    if network.geographic:
        ends = (point_at(network, link, share * network.length_m[link]) for share in (0.1, 0.9))
        both = ";".join("{:.6f},{:.6f}".format(*xy) for xy in ends)
        steps = [("steps", "true")]
        jobs += [
            partial(SERVICES[service], conditions, read_call(f"{service}/v1/car/{both}", steps))
            for service in ("route", "match")
        ]
        jobs.append(lambda: checked_table(conditions, read_call(f"table/v1/car/{both}", []))())
    for job in jobs:
        with suppress(InputError):
            job()
