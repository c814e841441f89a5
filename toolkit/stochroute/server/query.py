"""Reading a request's options, and answering or refusing it."""

import json
import math
import re
from collections.abc import Collection, Iterable

import numpy as np
from fastapi import Response

from stochroute.errors import InputError, NoRouteError
from stochroute.text import Json

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_LONGEST_TEXT = 300
_LONGEST_QUOTE = 40


class RequestError(InputError):
    """A request that is refused, with OSRM's name for the cause and an HTTP status."""

    def __init__(self, code: str, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.code, self.status = code, status


def quoted(text: str) -> str:
    """Part of a request, short enough for a message."""
    return repr(text[:_LONGEST_QUOTE] + "…" * (len(text) > _LONGEST_QUOTE))


def read_number(text: str, name: str, least: float, most: float) -> float:
    """A decimal number from `least` to `most`."""
    if len(text) > _LONGEST_QUOTE or not _NUMBER.fullmatch(text):
        raise RequestError("InvalidQuery", f"{name} must be a number, not {quoted(text)}.")
    if not least <= float(text) <= most:
        message = f"{name} must be from {least:.12g} to {most:.12g}, not {text}."
        raise RequestError("InvalidValue", message)
    return float(text)


def read_count(text: str, name: str, least: int, most: int) -> int:
    """A whole number from `least` to `most`."""
    if not re.fullmatch(r"-?[0-9]+", text):
        raise RequestError("InvalidQuery", f"{name} must be a whole number, not {quoted(text)}.")
    return int(read_number(text, name, least, most))


class QueryString:
    """The options of one request. One that is not `known` is refused by name."""

    def __init__(self, pairs: Iterable[tuple[str, str]], known: Collection[str]) -> None:
        self._values: dict[str, list[str]] = {}
        for name, value in pairs:
            if name not in known:
                takes = ", ".join(sorted(known)) or "none"
                message = f"The option {quoted(name)} is not supported here. Options: {takes}."
                raise RequestError("InvalidQuery", message)
            self._values.setdefault(name, []).append(value)

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def every(self, name: str) -> list[str]:
        """The values of an option that may be repeated."""
        return self._values.get(name, [])

    def whole(self, name: str) -> str | None:
        """An option's one value, of any length."""
        if len(values := self.every(name)) > 1:
            raise RequestError("InvalidQuery", f"The option {name} is given twice. Give it once.")
        return values[0] if values else None

    def text(self, name: str) -> str | None:
        """An option's one short value."""
        if len(value := self.whole(name) or "") > _LONGEST_TEXT:
            raise RequestError("InvalidValue", f"{name} is over {_LONGEST_TEXT} characters long.")
        return value if name in self else None

    def required(self, name: str) -> str:
        """The value of an option that has no default."""
        if not (value := self.text(name)):
            raise RequestError("InvalidQuery", f"The option {name} is missing. Add it.")
        return value

    def choice(self, name: str, *allowed: str) -> str:
        """One of `allowed`, of which the first is the default."""
        if (value := self.text(name)) is not None and value not in allowed:
            message = f"{name}={quoted(value)} is not supported. Use {' or '.join(allowed)}."
            raise RequestError("InvalidQuery", message)
        return value or allowed[0]

    def flag(self, name: str) -> bool:
        """False unless it is `true`."""
        return self.choice(name, "false", "true") == "true"

    def number(self, name: str, least: float, most: float) -> float | None:
        """A decimal number, if one is given."""
        return None if (text := self.text(name)) is None else read_number(text, name, least, most)


def reply(answer: Json | bytes, status: int = 200) -> Response:
    """Strict JSON, or plain bytes. In a matrix, NaN becomes null."""
    if isinstance(answer, bytes):
        return Response(answer, status, media_type="application/octet-stream")
    members = (f"{_dumps(key)}:{_dumps(value)}" for key, value in answer.items())
    return Response(f"{{{','.join(members)}}}", status, media_type="application/json")


def refusal(error: InputError) -> Response:
    """OSRM's form of an error, which every address of this server uses."""
    if isinstance(error, RequestError):
        return reply({"code": error.code, "message": str(error)}, error.status)
    code = "NoRoute" if isinstance(error, NoRouteError) else "InvalidValue"
    return reply({"code": code, "message": str(error)}, 400)


def _dumps(value: object) -> str:
    if isinstance(value, np.ndarray):
        # Row by row, since the encoder lets no other thread run until it is done.
        rows = ([None if math.isnan(cell) else cell for cell in row.tolist()] for row in value)
        return f"[{','.join(map(_dumps, rows))}]"
    return json.dumps(value, allow_nan=False, separators=(",", ":"))
