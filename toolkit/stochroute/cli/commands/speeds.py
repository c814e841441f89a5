"""`stochroute speeds`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Seed, Source, output_option
from stochroute.cli.options.planning import Closed, Events, NowOptions, TrafficOptions
from stochroute.cli.output import check_output, note, say, say_json


class _When(NowOptions, total=False):
    at: Annotated[str, Option(metavar="TIME", help="08:00, 'sat 08:00' or '2026-03-02 08:00'.")]
    closed: Closed
    events: Events
    seed: Seed


def speeds(
    source: Source,
    *,
    output: Annotated[Path, output_option("A table, .gpkg or .geojson; or the file of --for")],
    tool: Annotated[
        str | None,
        Option(
            "--for",
            metavar="TOOL",
            help="osrm: a .csv for --segment-speed-file. sumo: an .xml for --weight-files.",
        ),
    ] = None,
    when: _When,
    traffic: TrafficOptions = None,
    as_json: AsJson = False,
) -> None:
    """Every link's speed at one time, usual or forecast, for GIS and other routers."""
    from stochroute.forecasting.link_speeds import formats_for

    check_output(output, formats_for(tool))
    result = sr.speeds(sr.load_model(source, traffic=traffic), **when)  # type: ignore[arg-type]
    result.save(output, tool=tool)
    note(f"Wrote {output}")
    facts = result.to_dict()
    if as_json:
        say_json(facts)
        return
    kind = "calibrated traffic" if result.calibrated else "assumed traffic, not measured"
    say(
        f"{'Forecast' if facts['forecast'] else 'Usual'} speeds of {facts['links']:,} links at "
        f"{facts['at']}, in {kind}: {facts['mean_kph']:.0f} km/h overall, with turns."
    )
