"""`stochroute route`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stochroute.cli.options.common import AsJson, Seed, Source, note, say, say_json
from stochroute.cli.options.readings import Reading, with_reading_options

if TYPE_CHECKING:
    from stochroute.planning.plan import Plan

_POINT = "LAT,LON, node:ID or link:ID."


@with_reading_options
def route(
    source: Source,
    origin: Annotated[str, typer.Option("--from", metavar="POINT", help=_POINT)],
    destination: Annotated[str, typer.Option("--to", metavar="POINT", help=_POINT)],
    depart: Annotated[
        str | None, typer.Option(metavar="TIME", help="08:00, 'sat 08:00' or '2026-03-02 08:00'.")
    ] = None,
    now: Annotated[
        Path | None, typer.Option(metavar="READINGS", help="Start from these detector readings.")
    ] = None,
    stations: Annotated[
        Path | None, typer.Option(help="Where the detectors are, if the model does not know.")
    ] = None,
    traffic: Annotated[
        str | None, typer.Option(help="Assumed traffic on a map: light, typical or heavy.")
    ] = None,
    shares: Annotated[
        str | None,
        typer.Option(help="Where assumed traffic turns: by a synthetic demand, or even."),
    ] = None,
    planner: Annotated[
        str,
        typer.Option(
            help="max-speed, snapshot, mean-speed, best-of-k, greedy-snapshot, greedy-mean-speed, "
            "k-beam-greedy or module:Class."
        ),
    ] = "best-of-k",
    objective: Annotated[
        str | None,
        typer.Option(help="mean, a quantile (p90), the mean beyond one (tail90), or on-time."),
    ] = None,
    deadline: Annotated[
        str | None, typer.Option(metavar="TIME", help="Give the best chance of arriving by then.")
    ] = None,
    arrive_by: Annotated[
        str | None, typer.Option(metavar="TIME", help="Find the latest departure for this arrival.")
    ] = None,
    confidence: Annotated[
        float | None, typer.Option(help="The chance that --arrive-by asks for. Default: 0.95.")
    ] = None,
    k: Annotated[int | None, typer.Option("-k", "--k", help="Futures that propose routes.")] = None,
    m: Annotated[int | None, typer.Option("-m", "--m", help="Futures that score them.")] = None,
    depth: Annotated[int | None, typer.Option(help="A greedy planner's look-ahead.")] = None,
    budget: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Keep sampling for this long.")
    ] = None,
    score_on: Annotated[
        str | None, typer.Option(help="Score candidates on fresh futures, or the planning ones.")
    ] = None,
    samples: Annotated[
        int | None,
        typer.Option(help="Further futures for the reported range. Default: 40; 400 for a chance."),
    ] = None,
    alternatives: Annotated[int, typer.Option(help="At most this many other routes.")] = 2,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", help=".geojson, .gpx, .rou.xml, .json, .html, .png or .svg"),
    ] = None,
    seed: Seed = None,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> None:
    """Plan one trip, and say how sure its arrival time is."""
    from stochroute.errors import InputError
    from stochroute.io.files import output_format
    from stochroute.planning.plan import FORMATS
    from stochroute.routing.plan import plan
    from stochroute.traffic.load import load_model

    if output:
        output_format(output, FORMATS)
    readings: object = now
    if set(reading) - {"stations"}:
        if now is None:
            raise InputError("The options for reading detector files need a file. Add --now.")
        from stochroute.observations.detectors.read import read_detectors

        readings = read_detectors(now, **reading)
    # Left to `plan`, a map is read only after the options have been checked.
    model: object = source
    if traffic is not None or shares is not None:
        model = load_model(source, traffic=traffic, shares=shares)  # type: ignore[arg-type]
    result = plan(
        model, origin, destination, depart=depart, now=readings, stations=stations, planner=planner,
        objective=objective, deadline=deadline, arrive_by=arrive_by, confidence=confidence,
        k=k, m=m, depth=depth, budget=budget, score_on=score_on, samples=samples,
        alternatives=alternatives, seed=seed,
    )  # fmt: skip
    if output:
        result.save(output)
        note(f"Wrote {output}")
    if as_json:
        say_json(result.to_dict())
    else:
        _print(result, latest=arrive_by is not None)


def _print(plan: "Plan", *, latest: bool) -> None:
    from stochroute.clock import format_time

    say(f"Route      {_way(plan)}")
    say(f"Time       {_time(plan)}")
    say(f"{'Leave by' if latest else 'Leave':<11}{plan.depart}")
    likely = format_time(plan.depart_s + plan.travel_time.quantile(0.5) + 30)[:5]
    late = format_time(plan.depart_s + plan.travel_time.quantile(0.9))
    say(f"Arrive     about {likely}; nine times in ten by {late}")
    if plan.on_time_chance is not None:
        say(f"On time    in {plan.on_time_chance:.0%} of {len(plan.travel_time.samples)} futures")
    for other in plan.alternatives:
        say(f"Or         {_way(other)}")
        say(f"           {_time(other)}")
    traffic = "calibrated traffic" if plan.calibrated else "assumed traffic, not measured"
    say(f"Planned by {plan.planner} (seed {plan.seed}) in {traffic}.")


def _way(plan: "Plan") -> str:
    via = f" by {', '.join(plan.streets)}" if plan.streets else f" over {len(plan.links)} links"
    return f"{plan.length_m / 1000:.1f} km{via}"


def _time(plan: "Plan") -> str:
    p10, p50, p90 = (plan.travel_time.quantile(level) / 60 for level in (0.1, 0.5, 0.9))
    return f"{p50:.1f} min (p50); likely {p10:.1f} (p10) to {p90:.1f} (p90)"
