"""`stochroute scenario`."""

import shlex
from typing import Annotated, TypedDict

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Folder, Seed, Source
from stochroute.cli.output import say, say_json
from stochroute.clock import format_time


class _DemandOptions(TypedDict, total=False):
    demand: Annotated[
        float,
        Option(help="Scales the cars. At 1, the default, a synthetic peak fills some junctions."),
    ]
    start: Annotated[str, Option(metavar="TIME", help="When cars start. Default: 07:30.")]
    duration: Annotated[str, Option(metavar="SPAN", help="How long they keep coming (1h).")]
    check: Annotated[
        bool, Option("--check", help="Run a model's scenario, correct it, and write fit.html.")
    ]


def scenario(
    source: Source,
    *,
    output: Folder,
    cars: _DemandOptions,
    left_hand: Annotated[
        bool | None,
        Option("--left-hand/--right-hand", help="The side to drive on. Default: the map's."),
    ] = None,
    seed: Seed = None,
    as_json: AsJson = False,
) -> None:
    """Make a SUMO scenario with a calibrated model's demand, or a map's synthetic one."""
    from stochroute.microsim.scenario.folder import read_summary

    config = sr.make_scenario(source, output, left_hand=left_hand, seed=seed, **cars)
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
    origin = made["trips_from"]
    cars_made = "synthetic cars" if origin == "synthetic" else f"cars from the model's {origin}"
    say(f"  Demand   {made['vehicles']:,} {cars_made}, {begin} to {end}, seed {made['seed']}")
    if made["brisk"]:
        say("  Signals  retimed in brisk.add.xml, since the network's own cannot pass the counts")
    if "geh_under_5" in made:
        say(
            f"  In SUMO  GEH under 5 at {made['geh_under_5']:.0%} of {made['sites']:,} sites, "
            f"{made['teleported']:,} teleports; see {config.parent / 'fit.html'}"
        )
    say(f"Next: stochroute calibrate --sumo {shlex.quote(str(config))} -o city.model")
