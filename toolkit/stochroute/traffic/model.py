"""A network together with the parameters of its traffic."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from types import EllipsisType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from stochroute.arrays import Floats, Ints
from stochroute.checks import require
from stochroute.demand.trips import Counts, Demand
from stochroute.io.archive import write_archive
from stochroute.io.files import PathLike, output_format
from stochroute.networks.network import Network
from stochroute.networks.supply import Supply
from stochroute.plottable import Plottable
from stochroute.text import Json
from stochroute.traffic.fitted import Tables, diagram_frame, noise_frame, share_frame
from stochroute.traffic.parameters import Deviations, Diagrams, Flow, Incidents, Turns, VariedDays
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
    # Where it is set, the four parts above describe a SUMO scenario at its whole demand.
    varied_days: VariedDays | None = None
    whole_trips: WholeTrips | None = None  # None where a trip is just its links and turns
    # What the engine loads. Where a part is None, it is assumed from the map and the usual day.
    supply: Supply | None = None
    demand: Demand | None = None
    counts: Counts | None = None  # those that the demand was fitted to
    tables: Tables = field(default_factory=Tables)

    def __post_init__(self) -> None:
        per_link = [self.flow.top_speed_mps, self.diagrams.row, self.usual.speed_mps[0]]
        per_link += [self.deviations.zone, self.incidents.rate_per_s]
        per_link += [self.whole_trips.start_s] if self.whole_trips else []
        require({len(array) for array in per_link} == {self.network.n_links}, "one value per link")
        turns = {len(self.flow.share), len(self.turns.delay_s)}
        require(turns == {self.network.n_turns}, "one value per turn")
        require(abs(self.default_depart_s) < 1e10, "the default departure must be a time")
        for part in (self.supply, self.demand, self.counts):
            if part is not None:
                part.check_fits(self.network)
        on_varied_days(self)  # which checks those parts too

    def __repr__(self) -> str:
        traffic = "calibrated" if self.calibrated else "assumed"
        return f"<Model {self.network.name!r}: {self.network.n_links:,} links, {traffic} traffic>"

    def save(self, path: PathLike) -> None:
        """Write the network, the parameters and the account of the fit to a `.model` file."""
        output_format(path, (".model",))
        write_archive(path, {part.name: getattr(self, part.name) for part in fields(self)})

    def turning_shares(self) -> "pd.DataFrame":
        """θ, with a row for each turn.

        Returns
        -------
        pandas.DataFrame
            `from_link`, `to_link`, `share`, its `standard_error`, and `observations`: the vehicles
            that left the link, or from link counts the readings. What a link's shares lack of 1 is
            the trips that end there. The error is NaN where the share rests on an assumption, and
            throughout in a model file that holds no errors.
        """
        return share_frame(self.network, self.flow, self.tables)

    def volume_noise(self) -> "pd.DataFrame":
        """σ², with a row for each link.

        Returns
        -------
        pandas.DataFrame
            `link_id`, the `variance` in vehicles² that a volume gains in one step of `step_s`, its
            `standard_error`, which is NaN where the variance was assumed or borrowed, and the
            number of changes in volume that it rests on, as `observations`.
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
            `observations` are the link's readings that lie nearest to this knot.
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

    def usual_flow_vps(
        self, times_s: ArrayLike, weekday: int = 0, links: Ints | EllipsisType = ...
    ) -> Floats:
        """The usual day's flows, as (times, links)."""
        usual, links = self.usual, np.arange(self.network.n_links)[links]
        volume, speed = (
            usual.over(table, np.asarray(times_s), weekday, links)
            for table in (usual.volume, usual.speed_mps)
        )
        return volume * speed / self.effective_length_m[links]

    def mean_times_s(self, state: TrafficState, ahead_s: Floats, links: Ints) -> Floats:
        """Links' mean times over the state's futures, without sampling; (links, times from now)."""
        usual, parts, ahead_s = self.usual, self.deviations, np.maximum(ahead_s, 0)
        speed, spread = (
            usual.over(table, state.time_s + ahead_s, state.weekday, links).T
            for table in (usual.speed_mps, usual.spread)
        )
        least_s = self.least_s[links, None]
        lost_s = np.maximum(self.network.length_m[links, None] / speed - least_s, 0)
        if state.deviation is not None:
            kept = np.clip(parts.keep + parts.downstream + parts.upstream, 0, 1)[:, links, None]
            deviation = state.deviation[:, links, None] * kept ** (ahead_s / self.flow.frame_s)
            lost_s = lost_s * np.exp(spread * deviation.sum(axis=0))
        return least_s + lost_s

    def event_delay_s(self, state: TrafficState, start_s: float, end_s: float) -> Floats:
        """What events add to each link between two times, as (links, futures + 1).

        It is the mean over the link's turns by their shares. The last column is the futures' mean.
        """
        network = self.network
        if (delays := state.event_delays) is None:
            return np.zeros((network.n_links, 2), np.float32)
        rows = np.flatnonzero(delays.row >= 0)
        link = np.r_[network.turn_from, np.arange(network.n_links)]
        # A link's own row counts where it has no turn.
        share = np.r_[self.flow.share + 0.01, np.full(network.n_links, 1e-6)]
        share /= np.bincount(link, share)[link]
        added_s = np.zeros((network.n_links, delays.delay_s.shape[2]), np.float32)
        np.add.at(added_s, link[rows], share[rows, None] * delays.between(rows, start_s, end_s))
        return added_s

    def with_event_delays(self, speed_mps: Floats, state: TrafficState, time_s: float) -> Floats:
        """All links' speeds, slowed by the mean delay that events cause at one time."""
        if state.event_delays is None:
            return speed_mps
        length_m, added_s = self.network.length_m, self.event_delay_s(state, time_s, time_s)[:, -1]
        slowed_mps = length_m / np.maximum(length_m / speed_mps + added_s, self.least_s)
        return np.where(added_s == 0, speed_mps, slowed_mps).astype(np.float32)

    def present_speed(self, state: TrafficState, links: Ints | EllipsisType = ...) -> Floats:
        """Each link's speed in `state`."""
        if state.speed_mps is not None:
            return state.speed_mps[links]
        return self.usual.at(self.usual.speed_mps, state.time_s, state.weekday, links)

    def deviated_speed(self, time_s: float, weekday: int, deviation: Floats) -> Floats:
        """Each link's speed at its usual volume, with this sum of deviations."""
        usual, top = self.usual, self.flow.top_speed_mps
        speed, spread = (usual.at(own, time_s, weekday) for own in (usual.speed_mps, usual.spread))
        shift = np.clip(spread * deviation - spread**2 / 2, -12, 12)
        return top / (1 + np.maximum(top / speed - 1, 0) * np.exp(shift))

    def volume_factor(self, time_s: float, weekday: int, volume: Floats) -> Floats:
        """The factor on each link's speed, by its diagram, for holding `volume`."""
        volumes = np.stack([volume, self.usual.at(self.usual.volume, time_s, weekday)])
        now, usually = self.diagrams.mean_speed(
            volumes / (self.effective_length_m * self.network.lanes)
        )
        return np.clip(1 + self.flow.diagram_weight * (now / np.maximum(usually, 0.1) - 1), 0.05, 3)


def on_varied_days(model: Model) -> Model:
    """The model for new SUMO runs, whose level of demand it must read from their traffic."""
    if model.varied_days is None:
        return model
    parts, demand = dict(vars(model.varied_days)), model.demand
    share = parts.pop("demand_share")
    demand = demand and replace(demand, vehicles=demand.vehicles * share)
    return replace(model, **parts, demand=demand, varied_days=None)


def effective_length(network: Network, top_speed_mps: Floats, step_s: float) -> Floats:
    """At least one step's travel, so that no link can send more vehicles than it holds."""
    fastest = np.array(top_speed_mps)
    np.maximum.at(fastest, network.turn_from, top_speed_mps[network.turn_to])
    return np.maximum(network.length_m, fastest * step_s).astype(np.float32)


def even_shares(network: Network) -> Floats:
    """θ that splits each link's traffic evenly over its turns, as in the paper."""
    return 1 / np.diff(network.turn_start)[network.turn_from]
