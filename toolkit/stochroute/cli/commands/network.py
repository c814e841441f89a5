"""`stochroute network`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from stochroute.cli.options.common import AsJson, Source, UnusedSeed, say, say_json

_SECTIONS = ("read", "dropped", "defaulted", "not_understood", "restrictions")


def network(
    source: Source,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write a .geojson, .gpkg, .graphml or .model file."),
    ] = None,
    traffic: Annotated[
        Literal["light", "typical", "heavy"] | None,
        typer.Option(help="The traffic that a .model file assumes. Default: typical."),
    ] = None,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Parse or download again, even if it is cached.")
    ] = False,
    timeout: Annotated[str, typer.Option(help="The longest that a download may take.")] = "180s",
    overpass_url: Annotated[str | None, typer.Option(help="Another Overpass server.")] = None,
    nominatim_url: Annotated[str | None, typer.Option(help="Another Nominatim server.")] = None,
    _seed: UnusedSeed = None,
    as_json: AsJson = False,
) -> None:
    """Load a road network, report what was dropped or assumed, and convert it."""
    from stochroute.clock import parse_duration
    from stochroute.errors import InputError
    from stochroute.io.files import output_format
    from stochroute.networks.export import NETWORK_FORMATS
    from stochroute.networks.load import load_network

    as_model = output is not None and output_format(output, NETWORK_FORMATS) == ".model"
    if traffic and not as_model:
        raise InputError("--traffic applies only to a model file. Add -o NAME.model.")
    roads = load_network(
        source,
        refresh=refresh,
        timeout_s=parse_duration(timeout, "timeout"),
        overpass_url=overpass_url,
        nominatim_url=nominatim_url,
    )
    if output and as_model:
        from stochroute.traffic.load import load_model

        load_model(roads, traffic=traffic or "typical").save(output)
    elif output:
        roads.save(output)
    if as_json:
        say_json(roads.to_dict())
        return
    _print_summary(roads.to_dict())
    if output:
        say(f"Wrote {output}" + (f", with assumed {traffic or 'typical'} traffic" * as_model))


def _print_summary(summary: dict[str, Any]) -> None:
    say(
        f"{summary['name']}: {summary['nodes']:,} nodes, {summary['links']:,} links "
        f"({summary['length_km']:,.1f} km), {summary['turns']:,} turns, "
        f"{summary['banned_turns']:,} banned"
    )
    report = summary["report"]
    for section in _SECTIONS:
        if counts := report.get(section):
            figures = (f"{what.replace('_', ' ')} ({count:,})" for what, count in counts.items())
            say(f"  {section.replace('_', ' ').capitalize() + ':':16}{', '.join(figures)}")
    for key, values in report.get("examples", {}).items():
        say(f"  Ignored {key} values include {', '.join(map(repr, values))}")
    if report.get("left_hand_traffic"):
        say("  Traffic keeps to the left.")
    if "downloaded" in report:
        if "place" in report:
            say(f"  The place found is {report['place']}.")
        say(f"  Downloaded on {report['downloaded']}. Data © OpenStreetMap contributors, ODbL.")
    if "note" in report:
        say(f"  {report['note']}")
