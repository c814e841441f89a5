"""`stochroute impact`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Seed, Source, Workers, output_option
from stochroute.cli.options.planning import Closed, Events, TrafficOptions
from stochroute.cli.output import check_output, save_and_print, say, say_table
from stochroute.text import format_figure

if TYPE_CHECKING:
    from stochroute.routing.impact.impact import Impact

_WORST_LINKS = 5


class _Question(TypedDict, total=False):
    events: Events
    closed: Closed
    start: Annotated[
        str, Option(metavar="TIME", help="Of the period to look at. Default: the first event's.")
    ]
    duration: Annotated[
        str, Option(metavar="SPAN", help="Of that period. Default: until the events end, or 1h.")
    ]
    samples: Annotated[int, Option(help="Futures to load. Default: 20; 10 on a large map.")]
    sumo: Annotated[Path, Option(metavar="CFG", help="Also run the events in this scenario.")]
    runs: Annotated[int, Option(help="SUMO runs with the events, and as many without. Default: 3.")]
    seed: Seed
    workers: Workers


def impact(
    source: Source,
    *,
    question: _Question,
    traffic: TrafficOptions = None,
    output: Annotated[
        Path | None, output_option("A table, .gpkg, .geojson, .html, .png or .svg")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """What incidents, works or a surge do to the flows, times and queues of a network."""
    from stochroute.routing.impact.impact import FORMATS

    check_output(output, FORMATS)
    model = source if traffic is None else sr.load_model(source, traffic=traffic)  # type: ignore[arg-type]
    save_and_print(sr.impact(model, progress=True, **question), output, as_json, _say_impact)


def _say_impact(result: "Impact") -> None:
    header, *rows = result._summary_rows()
    say_table(header, rows)
    if len(worst := result._worst_links(_WORST_LINKS)):
        say()
        say_table(
            ["link", "veh/h before", "after", "s before", "after", "queue m"],
            (
                [f"{link} {street}".strip(), *(format_figure(value, ".0f") for value in figures)]
                for link, street, *figures in worst.iloc[:, :7].itertuples(index=False)
            ),
        )
    facts = result.to_dict()
    kind = "calibrated traffic" if result.calibrated else "assumed traffic, not measured"
    period = f"{facts['duration_s'] / 60:.0f} min from {facts['start']}"
    say(f"For {period} (seed {result.seed}) in {kind}.")
