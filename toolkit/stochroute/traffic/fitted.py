"""What a calibration stores beside the traffic's parameters, and its estimates as frames."""

from typing import TYPE_CHECKING, Literal, NotRequired, TypeAlias, TypedDict

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.networks.network import Network
from stochroute.traffic.parameters import Diagrams, Flow

if TYPE_CHECKING:
    import pandas as pd

# Arrays by turn for `share`, by link for `volume_variance`, and as the diagrams' (rows, knots).
Estimate: TypeAlias = Literal["share", "volume_variance", "diagram_speed"]


class StationTable(TypedDict):
    """Where each detector is; see `Stations`."""

    names: list[str]
    link: Ints
    lanes: Ints
    offset_m: Floats
    chain_start: NotRequired[Ints | None]
    chain_links: NotRequired[Ints | None]
    position_m: NotRequired[Floats]  # along a corridor, as are the next two
    postmile_m: NotRequired[Floats]
    in_miles: NotRequired[bool]


class SegmentTable(TypedDict):
    """What reading a feed of travel times takes."""

    segment: list[str]
    from_lat: Floats
    from_lon: Floats
    to_lat: Floats
    to_lon: Floats
    length_m: Floats


class Correction(TypedDict):
    """The fields of `Learnt`."""

    interval_s: float
    links: Ints
    neighbours: Ints
    centre: Floats
    scale: Floats
    weights: dict[str, Floats]
    trust: float
    widening: Floats


class RangeTable(TypedDict):
    """The fields of `RangeFactors`."""

    links: Ints
    horizons_s: Floats
    factor: Floats
    adaptive: NotRequired[bool]


class VehicleNoise(TypedDict):
    """How one vehicle's time between two fixes differs from its links' times."""

    variance_s: float  # per second driven
    factor: float


class MeanSpeeds(TypedDict):
    """The historical mean at each station, as a baseline."""

    links: Ints
    knot_s: Floats
    speed_mps: Floats  # (Monday to Sunday, knots, links)


class DiagramPoints(TypedDict):
    """Some readings, to draw under the diagrams."""

    link: Ints
    density: Floats
    speed_mps: Floats


class BlendFit(TypedDict):
    """The share of a deviation that is left after each lag, as a baseline."""

    lag_s: Floats
    share: Floats


class HeldOutTrips(TypedDict):
    """Some trips that the fit did not see, with their forecasts."""

    actual_s: Floats
    levels: Floats
    quantile_s: Floats  # (levels, trips)


class Tables(TypedDict, total=False):
    """A model's optional fitted parts. The sampler reads none of them."""

    # For reading measurements, and for estimating a state from them.
    stations: StationTable
    segments: SegmentTable
    learnt_estimator: Correction
    live: dict[str, Floats]  # the fields of `Norms`, `Standstills` and `Ensemble`
    vehicle_noise: VehicleNoise
    range_factors: RangeTable
    # The baselines that `score` and `validate` set beside the model.
    mean_speed: MeanSpeeds
    blend: BlendFit
    hourly_factors: dict[Literal["factor"], Floats]
    # For the frames and the report. NaN stands for a value that was assumed or borrowed.
    standard_errors: dict[Estimate, Floats]
    observations: dict[Estimate, Floats]
    diagram_points: DiagramPoints
    passes: dict[Literal["count"], Ints]
    held_out_trips: HeldOutTrips


def evidence_for(tables: Tables, name: Estimate, like: Floats) -> tuple[Floats, Floats]:
    """An estimate's standard errors, and the observations that it rests on; NaN if not stored."""
    error, count = (
        np.broadcast_to(own.get(name, np.nan), like.shape).astype(float)
        for own in (tables.get("standard_errors", {}), tables.get("observations", {}))
    )
    return error, count


def with_evidence(tables: Tables, name: Estimate, error: Floats, observations: Floats) -> Tables:
    """`tables` with those of one estimate."""
    return tables | {
        "standard_errors": tables.get("standard_errors", {}) | {name: error.astype(np.float32)},
        "observations": tables.get("observations", {}) | {name: observations.astype(np.float32)},
    }


def share_frame(network: Network, flow: Flow, tables: Tables) -> "pd.DataFrame":
    """See `Model.turning_shares`."""
    ids = np.array(network.link_ids, object)
    error, observations = evidence_for(tables, "share", flow.share)
    return _frame(
        _originals(network, network.turn_from),
        from_link=ids[network.original[network.turn_from]],
        to_link=ids[network.original[network.turn_to]],
        share=flow.share.astype(float),
        standard_error=error,
        observations=observations,
    )


def noise_frame(network: Network, flow: Flow, tables: Tables) -> "pd.DataFrame":
    """See `Model.volume_noise`."""
    error, observations = evidence_for(tables, "volume_variance", flow.volume_noise)
    return _frame(
        _originals(network, np.arange(network.n_links)),
        link_id=np.array(network.link_ids, object),
        step_s=np.full(network.n_links, flow.step_s),
        variance=flow.volume_noise.astype(float) ** 2,
        standard_error=error,
        observations=observations,
    )


def diagram_frame(network: Network, diagrams: Diagrams, tables: Tables) -> "pd.DataFrame":
    """See `Model.fundamental_diagrams`."""
    link = np.repeat(np.arange(network.n_links), diagrams.density.shape[1])

    def in_kph(table: Floats) -> Floats:
        return (3.6 * diagrams.scale[:, None].astype(float) * table[diagrams.row]).ravel()

    error, observations = evidence_for(tables, "diagram_speed", diagrams.speed_mps)
    density = 1000 * diagrams.density[diagrams.row].ravel().astype(float)
    return _frame(
        _originals(network, link),
        link_id=np.array(network.link_ids, object)[link],
        lane_density_vpkm=density,
        speed_kph=in_kph(diagrams.speed_mps),
        standard_error_kph=in_kph(error),
        lane_flow_vph=density * in_kph(diagrams.speed_mps),
        noise_kph=in_kph(np.pad(diagrams.noise_mps, ((0, 0), (0, 1)), mode="edge")),
        observations=observations[diagrams.row].ravel(),
    )


def _originals(network: Network, links: Ints) -> Ints:
    """The places in `links` that are not copies made for a turn restriction."""
    return np.flatnonzero(network.original[links] == links)


def _frame(rows: Ints, **columns: Floats) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame({name: values[rows] for name, values in columns.items()})
