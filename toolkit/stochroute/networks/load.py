"""One door for every kind of road network."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from stochroute.networks.grid import grid61
from stochroute.networks.network import Network


def berlin_path() -> Path:
    """The Berlin-Adlershof network that the eclipse-sumo package installs."""
    spec = find_spec("sumo")
    return Path(spec.origin).parent / "tools/game/DRT/osm.net.xml"


def load_network(source: Any) -> Network:
    """Load a road network."""
    if isinstance(source, Network):
        return source
    if source == "grid61":
        return grid61()
    if str(source).endswith(".model"):
        from stochroute.archive import read_archive

        return read_archive(source).part("network", Network)
    from stochroute.networks.sumo import read_sumo_network

    return read_sumo_network(berlin_path() if source == "berlin" else source)
