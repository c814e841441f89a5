"""`stochroute tour`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Seed, Source, output_option
from stochroute.cli.options.planning import StartOptions, TrafficOptions
from stochroute.cli.output import check_output, save_and_print, say, say_table

if TYPE_CHECKING:
    from stochroute.routing.tours.tour import Tour


class _TourOptions(StartOptions, total=False):
    vehicles: Annotated[int, Option(help="At most this many. Default: 1.")]
    capacity: Annotated[float, Option(help="The most load that one vehicle takes.")]
    keep_order: Annotated[bool, Option("--keep-order", help="Time the stops as they are listed.")]
    late_cost: Annotated[
        str, Option(metavar="DURATION", help="Worth driving to avoid a late stop. Default: 10min.")
    ]
    seed: Seed


def tour(
    source: Source,
    *,
    stops: Annotated[
        Path,
        Option(
            metavar="FILE", help="Places, the depot first, with service, earliest, latest, load."
        ),
    ],
    options: _TourOptions,
    traffic: TrafficOptions = None,
    output: Annotated[
        Path | None, output_option("A table, .gpkg, .geojson, .html, .png or .svg")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Order a round of stops, and say how likely each is to be on time."""
    from stochroute.routing.tours.tour import FORMATS

    check_output(output, FORMATS)
    model = source if traffic is None else sr.load_model(source, traffic=traffic)  # type: ignore[arg-type]
    save_and_print(sr.tour(model, stops, **options), output, as_json, _say_tour)


def _say_tour(result: "Tour") -> None:
    facts, stops = result.to_dict(), result.stops
    rows = (
        [s.id, s.vehicle, s.order, s.arrive, s.earliest, s.latest, f"{s.on_time_chance:.0%}"]
        for s in stops[stops.error == ""].itertuples()
    )
    say_table(["stop", "vehicle", "order", "arrive", "earliest", "latest", "on time"], rows)
    for name, why in facts["not_served"].items():
        say(f"Not served: {name}. {why}")
    p10, p50, p90 = (facts["duration_s"][level] / 60 for level in ("p10", "p50", "p90"))
    say(
        f"Back after {p50:.0f} min (p50); likely {p10:.0f} (p10) to {p90:.0f} (p90). "
        f"{facts['late_stops']:.1f} stops are expected to be late."
    )
    kind = "calibrated traffic" if result.calibrated else "assumed traffic, not measured"
    say(f"Leaving at {facts['depart']} (seed {result.seed}) in {kind}.")
