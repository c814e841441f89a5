"""Answers and refusals as HTTP responses."""

import json
import math

import numpy as np
from fastapi import Response

from stochroute.errors import InputError, NoRouteError
from stochroute.server.query import RequestError
from stochroute.text import Json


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
