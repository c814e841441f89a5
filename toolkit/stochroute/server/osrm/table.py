"""The service `table`."""

import warnings
from collections.abc import Callable

import numpy as np

from stochroute.arrays import Floats
from stochroute.errors import StochrouteWarning
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network, Position
from stochroute.networks.points import Point
from stochroute.networks.snapping import Role
from stochroute.routing.reach.matrix import matrix, quantile_column
from stochroute.server.live import Conditions
from stochroute.server.osrm.request import Call
from stochroute.server.osrm.waypoints import snapped, waypoint
from stochroute.server.query import RequestError
from stochroute.text import Json

_SAMPLES = 48  # as `matrix` has by default
_ROLES: dict[str, Role] = {"sources": "origin", "destinations": "destination"}


def checked_table(conditions: Conditions, call: Call) -> Callable[[], Json]:
    """Check the request, and give the long job that answers it."""
    network, query = conditions.model.network, call.query
    wanted = query.choice(
        "annotations", "duration", "distance", "duration,distance", "distance,duration"
    )
    fallback_mps = query.number("fallback_speed", 0.001, 1000)
    from_snapped = query.choice("fallback_coordinate", "input", "snapped") == "snapped"
    scale = query.number("scale_factor", 0.001, 1000) or 1.0
    chosen = {side: call.indices(side) for side in _ROLES}
    waypoints, far = _waypoints(network, call, chosen)

    def answer() -> Json:
        origins, destinations = (call.xy[indices] for indices in chosen.values())
        cells = _cells(conditions, call, *([*map(call.point, own)] for own in chosen.values()))
        for error in far:
            warnings.warn(f"{error} Its cells are null.", StochrouteWarning, stacklevel=1)
        result: Json = {"code": "Ok"}
        if fallback_mps:
            if from_snapped:
                origins, destinations = (
                    np.array([one["location"] for one in own]) for own in waypoints.values()
                )
            rows, columns = empty = np.nonzero(np.isnan(cells["distances"]))
            steps = displacement_m(origins[rows], destinations[columns], geographic=True)
            for name, values in cells.items():
                values[empty] = np.hypot(*steps.T) / (1 if name == "distances" else fallback_mps)
            result["fallback_speed_cells"] = np.column_stack(empty).tolist()
        for name, values in cells.items():
            if name[:8] in wanted:
                result[name] = (values * (1 if name == "distances" else scale)).round(1)
        if not query.flag("skip_waypoints"):
            result |= waypoints
        return result | conditions.basis(call.depart)

    return answer


def _waypoints(
    network: Network, call: Call, chosen: dict[str, list[int]]
) -> tuple[dict[str, list[Json]], list[RequestError]]:
    """Each side's waypoints, and why some are too far from a road. A side needs one that is not."""
    radiuses_m = call.radiuses()
    far: dict[int, RequestError] = {}

    def placed(index: int, role: Role) -> Json:
        try:
            return waypoint(
                network, snapped(network, call, index, role, radiuses_m[index]), call.xy[index]
            )
        except RequestError as error:
            if radiuses_m[index] < np.inf or call.bearings[index] or not network.geographic:
                raise
            far[index] = error
        steps = displacement_m(call.xy[index], network.node_xy[network.link_from], geographic=True)
        return waypoint(network, Position(int(np.hypot(*steps.T).argmin()), 0.0), call.xy[index])

    waypoints = {side: [placed(n, role) for n in chosen[side]] for side, role in _ROLES.items()}
    for indices in chosen.values():
        if far.keys() >= set(indices):
            raise far[indices[0]]
    return waypoints, list(far.values())


def _cells(
    conditions: Conditions, call: Call, origins: list[Point], destinations: list[Point]
) -> dict[str, Floats]:
    level = call.quantile
    result = matrix(
        conditions.model,
        origins,
        destinations,
        depart=call.depart,
        samples=call.samples(_SAMPLES),
        quantiles=[level] if level else [],
        **conditions.start(call.depart, call.avoid),
    )
    columns = {
        "durations": quantile_column(level) if level else "mean_s",
        "durations_p10": "p10_s",
        "durations_p90": "p90_s",
        "distances": "length_m",
    }
    return {name: result.wide(of).to_numpy(float, copy=True) for name, of in columns.items()}
