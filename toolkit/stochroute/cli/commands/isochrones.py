"""`stochroute isochrones`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Seed, Source, output_option
from stochroute.cli.options.planning import Reach, TrafficOptions
from stochroute.cli.output import check_output, save_and_print, say, say_table
from stochroute.errors import InputError

if TYPE_CHECKING:
    from stochroute.routing.reach.isochrones import Isochrones

_PLACES = "LAT,LON, node:ID, a street or a file of places. Repeatable."


def isochrones(
    source: Source,
    *,
    origin: Annotated[list[str] | None, Option("--from", metavar="POINT", help=_PLACES)] = None,
    destination: Annotated[list[str] | None, Option("--to", metavar="POINT", help=_PLACES)] = None,
    within: Annotated[str, Option(metavar="A,B", help="Time limits, such as 10min,20min.")],
    confidence: Annotated[
        str, Option(metavar="A,B", help="Chances of arriving in time.")
    ] = "0.5,0.9",
    start: Reach,
    traffic: TrafficOptions = None,
    seed: Seed = None,
    output: Annotated[Path | None, output_option(".geojson, .gpkg, .html, .png or .svg")] = None,
    as_json: AsJson = False,
) -> None:
    """The area within each time limit from or to some places, on a usual day and on a bad one."""
    from stochroute.routing.reach.isochrones import FORMATS

    check_output(output, FORMATS)
    try:
        levels = [float(level) for level in confidence.split(",")]
    except ValueError:
        raise InputError(
            f"Cannot read --confidence {confidence!r}. Write it like 0.5,0.9."
        ) from None
    model = source if traffic is None else sr.load_model(source, traffic=traffic)  # type: ignore[arg-type]
    result = sr.isochrones(
        model, origin, within, destination=destination, confidence=levels, seed=seed, **start
    )
    save_and_print(result, output, as_json, _say_areas)


def _say_areas(result: "Isochrones") -> None:
    facts = result.to_dict()
    rows = (
        [f"{area['within_s'] / 60:g} min", f"{area['confidence']:.0%}", f"{area['area_km2']:.2f}"]
        for area in facts["isochrones"]
    )
    say_table(["within", "confidence", "km²"], rows)
    kind = "calibrated traffic" if result.calibrated else "assumed traffic, not measured"
    say(f"Leaving at {facts['depart']} (seed {result.seed}) in {kind}.")
