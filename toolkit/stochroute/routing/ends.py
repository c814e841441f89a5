"""The two ends of a trip: where they lie on the network, and what is worth saying about that."""

import warnings

import numpy as np

from stochroute.errors import StochrouteWarning
from stochroute.networks.network import Network, Position
from stochroute.networks.points import FAR_M, PointLike, locate, snapped_m
from stochroute.planning.plan import Plan

TripEnds = tuple[tuple[Position, ...], tuple[Position, ...]]


def locate_ends(
    network: Network, origin: PointLike, destination: PointLike, *, tour: bool = False
) -> TripEnds:
    """Where a trip may start and end. From a junction to itself, only a `tour` moves."""
    origins = locate(network, origin, "origin")
    destinations = locate(network, destination, "destination")
    (first, start_m), (last, end_m) = origins[0], destinations[0]
    round_trip = (
        network.link_from[first] == network.link_to[last]
        and (start_m, end_m) == (0, network.length_m[last])
        and origins == locate(network, destination, "origin")
    )
    return (origins[:1], origins[:1]) if round_trip and not tour else (origins, destinations)


def snapping_of(plan: Plan, origin: PointLike, destination: PointLike) -> dict[str, float]:
    """How far each end of a plan lies from the point that was asked for."""
    network, route, (start_m, end_m) = plan._model.network, plan._route, plan._offsets_m
    return {
        "origin": snapped_m(network, origin, "origin", Position(route[0], start_m)),
        "destination": snapped_m(network, destination, "destination", Position(route[-1], end_m)),
    }


def warn_of_ends(plan: Plan, *, direct: bool = True) -> None:
    """Say so if an end moved far, or can be reached only through a road for access."""
    messages = [
        f"The {role} is {moved_m:,.0f} m from the nearest road that a trip can use, and that "
        "stretch is not in the route or its time. Check the point."
        for role, moved_m in plan.snapped_m.items()
        if moved_m > FAR_M
    ]
    network, route = plan._model.network, np.array(plan._route)
    public = np.flatnonzero(~network.access_only[route])
    if direct and len(public) and network.access_only[route[public[0] : public[-1]]].any():
        messages.append(
            "No public road joins the two ends, so the route passes a service road or one for "
            "destination traffic on its way. Check that you may use it."
        )
    for message in messages:
        warnings.warn(message, StochrouteWarning, stacklevel=3)
