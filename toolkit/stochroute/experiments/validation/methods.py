"""From the names of planners and peers to what drives."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias, TypeVar

from stochroute.errors import InputError
from stochroute.planning.planners.catalogue import BY_NAME, PLANNERS, PlannerLike, make_planner
from stochroute.planning.situation import Planner

Planners: TypeAlias = Iterable[PlannerLike] | Mapping[str, PlannerLike] | None
PeerKind = TypeVar("PeerKind")


def choose_methods(
    planners: Planners, peers: Mapping[str, PeerKind], default: Iterable[str] = ()
) -> dict[str, Planner | PeerKind]:
    """By label; if none is named, the `default` or else all planners and a world's `peers`."""
    if planners is None:
        planners = list(default) or [*PLANNERS, *peers]
    elif isinstance(planners, str):
        planners = [name.strip() for name in planners.split(",") if name.strip()]
    elif not isinstance(planners, Iterable):
        planners = [planners]
    labelled = planners.items() if isinstance(planners, Mapping) else ((None, p) for p in planners)
    methods: dict[str, Planner | PeerKind] = {}
    for label, planner in labelled:
        method = _method(planner, peers)
        name = str(label or method.name)  # type: ignore[union-attr]
        if name in methods:
            raise InputError(f"Two planners are called {name!r}. Leave one out, or rename it.")
        methods[name] = method
    if not methods:
        raise InputError("No planner is named. Name at least one, such as k-beam-greedy.")
    return methods


def _method(planner: PlannerLike, peers: Mapping[str, PeerKind]) -> Planner | PeerKind:
    if type(planner) in map(type, peers.values()):
        return planner  # type: ignore[return-value]
    if isinstance(planner, str) and ":" not in planner and planner not in BY_NAME:
        if planner not in peers:
            raise InputError(
                f"Unknown planner {planner!r}. Use one of {', '.join([*BY_NAME, *peers])}, or "
                "module:Class for your own."
            )
        return peers[planner]
    return make_planner(planner)
