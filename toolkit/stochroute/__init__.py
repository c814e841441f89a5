"""Plan car routes through traffic that has not happened yet.

The names in ``__all__`` are the public API. Every submodule is private.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

__version__ = "0.1.0"

# Loaded on first use, so that `stochroute --help` does not pay for numba and pandas.
_HOMES = {
    "InputError": "errors",
    "Model": "traffic.model",
    "Network": "networks.network",
    "NoRouteError": "errors",
    "Pilot": "microsim.pilot",
    "Plan": "planning.plan",
    "Planner": "planning.planner",
    "Point": "networks.points",
    "Situation": "planning.situation",
    "StochrouteError": "errors",
    "StochrouteWarning": "errors",
    "SumoError": "errors",
    "calibrate": "calibration.calibrate",
    "forecast": "calibration.forecast",
    "load_model": "traffic.load",
    "load_network": "networks.load",
    "make_scenario": "microsim.scenario",
    "plan": "experiments.trip",
    "plan_batch": "experiments.batch",
    "read_detectors": "detectors.read",
    "reproduce_paper": "experiments.paper",
    "run_demo": "report.demo",
    "score": "calibration.score",
    "validate": "experiments.validation",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> _Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stochroute' has no attribute {name!r}")
    return getattr(_import_module(f"stochroute.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
