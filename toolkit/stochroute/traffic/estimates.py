"""θ, σ² and the diagrams as frames, with the standard errors that a calibration stored."""

from typing import TYPE_CHECKING

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.networks.network import Network
from stochroute.text import Json
from stochroute.traffic.diagrams import Diagrams
from stochroute.traffic.parameters import Flow

if TYPE_CHECKING:
    import pandas as pd

# Its name in `Model.tables`. It may hold `share` (turns,), `volume_variance` (links,) and
# `diagram_speed` (rows, knots), with NaN for a value that was assumed or borrowed.
TABLE = "standard_errors"


def stored_errors(tables: dict[str, Json], name: str, like: Floats) -> Floats:
    """The errors under `name`; NaN throughout if the model has none."""
    return np.broadcast_to(tables.get(TABLE, {}).get(name, np.nan), like.shape).astype(float)


def with_errors(tables: dict[str, Json], **errors: Floats) -> dict[str, Json]:
    """`tables` with these standard errors too."""
    compact = {name: values.astype(np.float32) for name, values in errors.items()}
    return {**tables, TABLE: {**tables.get(TABLE, {}), **compact}}


def share_frame(network: Network, flow: Flow, tables: dict[str, Json]) -> "pd.DataFrame":
    """See `Model.turning_shares`."""
    ids = np.array(network.link_ids, object)
    return _frame(
        _originals(network, network.turn_from),
        from_link=ids[network.original[network.turn_from]],
        to_link=ids[network.original[network.turn_to]],
        share=flow.share.astype(float),
        standard_error=stored_errors(tables, "share", flow.share),
    )


def noise_frame(network: Network, flow: Flow, tables: dict[str, Json]) -> "pd.DataFrame":
    """See `Model.volume_noise`."""
    return _frame(
        _originals(network, np.arange(network.n_links)),
        link_id=np.array(network.link_ids, object),
        step_s=np.full(network.n_links, flow.step_s),
        variance=flow.volume_noise.astype(float) ** 2,
        standard_error=stored_errors(tables, "volume_variance", flow.volume_noise),
    )


def diagram_frame(network: Network, diagrams: Diagrams, tables: dict[str, Json]) -> "pd.DataFrame":
    """See `Model.fundamental_diagrams`."""
    link = np.repeat(np.arange(network.n_links), diagrams.density.shape[1])

    def in_kph(table: Floats) -> Floats:
        return (3.6 * diagrams.scale[:, None].astype(float) * table[diagrams.row]).ravel()

    density = 1000 * diagrams.density[diagrams.row].ravel().astype(float)
    return _frame(
        _originals(network, link),
        link_id=np.array(network.link_ids, object)[link],
        lane_density_vpkm=density,
        speed_kph=in_kph(diagrams.speed_mps),
        standard_error_kph=in_kph(stored_errors(tables, "diagram_speed", diagrams.speed_mps)),
        lane_flow_vph=density * in_kph(diagrams.speed_mps),
        noise_kph=in_kph(np.pad(diagrams.noise_mps, ((0, 0), (0, 1)), mode="edge")),
    )


def _originals(network: Network, links: Ints) -> Ints:
    """The places in `links` that are not copies made for a turn restriction."""
    return np.flatnonzero(network.original[links] == links)


def _frame(rows: Ints, **columns: Floats) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({name: values[rows] for name, values in columns.items()})
