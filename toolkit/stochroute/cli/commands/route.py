"""`stochroute route`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Seed, Source, output_option
from stochroute.cli.options.data import Now, Reading, described, stations_in
from stochroute.cli.options.planning import Planning, TrafficOptions
from stochroute.cli.output import check_output, save_and_print, say
from stochroute.clock import format_time
from stochroute.errors import InputError

if TYPE_CHECKING:
    from stochroute.planning.plan import Plan
    from stochroute.traffic.load import ModelLike

_POINT = "LAT,LON, a street, 'STREET & STREET', node:ID or link:ID."
_ALONG = {"depart", "deadline", "closed", "events", "driving_only", "samples", "seed"}


class _Timing(TypedDict, total=False):
    depart: Annotated[str, Option(metavar="TIME", help="08:00, 9am, 'sat 08:00' or an ISO time.")]
    deadline: Annotated[
        str, Option(metavar="TIME", help="Give the best chance of arriving by then.")
    ]
    arrive_by: Annotated[
        str, Option(metavar="TIME", help="Find the latest departure for this arrival.")
    ]
    confidence: Annotated[
        float, Option(help="The chance that --arrive-by asks for. Default: 0.95.")
    ]


class _Search(Planning, total=False):
    via: Annotated[list[str], Option(metavar="POINT", help="Pass this point. Repeatable.")]
    avoid: Annotated[str, Option(metavar="A,B", help="Any of motorway, toll and ferry.")]
    depth: Annotated[int, Option(help="A greedy planner's look-ahead.")]
    budget: Annotated[str, Option(metavar="DURATION", help="Keep sampling for this long.")]
    score_on: Annotated[str, Option(help="Score candidates on fresh futures or the planning ones.")]
    alternatives: Annotated[int, Option(help="At most this many other routes. Default: 2.")]
    seed: Seed


def route(
    source: Source,
    *,
    origin: Annotated[str | None, Option("--from", metavar="POINT", help=_POINT)] = None,
    destination: Annotated[str | None, Option("--to", metavar="POINT", help=_POINT)] = None,
    along: Annotated[
        Path | None, Option(metavar="FILE", help="Time this route: a line, a track or link ids.")
    ] = None,
    timing: _Timing,
    now: Now = None,
    traffic: TrafficOptions = None,
    shares: Annotated[
        str | None, Option(help="Where assumed traffic turns: by a synthetic demand, or even.")
    ] = None,
    search: _Search,
    output: Annotated[
        Path | None, output_option(".geojson, .gpx, .rou.xml, .json, .csv, .html, .png or .svg")
    ] = None,
    as_json: AsJson = False,
    reading: Reading,
) -> None:
    """Plan one trip, and say how sure its arrival time is."""
    from stochroute.planning.plan import FORMATS

    check_output(output, FORMATS)
    readings, stations = described(now, reading), stations_in(reading)
    # `plan` checks its options before it reads a map, so the map is left to it where possible.
    model: ModelLike = source
    if traffic is not None or shares is not None:
        model = sr.load_model(source, traffic=traffic, shares=shares)  # type: ignore[arg-type]
    if along is None and origin is not None and destination is not None:
        plan = sr.plan(
            model, origin, destination, now=readings, stations=stations, **timing, **search
        )
    elif along is not None and origin is None and destination is None:
        options = {**timing, **search}
        if unused := sorted(options.keys() - _ALONG):
            name = unused[0].replace("_", "-")
            raise InputError(f"--{name} is for choosing a route. Leave it out with --along.")
        plan = sr.plan_along(model, along, now=readings, stations=stations, **options)  # type: ignore[arg-type]
    else:
        raise InputError("Give both --from and --to, or else --along with a route of your own.")
    save_and_print(plan, output, as_json, partial(_say_plan, latest="arrive_by" in timing))


def _say_plan(plan: "Plan", *, latest: bool) -> None:
    say(f"Route      {_way(plan)}")
    say(f"Time       {_time(plan)}")
    say(f"{'Leave by' if latest else 'Leave':<11}{plan.depart}")
    likely = format_time(plan.depart_s + plan.travel_time.quantile(0.5) + 30)[:5]
    late = format_time(plan.depart_s + plan.travel_time.quantile(0.9))
    say(f"Arrive     about {likely}; nine times in ten by {late}")
    if plan.on_time_chance is not None:
        say(f"On time    in {plan.on_time_chance:.0%} of {len(plan.travel_time.samples)} futures")
    if plan.planner == "given":
        _say_risk(plan)
    for other in plan.alternatives:
        say(f"Or         {_way(other)}")
        say(f"           {_time(other)}")
    traffic = "calibrated traffic" if plan.calibrated else "assumed traffic, not measured"
    how = "Timed" if plan.planner == "given" else f"Planned by {plan.planner}"
    say(f"{how} (seed {plan.seed}) in {traffic}.")


def _say_risk(plan: "Plan") -> None:
    own, streets = plan.reliability, plan.breakdown_by_street
    say(
        f"Allow      {own['planning_time_s'] / 60:.1f} min (p95), a buffer of "
        f"{own['buffer_time_s'] / 60:.1f} min; travel time index {own['travel_time_index']:.2f}"
    )
    # One street holds all of its route's variance, which says nothing. Its links say more.
    stretches = streets if len(streets) > 1 else plan.breakdown.assign(street="")
    worst = stretches.nlargest(3, "variance_share").itertuples()
    shares = (f"{s.street or f'link:{s.link_id}'} {s.variance_share:.0%}" for s in worst)
    say(f"Variance   {', '.join(shares)}")


def _way(plan: "Plan") -> str:
    via = f" by {', '.join(plan.streets)}" if plan.streets else f" over {len(plan.links)} links"
    return f"{plan.length_m / 1000:.1f} km{via}"


def _time(plan: "Plan") -> str:
    p10, p50, p90 = (plan.travel_time.quantile(level) / 60 for level in (0.1, 0.5, 0.9))
    return f"{p50:.1f} min (p50); likely {p10:.1f} (p10) to {p90:.1f} (p90)"
