"""What keeps other web sites from using the server through its user's browser."""

import re
from collections.abc import Collection
from contextlib import suppress
from ipaddress import ip_address

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stochroute.errors import InputError
from stochroute.server.query import RequestError, quoted, refusal

_HOST = r"(\[[0-9a-f:.]+\]|[a-z0-9_.-]+)(?::[0-9]{1,5})?"


def is_loopback(host: str) -> bool:
    """Whether a name or an address can only mean this machine."""
    with suppress(ValueError):
        return ip_address(host.strip("[]")).is_loopback
    return host == "localhost"


def read_origin(text: str) -> str:
    """A site as a browser names it in `Origin`."""
    origin = str(text).strip().lower().removesuffix("/")
    if not re.fullmatch(f"https?://{_HOST}", origin):
        raise InputError(
            f"Cannot read the origin {text!r}. Name one site, with no path, as in "
            "http://localhost:3000."
        )
    return origin.removesuffix(":443" if origin.startswith("https") else ":80")


class Guard:
    """Refuses foreign hosts and origins, and tells the browser what the page may load."""

    def __init__(
        self, app: ASGIApp, *, hosts: Collection[str] | None, origins: Collection[str], images: str
    ) -> None:
        """`hosts` are the names that count as loopback too; None allows any host."""
        self._app, self._hosts, self._origins = app, hosts, origins
        self._headers = {
            "content-security-policy": f"default-src 'self'; img-src 'self' data: {images}; "
            "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
            "x-content-type-options": "nosniff",
            "cache-control": "no-cache",
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(self._headers)
            await send(message)

        reason = self._objection(scope["path"], Headers(scope=scope))
        app = refusal(RequestError("Forbidden", reason, 403)) if reason else self._app
        await app(scope, receive, send_with_headers)

    def _objection(self, path: str, headers: Headers) -> str | None:
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        # 0.0.0.0 is no name that a site can own, and some clients have it as their default.
        # A site can point its own name at 127.0.0.1, and then counts as the same origin.
        if self._hosts is not None and not (
            (name := re.fullmatch(_HOST, host))
            and (name[1] in (*self._hosts, "0.0.0.0") or is_loopback(name[1]))
        ):
            return f"The Host {quoted(host)} is not this machine. Use 127.0.0.1 or localhost."
        if origin is None:
            # Images and scripts are fetched with no Origin. A link to the page is welcome.
            if headers.get("sec-fetch-site") in ("cross-site", "same-site") and path != "/":
                return "Another site may not embed this address. Fetch it, with --allow-origin."
        elif origin.lower() not in (f"http://{host}", f"https://{host}", *self._origins):
            return (
                f"The Origin {quoted(origin)} may not use this server. Start it with "
                "--allow-origin and that site."
            )
        return None
