"""`stochroute scenario`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from stochroute.cli.options.common import AsJson, Seed, Source, say, say_json
from stochroute.clock import format_time


def scenario(
    source: Source,
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="DIR", help="The folder to write.")
    ],
    demand: Annotated[
        float, typer.Option(help="Scales the cars. At 1 the peak fills the busiest junctions.")
    ] = 1.0,
    start: Annotated[str, typer.Option(metavar="TIME", help="When cars start.")] = "07:30",
    duration: Annotated[
        str, typer.Option(metavar="SPAN", help="How long they keep coming. The peak is halfway.")
    ] = "1h",
    left_hand: Annotated[
        bool | None,
        typer.Option("--left-hand/--right-hand", help="The side to drive on. Default: the map's."),
    ] = None,
    seed: Seed = None,
    as_json: AsJson = False,
) -> None:
    """Make a SUMO scenario with a synthetic peak-hour demand."""
    from stochroute.microsim.scenario.folder import read_summary
    from stochroute.microsim.scenario.make import make_scenario

    config = make_scenario(
        source,
        output,
        demand=demand,
        start=start,
        duration=duration,
        left_hand=left_hand,
        seed=seed,
    )
    made = read_summary(config.parent)
    if as_json:
        say_json({"config": str(config), **made})
        return
    begin, end = (format_time(made["start_s"] + s)[:5] for s in (0, made["duration_s"]))
    say(f"Wrote {config}")
    say(
        f"  Network  {made['network']}: {made['links']:,} links, "
        f"{made['signalled_junctions']:,} junctions with signals, "
        f"{'left' if made['left_hand'] else 'right'}-hand traffic"
    )
    say(f"  Demand   {made['vehicles']:,} synthetic cars, {begin} to {end}, seed {made['seed']}")
    say(f"Next: stochroute calibrate --sumo {shlex.quote(str(config))} -o city.model")
