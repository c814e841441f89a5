"""From a planner's name and options to the planner."""

import os
import sys
from dataclasses import replace
from importlib import import_module
from typing import TypeAlias

from stochroute.clock import DurationLike, parse_duration
from stochroute.errors import InputError
from stochroute.limits import MAX_SAMPLES, check_count, check_limit
from stochroute.planning.objectives import Objective
from stochroute.planning.planners.adaptive_policy import AdaptivePolicy
from stochroute.planning.planners.best_of_k import P90, BestOfK, KBeamGreedy, OnTime
from stochroute.planning.planners.greedy import Greedy
from stochroute.planning.planners.one_search import MaxSpeed, MeanFuture, MeanSpeed, Snapshot
from stochroute.planning.situation import Planner

PlannerLike: TypeAlias = str | Planner

_OFFLINE = MaxSpeed(), Snapshot(), MeanSpeed(), BestOfK()
_ONLINE = Greedy(heuristic="snapshot"), Greedy(heuristic="mean-speed"), KBeamGreedy()
PLANNERS: dict[str, Planner] = {planner.name: planner for planner in (*_OFFLINE, *_ONLINE)}
# Twenty futures say little about a tail, so the cautious objectives start from more.
_CAUTIOUS = {"k": 24, "m": 200}
_FOR_DEADLINES = OnTime(m=70), P90(m=70), AdaptivePolicy()
FOR_DEADLINES: dict[str, Planner] = {planner.name: planner for planner in _FOR_DEADLINES}
# These can be asked for by name, but no study runs them by default.
BY_NAME: dict[str, Planner] = {**PLANNERS, MeanFuture.name: MeanFuture()}
_OPTION_NAMES = {"budget_s": "budget"}


def make_planner(
    planner: PlannerLike,
    *,
    k: int | None = None,
    m: int | None = None,
    depth: int | None = None,
    budget: DurationLike | None = None,
    score_on: str | None = None,
    objective: Objective | None = None,
) -> Planner:
    """A built-in planner with these options, a user's `module:Class`, or a planner as it is."""
    counts = {"k": k, "m": m, "depth": depth}
    options: dict[str, object] = {
        name: check_count(count, name, most=MAX_SAMPLES)
        for name, count in counts.items()
        if count is not None
    }
    if budget is not None:
        options["budget_s"] = parse_duration(budget, "budget")
    if score_on is not None:
        if score_on not in ("fresh", "planning"):
            raise InputError(f"Unknown score_on {score_on!r}. Use fresh or planning.")
        options["score_on"] = score_on
    if objective is not None and objective.kind != "mean":
        options = {"objective": objective, **_CAUTIOUS, **options}
    return _with_options(_find(planner), options)


def seeks_least_mean(planner: Planner) -> bool:
    """Whether it is one of ours that looks for the least mean time through sampled futures."""
    if type(planner) in (BestOfK, KBeamGreedy):
        return vars(planner)["objective"].kind == "mean"
    return type(planner) in (MeanSpeed, MeanFuture, Greedy)


def _with_options(planner: Planner, options: dict[str, object]) -> Planner:
    if not options:
        return planner
    if isinstance(planner, Greedy):
        options = {"n" if name == "k" else name: value for name, value in options.items()}
    built_in = type(planner) in map(type, BY_NAME.values())
    accepted = vars(planner) if built_in else {}
    for name in options:
        if name not in accepted:
            raise InputError(
                f"The planner {planner.name} has no option {_OPTION_NAMES.get(name, name)}. Leave "
                f"it out, or use {'a greedy planner' if name == 'depth' else 'best-of-k'}."
            )
    planner = replace(planner, **options)  # type: ignore[type-var]
    if isinstance(planner, BestOfK):
        futures = planner.k + planner.m
        check_limit(futures, MAX_SAMPLES, "futures for k and m together", "Lower them.")
    if isinstance(planner, Greedy):
        states = (3.0 * planner.n) ** min(planner.depth - 1, 50)
        check_limit(states, MAX_SAMPLES, "look-ahead states", "Lower the depth or k.")
    return planner


def _find(planner: object) -> Planner:
    if isinstance(planner, str):
        if planner in BY_NAME:
            return BY_NAME[planner]
        if ":" not in planner:
            raise InputError(
                f"Unknown planner {planner!r}. Use one of {', '.join(BY_NAME)}, or module:Class "
                "for your own."
            )
        planner = _import(planner)
    if isinstance(planner, type) and issubclass(planner, Planner):
        try:
            return planner()
        except TypeError as error:
            raise InputError(
                f"Cannot make a {planner.__name__}: {error}. Give it a `choose` method and "
                "defaults for its arguments."
            ) from None
    if not isinstance(planner, Planner):
        raise InputError(f"{planner!r} is no planner. Subclass stochroute.Planner.")
    return planner


def _import(reference: str) -> object:
    module, _, name = reference.partition(":")
    # As `python -m` would: the user's module most likely lies in the working folder.
    if (folder := os.getcwd()) not in sys.path:  # noqa: PTH109
        sys.path.append(folder)
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot load the planner {reference!r}: {error}. Write module:Class, for a module in "
            "the working folder or on PYTHONPATH."
        ) from None
