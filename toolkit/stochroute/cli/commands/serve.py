"""`stochroute serve`."""

import gc
from pathlib import Path
from typing import Annotated, TypedDict

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Seed, Source
from stochroute.cli.options.planning import TrafficOptions
from stochroute.cli.output import say, say_json


class _Serving(TypedDict, total=False):
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen. Default: 127.0.0.1.")]
    port: Annotated[int, Option(help="Default: 5000; 0 takes any free one.")]
    allow_origin: Annotated[
        list[str], Option(metavar="SITE", help="Let this site's scripts call it. Repeatable.")
    ]
    tiles: Annotated[
        str, Option(metavar="URL", help="A background: osm, or an address with {z}, {x} and {y}.")
    ]
    stations: Annotated[Path, Option(metavar="FILE", help="Where posted readings are measured.")]
    seed: Seed


def serve(
    source: Source, *, serving: _Serving, traffic: TrafficOptions = None, as_json: AsJson = False
) -> None:
    """Serve a map to click on, and OSRM's HTTP API."""
    model = source if traffic is None else sr.load_model(source, traffic=traffic)  # type: ignore[arg-type]
    with sr.serve(model, **serving) as server:
        # Unlike a short command, a server must free its cycles soon: they hold large arrays.
        gc.collect()
        gc.freeze()
        gc.set_threshold(700)
        facts = server.to_dict()
        if as_json:
            say_json(facts)
        else:
            kind = "calibrated traffic" if facts["calibrated"] else "assumed traffic, not measured"
            say(f"Serving {server.url} (seed {server.seed}) in {kind}. Ctrl-C stops it.")
        server.wait()
