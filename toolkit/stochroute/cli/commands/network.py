"""`stochroute network`."""

from pathlib import Path
from typing import Annotated, Literal, TypedDict

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Source, UnusedSeed, output_option
from stochroute.cli.output import say, say_json
from stochroute.clock import parse_duration
from stochroute.errors import InputError
from stochroute.io.files import output_format
from stochroute.text import Json

_SECTIONS = ("read", "dropped", "defaulted", "not_understood", "restrictions")


class _Loading(TypedDict, total=False):
    refresh: Annotated[bool, Option("--refresh", help="Parse or download again, even if cached.")]
    overpass_url: Annotated[str, Option(help="Another Overpass server.")]
    nominatim_url: Annotated[str, Option(help="Another Nominatim server.")]


def network(
    source: Source,
    *,
    output: Annotated[
        Path | None, output_option("Write a .geojson, .gpkg, .graphml or .model file.")
    ] = None,
    traffic: Annotated[
        Literal["light", "typical", "heavy"] | None,
        Option(help="The traffic that a .model file assumes. Default: typical."),
    ] = None,
    timeout: Annotated[str, Option(help="The longest that a download may take.")] = "180s",
    loading: _Loading,
    _seed: UnusedSeed = None,
    as_json: AsJson = False,
) -> None:
    """Load a road network, report what was dropped or assumed, and convert it."""
    from stochroute.networks.export import NETWORK_FORMATS

    as_model = output is not None and output_format(output, NETWORK_FORMATS) == ".model"
    if traffic and not as_model:
        raise InputError("--traffic applies only to a model file. Add -o NAME.model.")
    roads = sr.load_network(source, timeout_s=parse_duration(timeout, "timeout"), **loading)
    if output and as_model:
        sr.load_model(roads, traffic=traffic).save(output)
    elif output:
        roads.save(output)
    if as_json:
        say_json(roads.to_dict())
        return
    _say_summary(roads.to_dict())
    if output:
        say(f"Wrote {output}" + (f", with assumed {traffic or 'typical'} traffic" * as_model))


def _say_summary(summary: Json) -> None:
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
