"""The service `table`."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.networks.geometry import displacement_m
from stochroute.networks.snapping import Role
from stochroute.routing.events.calendar import read_calendar
from stochroute.routing.reach.matrix import matrix, quantile_column
from stochroute.server.live import Traffic
from stochroute.server.osrm.request import Call
from stochroute.server.osrm.waypoints import snapped, waypoint
from stochroute.text import Json

_SAMPLES = 48  # as `matrix` has by default
_ROLES: dict[str, Role] = {"sources": "origin", "destinations": "destination"}


def checked_table(traffic: Traffic, call: Call) -> Callable[[], Json]:
    """Check the request, and give the long job that answers it."""
    network, query, radiuses_m = traffic.model.network, call.query, call.radiuses()
    wanted = query.choice(
        "annotations", "duration", "distance", "duration,distance", "distance,duration"
    )
    fallback_mps = query.number("fallback_speed", 0.001, 1000)
    from_snapped = query.choice("fallback_coordinate", "input", "snapped") == "snapped"
    scale = query.number("scale_factor", 0.001, 1000) or 1.0
    chosen = {side: call.indices(side) for side in _ROLES}
    waypoints = {
        side: [
            waypoint(network, snapped(network, call, n, role, radiuses_m[n]), call.xy[n])
            for n in chosen[side]
        ]
        for side, role in _ROLES.items()
    }

    def answer() -> Json:
        origins, destinations = (call.xy[indices] for indices in chosen.values())
        cells = _cells(traffic, call, origins, destinations)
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
        return result | traffic.basis(call.depart)

    return answer


def _cells(
    traffic: Traffic, call: Call, origins: Floats, destinations: Floats
) -> dict[str, Floats]:
    level = call.quantile
    result = matrix(
        traffic.model,
        pd.DataFrame(origins, columns=["lon", "lat"]),
        pd.DataFrame(destinations, columns=["lon", "lat"]),
        depart=call.depart,
        events=read_calendar(traffic.model, avoid=call.avoid),
        samples=call.samples(_SAMPLES),
        quantiles=[level] if level else [],
        **traffic.start(call.depart),
    )
    columns = {
        "durations": quantile_column(level) if level else "mean_s",
        "durations_p10": "p10_s",
        "durations_p90": "p90_s",
        "distances": "length_m",
    }
    return {name: result.wide(of).to_numpy(float, copy=True) for name, of in columns.items()}
