"""A network together with the parameters of its traffic."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stochroute.arrays import Bools, Floats
from stochroute.io.archive import write_archive
from stochroute.io.files import PathLike, output_format
from stochroute.networks.network import Network
from stochroute.plottable import Plottable
from stochroute.text import Json
from stochroute.traffic.checks import require
from stochroute.traffic.diagrams import Diagrams
from stochroute.traffic.estimates import diagram_frame, noise_frame, share_frame
from stochroute.traffic.parameters import Closure, Deviations, Flow, Incidents, Turns
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay
from stochroute.traffic.whole_trips import WholeTrips

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Plottable):
    """A stochastic flow model on a road network. Get one from `load_model` or `calibrate`.

    Attributes
    ----------
    network
        The roads.
    calibrated
        False if the traffic is assumed rather than fitted to data.
    fit
        How the parameters were made, and which of them the data could not determine.
    """

    network: Network
    calibrated: bool = False
    fit: Json = field(default_factory=dict)

    default_depart_s: float = 8 * 3600.0
    flow: Flow
    diagrams: Diagrams
    usual: UsualDay
    deviations: Deviations
    incidents: Incidents
    turns: Turns
    whole_trips: WholeTrips | None = None  # None where a trip is just its links and turns
    # Named tables (dicts of arrays and JSON values) that the sampler does not read: those of the
    # state estimators, and the data that the calibration report draws.
    tables: dict[str, Json] = field(default_factory=dict)
    closures: tuple[Closure, ...] = ()  # those of one question, so they are never stored

    def __post_init__(self) -> None:
        per_link = [self.flow.top_speed_mps, self.diagrams.row, self.usual.speed_mps[0]]
        per_link += [self.deviations.zone, self.incidents.rate_per_s]
        per_link += [self.whole_trips.start_s] if self.whole_trips else []
        require({len(array) for array in per_link} == {self.network.n_links}, "one value per link")
        turns = {len(self.flow.share), len(self.turns.delay_s)}
        require(turns == {self.network.n_turns}, "one value per turn")
        require(abs(self.default_depart_s) < 1e10, "the default departure must be a time")

    def __repr__(self) -> str:
        traffic = "calibrated" if self.calibrated else "assumed"
        return f"<Model {self.network.name!r}: {self.network.n_links:,} links, {traffic} traffic>"

    def save(self, path: PathLike) -> None:
        """Write the network, the parameters and the account of the fit to a `.model` file."""
        output_format(path, (".model",))
        names = (part.name for part in fields(self) if part.name != "closures")
        write_archive(path, {name: getattr(self, name) for name in names})

    def turning_shares(self) -> "pd.DataFrame":
        """θ, with a row for each turn.

        Returns
        -------
        pandas.DataFrame
            `from_link`, `to_link`, `share` and its `standard_error`. What a link's shares lack of 1
            is the trips that end there. The error is NaN where the share rests on an assumption,
            and throughout in a model file that holds no errors.
        """
        return share_frame(self.network, self.flow, self.tables)

    def volume_noise(self) -> "pd.DataFrame":
        """σ², with a row for each link.

        Returns
        -------
        pandas.DataFrame
            `link_id`, the `variance` in vehicles² that a volume gains in one step of `step_s`, and
            its `standard_error`, which is NaN where the variance was assumed or borrowed.
        """
        return noise_frame(self.network, self.flow, self.tables)

    def fundamental_diagrams(self) -> "pd.DataFrame":
        """Each link's diagram, with a row for each knot. Speed is linear between knots.

        Returns
        -------
        pandas.DataFrame
            `link_id`, `lane_density_vpkm`, the mean `speed_kph` at that density, its
            `standard_error_kph`, `lane_flow_vph`, and `noise_kph`: the standard deviation of speeds
            from this knot to the next. The error is NaN at knots that the readings did not reach.
        """
        return diagram_frame(self.network, self.diagrams, self.tables)

    @cached_property
    def effective_length_m(self) -> Floats:
        """Each link's length in the dynamics."""
        return effective_length(self.network, self.flow.top_speed_mps, self.flow.step_s)

    @cached_property
    def least_s(self) -> Floats:
        """The time that each link takes at its top speed."""
        return self.network.length_m / self.flow.top_speed_mps

    def closed_links(self, start_s: float, end_s: float) -> Bools:
        """Which links are closed to all cars at some time from `start_s` to `end_s`."""
        closed = np.zeros(self.network.n_links, bool)
        for closure in self.closures:
            closed[closure.links] |= closure.diverts and closure.overlaps(start_s, end_s)
        return closed

    def present_speed(self, state: TrafficState) -> Floats:
        """Each link's speed in `state`."""
        if state.speed_mps is not None:
            return state.speed_mps
        return self.usual.at(self.usual.speed_mps, state.time_s, state.weekday)


def effective_length(network: Network, top_speed_mps: Floats, step_s: float) -> Floats:
    """At least one step's travel, so that no link can send more vehicles than it holds."""
    fastest = np.array(top_speed_mps)
    np.maximum.at(fastest, network.turn_from, top_speed_mps[network.turn_to])
    return np.maximum(network.length_m, fastest * step_s).astype(np.float32)


def even_shares(network: Network) -> Floats:
    """θ that splits each link's traffic evenly over its turns, as in the paper."""
    return 1 / np.diff(network.turn_start)[network.turn_from]
