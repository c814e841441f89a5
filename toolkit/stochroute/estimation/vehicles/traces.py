"""From the latest GPS traces to the state of every link, by simple kriging of the deviations.

A span's time beyond the usual is linear in the deviations of its links, each of which is a sum of
the link's own, its zone's and the network's AR(1) terms. Their posterior is a ridge regression.
"""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S, weekday_of
from stochroute.errors import InputError
from stochroute.estimation.estimator import Estimator
from stochroute.io.tables.times import to_datetimes
from stochroute.observations.vehicles.matching.matcher import match_traces_to
from stochroute.observations.vehicles.spans import Spans, gap_spans
from stochroute.observations.vehicles.traces.cleaning import NoTripError, split_trips
from stochroute.observations.vehicles.traces.points import Points
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

NOISE_TABLE = "vehicle_noise"
MEMORY_S = 1800.0
_VEHICLE_VARIANCE_S = 15.0  # of one vehicle's time per second driven, where it was not fitted
_ALIKE = 2.0  # a vehicle's spans share its driver, so each counts as less than one observation
_INTERVAL_S = 300.0
_DRAWS = 16


class TraceEstimator(Estimator):
    """The state at any moment, from the points of the half hour before it."""

    lacking = "No vehicle drove on the map in the half hour"

    def __init__(self, model: Model, points: Points) -> None:
        timed = np.flatnonzero(np.isfinite(points.wall_s))
        if not len(timed):
            raise InputError("No point of these traces has a time. Check that column.")
        self.points = points.take(timed[np.argsort(points.wall_s[timed], kind="stable")])
        super().__init__(model, self.points.wall_s)
        self._latest: tuple[float, Spans | None] | None = None

    def interval_s(self, at_s: float) -> float:  # noqa: ARG002
        return _INTERVAL_S

    def places(self, at_s: float) -> tuple[list[str], Ints]:
        spans = self._spans(at_s)
        links = np.unique(self.model.network.original[spans.link]) if spans else np.zeros(0, int)
        return [""] * len(links), links

    def has_recent(self, at_s: float) -> bool:
        return self._spans(at_s) is not None

    def recent_table(self, at_s: float) -> pd.DataFrame:
        """The mean speed of each span, on each of its links."""
        if (spans := self._spans(at_s)) is None:
            return pd.DataFrame(columns=["station", "link_id", "time", "speed_kph"])
        network, counts = self.model.network, np.diff(spans.start)
        metres = spans.total(spans.link_share * network.length_m[spans.link])
        columns = {
            "station": "",
            "link_id": np.array(network.link_ids, object)[spans.link],
            "time": np.repeat(to_datetimes(spans.depart_s), counts),
            "speed_kph": np.repeat(3.6 * metres / spans.duration_s, counts).round(2),
        }
        return pd.DataFrame(columns)

    def state(self, at_s: float) -> TrafficState:
        model, usual = self.model, self.model.usual
        now = TrafficState(time_s=at_s % DAY_S, weekday=weekday_of(at_s))
        if (spans := self._spans(at_s)) is None or not len(model.deviations.keep):
            return now
        mean, sd = self._deviations(spans, at_s)
        when = now.time_s, now.weekday
        spread, top = usual.at(usual.spread, *when), model.flow.top_speed_mps
        delay = np.maximum(top / usual.at(usual.speed_mps, *when) - 1, 0)
        delay *= np.exp(spread * mean.sum(axis=0) + spread**2 * ((sd**2).sum(axis=0) - 1) / 2)
        return TrafficState(
            time_s=now.time_s,
            weekday=now.weekday,
            speed_mps=(top / (1 + delay)).astype(np.float32),
            deviation=mean.astype(np.float32),
            deviation_sd=sd.astype(np.float32),
        )

    def _spans(self, at_s: float) -> Spans | None:
        """Only points from before `at_s` are matched, so later ones cannot show the route."""
        if self._latest is None or self._latest[0] != at_s:
            first, end = np.searchsorted(self.points.wall_s, [at_s - MEMORY_S, at_s], "right")
            network, spans = self.model.network, None
            points = self.points.take(np.arange(first, end))
            with suppress(NoTripError):
                if (log := split_trips(points, network)).in_service.any():
                    matched = match_traces_to(network, log.where(log.in_service))
                    # A vehicle that stands at the end of its trace may be in a queue right now.
                    spans = gap_spans(network, matched, keep_end_stops=True)
            self._latest = at_s, spans or None
        return self._latest[1]

    def _deviations(self, spans: Spans, at_s: float) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation, each as (components, links)."""
        model, usual, parts = self.model, self.model.usual, self.model.deviations
        metres = spans.link_share * model.network.length_m[spans.link]
        link_s = metres / spans.on_entries(usual.speed_mps, usual)
        expected_s = spans.total(link_s + spans.turn_share * model.turns.delay_s[spans.turn])
        delay_s = np.maximum(link_s - metres / model.flow.top_speed_mps[spans.link], 0)
        variance_s = model.tables.get(NOISE_TABLE, {}).get("variance_s", _VEHICLE_VARIANCE_S)
        noise_s = np.sqrt(_ALIKE * variance_s * (expected_s + 10))
        counts, size = np.diff(spans.start), model.network.n_links
        load = delay_s * spans.on_entries(usual.spread, usual) / np.repeat(noise_s, counts)
        frames = (
            np.repeat(at_s - spans.depart_s - spans.duration_s / 2, counts) / model.flow.frame_s
        )

        # One column for each component's term of a link, of a zone and of the network.
        keep = np.clip(parts.keep + parts.downstream + parts.upstream, 1e-6, 1)
        own_share = np.maximum(1 - parts.zone_share - parts.network_share, 0)
        shares = np.column_stack([own_share, parts.zone_share, parts.network_share])
        levels = np.arange(size), parts.zone, np.zeros(size, int)
        terms = [
            (c, g, s) for c, row in enumerate(shares) for g, s in zip(levels, row, strict=True)
        ]
        loads = load * parts.prior_sd[:, spans.link] * keep[:, spans.link] ** frames
        blocks = [spans.by_group(loads[c] * share**0.5, group) for c, group, share in terms]
        design = sparse.hstack(blocks, format="csr")
        seen = np.unique(design.indices)
        design = design[:, seen]

        # The same solve with perturbed data and priors gives draws of the posterior's error.
        random = np.random.default_rng(0)
        errors = design.T @ random.standard_normal((len(spans), _DRAWS))
        errors += random.standard_normal(errors.shape)
        evidence = design.T @ (spans.residuals_s(expected_s) / noise_s)
        precision = (design.T @ design + sparse.eye_array(len(seen))).tocsc()
        solved = splu(precision, "MMD_AT_PLUS_A").solve(np.column_stack([evidence, errors]))
        ends = np.cumsum([block.shape[1] for block in blocks])
        term_mean, term_variance = np.zeros(ends[-1]), np.ones(ends[-1])
        term_mean[seen] = solved[:, 0]
        term_variance[seen] = np.minimum((solved[:, 1:] ** 2).mean(axis=1), 1)

        mean, variance = np.zeros((2, *parts.keep.shape))
        for (component, group, share), first in zip(terms, [0, *ends], strict=False):
            mean[component] += share**0.5 * term_mean[first + group]
            variance[component] += share * term_variance[first + group]
        return mean * parts.prior_sd, np.sqrt(variance) * parts.prior_sd
