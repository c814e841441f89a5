"""Plan car routes through traffic that has not happened yet.

The names in ``__all__`` are the public API. Every submodule is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING
from typing import Any as _Any

from stochroute.plottable import Displayable as _Displayable
from stochroute.plottable import Renderer as _Renderer
from stochroute.version import __version__ as __version__

if TYPE_CHECKING:
    from stochroute.calibration.calibrate import calibrate as calibrate
    from stochroute.demo import run_demo as run_demo
    from stochroute.errors import InputError as InputError
    from stochroute.errors import NoRouteError as NoRouteError
    from stochroute.errors import StochrouteError as StochrouteError
    from stochroute.errors import StochrouteWarning as StochrouteWarning
    from stochroute.errors import SumoError as SumoError
    from stochroute.experiments.make_env import make_env as make_env
    from stochroute.experiments.paper.reproduce import reproduce_paper as reproduce_paper
    from stochroute.experiments.validation.validate import validate as validate
    from stochroute.forecasting.forecast import forecast as forecast
    from stochroute.forecasting.link_speeds import speeds as speeds
    from stochroute.forecasting.score import score as score
    from stochroute.microsim.drive.pilot import Pilot as Pilot
    from stochroute.microsim.make import make_scenario as make_scenario
    from stochroute.networks.load import load_network as load_network
    from stochroute.networks.network import Network as Network
    from stochroute.networks.points import Point as Point
    from stochroute.observations.detectors.read import read_detectors as read_detectors
    from stochroute.observations.vehicles.matching.match import match as match
    from stochroute.planning.plan import Plan as Plan
    from stochroute.planning.situation import Planner as Planner
    from stochroute.planning.situation import Situation as Situation
    from stochroute.routing.along import plan_along as plan_along
    from stochroute.routing.batch import plan_batch as plan_batch
    from stochroute.routing.impact.impact import impact as impact
    from stochroute.routing.plan import plan as plan
    from stochroute.routing.reach.isochrones import isochrones as isochrones
    from stochroute.routing.reach.matrix import matrix as matrix
    from stochroute.routing.tours.tour import tour as tour
    from stochroute.server.serve import serve as serve
    from stochroute.traffic.load import load_model as load_model
    from stochroute.traffic.model import Model as Model

# Loaded on first use, so that `stochroute --help` does not pay for numba and pandas.
_HOMES = {
    "InputError": "errors",
    "Model": "traffic.model",
    "Network": "networks.network",
    "NoRouteError": "errors",
    "Pilot": "microsim.drive.pilot",
    "Plan": "planning.plan",
    "Planner": "planning.situation",
    "Point": "networks.points",
    "Situation": "planning.situation",
    "StochrouteError": "errors",
    "StochrouteWarning": "errors",
    "SumoError": "errors",
    "calibrate": "calibration.calibrate",
    "forecast": "forecasting.forecast",
    "impact": "routing.impact.impact",
    "isochrones": "routing.reach.isochrones",
    "load_model": "traffic.load",
    "load_network": "networks.load",
    "make_env": "experiments.make_env",
    "make_scenario": "microsim.make",
    "match": "observations.vehicles.matching.match",
    "matrix": "routing.reach.matrix",
    "plan": "routing.plan",
    "plan_along": "routing.along",
    "plan_batch": "routing.batch",
    "read_detectors": "observations.detectors.read",
    "reproduce_paper": "experiments.paper.reproduce",
    "run_demo": "demo",
    "score": "forecasting.score",
    "serve": "server.serve",
    "speeds": "forecasting.link_speeds",
    "tour": "routing.tours.tour",
    "validate": "experiments.validation.validate",
}
__all__ = list(_HOMES)


def _renderer() -> _Renderer:
    from stochroute.report import draw

    return draw


_Displayable._renderer = _renderer


def __getattr__(name: str) -> _Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stochroute' has no attribute {name!r}")
    return getattr(_import_module(f"stochroute.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
