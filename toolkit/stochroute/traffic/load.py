"""From any source to a model."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from typing import TypeAlias, get_type_hints

from stochroute.errors import InputError
from stochroute.io.archive import read_archive, refusing_damage
from stochroute.io.files import PathLike
from stochroute.networks.load import NetworkSource, load_network
from stochroute.networks.network import Network
from stochroute.traffic.assumed import Shares, TrafficLevel, assume_traffic, with_city_delays
from stochroute.traffic.model import Model

ModelLike: TypeAlias = Model | NetworkSource


def load_model(
    source: ModelLike, *, traffic: TrafficLevel | None = None, shares: Shares | None = None
) -> Model:
    """Open a `.model` file, or put assumed traffic on a network.

    Parameters
    ----------
    source
        A model file, a `Network`, or anything that `load_network` takes. A `Model` is passed on.
    traffic
        How busy the assumed traffic is: "light", "typical" (the default) or "heavy".
    shares
        Where assumed traffic turns: along the shortest paths of a synthetic "demand" (the
        default), or "even" over all turns, as in the paper.
    """
    if isinstance(source, str | os.PathLike) and str(source).lower().endswith(".model"):
        source = _read(source)
    if isinstance(source, Model):
        if traffic is None and shares is None:
            return source
        if source.calibrated:
            raise InputError(
                "This model is calibrated, and `traffic` and `shares` apply to assumed traffic "
                "only. Leave them out."
            )
        source = source.network
    network = load_network(source)
    model = assume_traffic(network, level=traffic or "typical", shares=shares or "demand")
    return with_city_delays(model) if network.kind in ("osm", "sumo") else model


def _read(path: PathLike) -> Model | Network:
    """The model in a file, or its network if it holds no traffic."""
    archive, kinds = read_archive(path), get_type_hints(Model)
    if "flow" not in archive:
        return archive.part("network", kinds["network"])
    names = [field.name for field in fields(Model) if field.name in archive]
    with ThreadPoolExecutor(2) as pool:  # the network is about half of the work
        parts = dict(zip(names, pool.map(lambda n: archive.part(n, kinds[n]), names), strict=True))
    with refusing_damage(archive.path):
        return Model(**parts)
