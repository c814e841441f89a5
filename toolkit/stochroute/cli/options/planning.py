"""The options that choose a planner, and the traffic that it plans in."""

from pathlib import Path
from typing import Annotated, TypedDict

from typer import Option

_PLANNERS = (
    "max-speed, snapshot, mean-speed, best-of-k (the default), greedy-snapshot, "
    "greedy-mean-speed, k-beam-greedy or module:Class."
)
_OBJECTIVES = "mean, a quantile (p90), the mean beyond one (tail90), or on-time for a deadline."

TrafficOptions = Annotated[
    str | None, Option(help="Assumed traffic on a map: light, typical or heavy.")
]
Closed = Annotated[
    list[str],
    Option(
        metavar="WHAT",
        help="Close link:ID, way:ID, a street or a GIS file, perhaps for a span, as in "
        "way:12@08:00-09:30. Repeatable.",
    ),
]
Events = Annotated[
    Path,
    Option(metavar="FILE", help="Incidents, works and surges: where, kind, start, end and more."),
]
DrivingOnly = Annotated[
    bool,
    Option("--driving-only", help="Leave out the time at a trip's ends, and drivers' own detours."),
]
K = Annotated[int, Option("-k", "--k", help="Futures that propose routes.")]
M = Annotated[int, Option("-m", "--m", help="Futures that score them.")]


class NowOptions(TypedDict, total=False):
    """The latest measurements, and the futures that start from them."""

    now: Annotated[
        list[Path], Option(metavar="FILE", help="Start from these detector readings or GPS traces.")
    ]
    stations: Annotated[Path, Option(metavar="FILE", help="Where the detectors of --now are.")]
    samples: Annotated[int, Option(help="Futures to draw.")]


class StartOptions(NowOptions, total=False):
    """When all trips of a matrix or an isochrone leave, and the roads that they find closed."""

    depart: Annotated[str, Option(metavar="TIME", help="08:00, 'sat 08:00' or '2026-03-02 08:00'.")]
    closed: Closed
    events: Events


class Reach(StartOptions, total=False):
    """The same, with what a trip's time includes."""

    driving_only: DrivingOnly


class Planning(TypedDict, total=False):
    """The arguments that `plan` and `plan_batch` share."""

    closed: Closed
    events: Events
    planner: Annotated[str, Option(help=_PLANNERS)]
    objective: Annotated[str, Option(help=_OBJECTIVES)]
    driving_only: DrivingOnly
    k: K
    m: M
    samples: Annotated[
        int, Option(help="Further futures for the reported range. Default: 40; 400 for a chance.")
    ]
