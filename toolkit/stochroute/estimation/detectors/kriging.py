"""Simple kriging in space and time: from readings on some links to the state of every link."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from stochroute.arrays import Bools, Floats, Ints
from stochroute.errors import StochrouteWarning
from stochroute.estimation.deviations import (
    READING_NOISE,
    AnyMatrix,
    filter_links,
    neighbour_weights,
)
from stochroute.loading.events import Event
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import log_delay, standardised

_MOST_INTERVALS = 6  # older readings add little to newer ones
_MOST_ITERATIONS = 300
# A reading under this share of the usual speed, and this many deviations slow, is an incident,
# unless more than this share of the links show one.
_BLOCKED_SHARE, _BLOCKED_Z, _MOST_BLOCKED = 0.3, 2.5, 0.3
_CRAWL_MPS = 0.3
_REACH_M = 700.0  # one reading says too little of its cause to trust a longer queue
_VOLUME_FADE_S = 600.0
_POOL_LINKS = 5.0  # with this many counted links, others take half of their surplus


class Kriging:
    """The mean and uncertainty of a model's state, given readings. Build once, use many times.

    Deviations are Gaussian, so their mean is a regression on the readings, with the covariance
    that the model's lifetimes, neighbours, zones and network-wide share imply. It is solved by
    conjugate gradients. The uncertainty comes from a Kalman filter on each link.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        parts = model.deviations
        self._rate = -np.log(parts.mean_kept[0]) / model.flow.frame_s
        self._own_share = np.maximum(1 - parts.zone_share - parts.network_share, 0)
        self._overlap: tuple[bytes, list[tuple[AnyMatrix, AnyMatrix]]] = (b"?", [])

    def state(
        self,
        speed_mps: Floats,
        flow_vps: Floats | None = None,
        *,
        end_s: float,
        interval_s: float,
        weekday: int = 0,
        links: Ints | None = None,
        weight: Floats | None = None,
        refine: Callable[[Floats, Floats], None] | None = None,
    ) -> TrafficState:
        """The state at `end_s`, from consecutive intervals of which the last ends then.

        Parameters
        ----------
        speed_mps, flow_vps
            (intervals, links), oldest first, NaN where there is no reading. Speeds are of the
            kind that the usual day holds, and flows are over all lanes.
        links
            The link of each column; by default all links in order.
        weight
            Of each speed; 1 is a full reading, and the default.
        refine
            May change the deviations' means and uncertainties, in place.
        """
        model, usual = self.model, self.model.usual
        links = np.arange(model.network.n_links) if links is None else links
        flow_vps = np.full_like(speed_mps, np.nan) if flow_vps is None else flow_vps
        weight = np.where(np.isfinite(speed_mps), 1.0 if weight is None else weight, 0.0)
        seen = np.isfinite(speed_mps) | np.isfinite(flow_vps)
        # Each link's latest reading is kept, however stale.
        last = len(seen) - 1 - seen[::-1].argmax(axis=0)[seen.any(axis=0)]
        rows = np.union1d(np.flatnonzero(seen.any(axis=1))[-_MOST_INTERVALS:], last)
        if not len(rows):
            return TrafficState(time_s=end_s, weekday=weekday)
        columns = np.flatnonzero(seen.any(axis=0))
        links, top = links[columns], model.flow.top_speed_mps[links[columns]]
        age_s = (len(seen) - np.arange(rows[0], len(seen)) - 0.5) * interval_s
        speed, flow, weight = (part[rows[0] :, columns] for part in (speed_mps, flow_vps, weight))
        usual_speed, spread, usual_volume = (
            usual.over(table, end_s - age_s, weekday, links)
            for table in (usual.speed_mps, usual.spread, usual.volume)
        )
        weight = weight * (spread > 0)
        z = np.nan_to_num(standardised(speed, usual_speed, spread, top))
        rows -= rows[0]
        blocked = self._blocked(speed[-1] / usual_speed[-1], z[-1] * (weight[-1] > 0))
        deviation = self._mean(z[rows], weight[rows] * ~blocked, age_s[rows], links)
        deviation_sd = self._uncertainty(z, weight, interval_s, links)
        if refine:
            refine(deviation, deviation_sd)
        if blocked.any():
            own = links[blocked]
            delay = log_delay(speed[-1], top) - log_delay(usual_speed[-1], top)
            wanted = (delay / np.maximum(spread[-1], 1e-6) + spread[-1] / 2)[blocked]
            deviation[:, own] += self._as_an_incident * (wanted - deviation[:, own].sum(axis=0))
        moving = np.maximum(np.where(np.isfinite(speed), speed, usual_speed), 0.5)
        counted = flow / moving * model.effective_length_m[links]
        volume = self._volume(counted, usual_volume, age_s, links, blocked, (end_s, weekday))
        return self._finish(
            TrafficState(
                time_s=end_s,
                weekday=weekday,
                volume=volume,
                deviation=deviation,
                deviation_sd=deviation_sd,
                sharing=self._sharing(int(np.count_nonzero(weight[-1]))),
                suspected=tuple(
                    self._incident(links[n], speed[:, n], usual_speed[:, n], end_s, interval_s)
                    for n in np.flatnonzero(blocked)
                ),
            ),
            links[weight.any(axis=0)],
        )

    def _blocked(self, of_usual: Floats, z: Floats) -> Bools:
        """The links whose last reading is far likelier under a local incident than a slow city.

        On a corridor such readings are the usual jams, whose spread the fit has learnt.
        """
        blocked = (of_usual < _BLOCKED_SHARE) & (z > _BLOCKED_Z)
        on_a_map = self.model.network.kind in ("osm", "sumo", "grid") and len(self._rate) > 0
        is_local = blocked.sum() <= max(_MOST_BLOCKED * np.count_nonzero(z), 2)
        return blocked & (on_a_map and is_local)

    def _incident(
        self, link: int, speed_mps: Floats, usual_mps: Floats, end_s: float, interval_s: float
    ) -> Event:
        """What holds a link to its last reading, since its readings first fell that low."""
        network, slow = self.model.network, speed_mps < _BLOCKED_SHARE * usual_mps
        return Event(
            name=f"the jam that is measured on {network.link_ids[link]}",
            kind="incident",
            links=np.flatnonzero(network.original == network.original[link]),
            start_s=end_s - interval_s * int(np.cumprod(slow[::-1]).sum()),
            end_s=None,
            lanes_closed=0,
            speed_mps=max(float(speed_mps[-1]), _CRAWL_MPS),
            reach_m=_REACH_M,
        )

    @cached_property
    def _as_an_incident(self) -> Floats:
        """The components' shares of a deviation that is to fade about as an incident does."""
        nearness = np.exp(-np.abs(np.log(self._rate * self.model.incidents.duration_s + 1e-9)))
        return (nearness / nearness.sum())[:, None]

    def _sharing(self, fresh: int) -> float:
        """`TrafficState.sharing`. Fresh readings on most links settle what the links share."""
        least, unread = (
            self.model.deviations.observed_sharing,
            1 - fresh / self.model.network.n_links,
        )
        return least + (1 - least) * unread**2

    def _finish(self, state: TrafficState, timed: Ints) -> TrafficState:
        """Add the present speeds, and take from the `timed` links' deviations what volume explains.

        Their readings already show the effect of the volume, which would otherwise count twice.
        """
        assert state.deviation is not None
        assert state.volume is not None
        model, usual, top = self.model, self.model.usual, self.model.flow.top_speed_mps
        when, deviation = (state.time_s, state.weekday), state.deviation.astype(np.float32)
        present, spread = (
            model.deviated_speed(*when, deviation.sum(axis=0)),
            usual.at(usual.spread, *when),
        )
        if model.flow.diagram_weight.any():
            factor = model.volume_factor(*when, state.volume)
            if len(deviation):
                explained = log_delay(present, top) - log_delay(present / factor, top)
                deviation[self._rate.argmax(), timed] -= explained[timed] / spread[timed]
            factor[timed] = 1
            present = np.minimum(present * factor, top)
        return replace(
            state,
            speed_mps=present.astype(np.float32),
            volume=state.volume.astype(np.float32),
            deviation=deviation,
        )

    @cached_property
    def _moving_averages(self) -> list[AnyMatrix]:
        """For each component, each link's own part as a moving average of nearby noises."""
        parts, (after, before) = self.model.deviations, neighbour_weights(self.model)
        mixes = []
        for keep, down, up in zip(parts.keep, parts.downstream, parts.upstream, strict=True):
            lost = np.maximum(1 - keep, 1e-6)
            near = sparse.diags_array(down / lost) @ after + sparse.diags_array(up / lost) @ before
            mix = sparse.eye_array(len(keep)) + 0.7 * near + 0.35 * near @ near
            mixes.append((sparse.diags_array((mix * mix).sum(axis=1) ** -0.5) @ mix).tocsr())
        return mixes

    def _own_correlation(self, links: Ints) -> list[tuple[AnyMatrix, AnyMatrix]]:
        """Each component's correlations between all links and `links`, and among `links`."""
        if self._overlap[0] != links.tobytes():
            with_all = [(mix @ mix[links].T).tocsr() for mix in self._moving_averages]
            self._overlap = links.tobytes(), [(matrix, matrix[links]) for matrix in with_all]
        return self._overlap[1]

    def _mean(self, z: Floats, weight: Floats, age_s: Floats, links: Ints) -> Floats:
        parts = self.model.deviations
        in_zone, in_district = (
            sparse.csr_array(
                (np.ones(len(links)), (own[links], np.arange(len(links)))),
                shape=(own.max() + 1, len(links)),
            )
            for own in (parts.zone, parts.district)
        )
        own, sd = self._own_correlation(links), parts.prior_sd[:, links, None]
        lasting = np.exp(-self._rate[:, None, None] * np.abs(age_s[:, None] - age_s))
        root = np.sqrt(weight.T)

        def correlated(k: int, values: Floats, matrix: AnyMatrix, to: Ints | slice) -> Floats:
            return (
                self._own_share[k] * (matrix @ values)
                + parts.zone_share[k] * (in_zone @ values)[parts.zone[to]]
                + parts.network_share[k] * (in_district @ values)[parts.district[to]]
            )

        def covariance(flat: Floats) -> Floats:
            values = flat.reshape(root.shape)
            total = READING_NOISE * values
            for k, (_, among) in enumerate(own):
                spread = correlated(k, (sd[k] * root * values) @ lasting[k], among, links)
                total += root * sd[k] * spread
            return total.ravel()

        # A block Jacobi preconditioner, with a block per link, leaves the iteration little to do.
        blocks = np.einsum("kl,kst,ls,lt->lst", sd[..., 0] ** 2, lasting, root, root)
        inverse = np.linalg.inv(blocks + READING_NOISE * np.eye(len(age_s)))
        shape = (root.size, root.size)
        solved, unfinished = cg(
            LinearOperator(shape, covariance, dtype=float),
            (root * z.T).ravel(),
            M=LinearOperator(shape, lambda v: inverse @ v.reshape(*root.shape, 1), dtype=float),
            rtol=1e-2,
            maxiter=_MOST_ITERATIONS,
        )
        if unfinished:
            message = "The estimate of the present state has not converged, so take it as rough."
            warnings.warn(message, StochrouteWarning, stacklevel=2)
        dual = root * solved.reshape(root.shape)
        mean = np.zeros(parts.keep.shape)
        for k, (with_all, _) in enumerate(own):
            now = (sd[k] * dual) @ np.exp(-self._rate[k] * age_s)
            mean[k] = parts.prior_sd[k] * correlated(k, now, with_all, slice(None))
        return mean

    def _uncertainty(self, z: Floats, weight: Floats, interval_s: float, links: Ints) -> Floats:
        parts = self.model.deviations
        variance = parts.prior_sd.astype(float) ** 2
        if not len(variance):
            return parts.prior_sd
        decay = np.exp(-self._rate * interval_s)[:, None]
        prior = variance[:, links]
        _, covariance = filter_links(z, weight, prior, decay)
        stationary = np.eye(len(prior))[..., None] * prior
        # An interval's mean says as much about its end as a reading a third of it earlier would.
        lasting = np.cbrt(decay * decay[:, None])
        covariance = stationary + lasting * (covariance - stationary)
        # Other links' readings reduce the variance of the parts that links share.
        for k, learnt in enumerate(1 - np.einsum("kkl->kl", covariance) / (prior + 1e-12)):
            in_zone, in_district = (
                np.bincount(own[links], learnt, own.max() + 1)[own]
                for own in (parts.zone, parts.district)
            )
            shared = ((parts.zone_share[k], in_zone), (parts.network_share[k], in_district))
            variance[k] *= 1 - sum(s * s * n / (s * n + 1) for s, n in shared)
        # Samples draw components independently, though a reading pins their sum. So each gets
        # only what it adds to the variance of the sum of those that outlast it.
        order = np.argsort(self._rate)
        sums = np.einsum("kkl->kl", covariance[order][:, order].cumsum(axis=0).cumsum(axis=1))
        added = np.diff(np.maximum.accumulate(sums), axis=0, prepend=0)
        variance[order[:, None], links] = np.minimum(added, variance[order[:, None], links])
        return np.sqrt(np.maximum(variance, 0)).astype(np.float32)

    def _volume(
        self,
        counted: Floats,
        usual: Floats,
        age_s: Floats,
        links: Ints,
        blocked: Bools,
        when: tuple[float, int],
    ) -> Floats:
        model = self.model
        volume = model.usual.at(model.usual.volume, *when).astype(float)
        latest = len(counted) - 1 - np.isfinite(counted)[::-1].argmax(axis=0), np.arange(len(links))
        fresh = np.isfinite(counted[latest]) * np.exp(
            -(age_s[latest[0]] - age_s[-1]) / _VOLUME_FADE_S
        )
        surplus = fresh * np.nan_to_num(counted[latest] - usual[latest])
        common = surplus[~blocked].sum() / (
            fresh @ usual[latest] + _POOL_LINKS * usual.mean() + 1e-9
        )
        common = np.clip(common, -0.5, 0.5)
        own = volume[links] * (1 + common * (1 - fresh)) + surplus
        volume *= 1 + common
        volume[links] = own
        jam = model.diagrams.density[model.diagrams.row, -1]
        return np.clip(volume, 0, jam * model.effective_length_m * model.network.lanes)
