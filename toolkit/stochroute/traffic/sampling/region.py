"""A model's parameters on some of its links, laid out for the compiled sampler."""

import numpy as np

from stochroute.arrays import Floats, Ints, row_entries, row_starts
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.flow_kernels import (
    Autoregression,
    Curves,
    Dynamics,
    Neighbours,
    Roads,
)
from stochroute.traffic.sampling.noise_kernels import gaussian_tables


class Region:
    """The links to simulate; by default all. Traffic outside them is taken to be as usual."""

    def __init__(self, model: Model, links: Ints | None = None) -> None:
        n_links = model.network.n_links
        self.model = model
        self.links = np.arange(n_links, dtype=np.int32) if links is None else links.astype(np.int32)
        self.local = np.full(n_links, -1, np.int32)  # -1 outside
        self.local[self.links] = np.arange(len(self.links))
        self.dynamics = Dynamics(
            self._roads(), self._curves(), self._autoregression(), gaussian_tables()
        )

    def _neighbours(self, starts: Ints, turns: Ints, other_end: Ints) -> tuple[Neighbours, Floats]:
        """Those of `turns` that stay inside, and the share of each link that takes them."""
        size = len(self.links)
        owner = np.repeat(np.arange(size), starts[self.links + 1] - starts[self.links])
        share, link = self.model.flow.share[turns], self.local[other_end[turns]]
        weight = share / np.maximum(np.bincount(owner, share, size), 1e-9)[owner]
        inside = link >= 0
        start = row_starts(np.bincount(owner[inside], minlength=size))
        return (
            Neighbours(start, link[inside], share[inside], _single(weight[inside])),
            np.bincount(owner[inside], share[inside], size).astype(float),
        )

    def _roads(self) -> Roads:
        model, links = self.model, self.links
        network, flow = model.network, model.flow
        outgoing = row_entries(network.turn_start, links)
        after, staying = self._neighbours(network.turn_start, outgoing, network.turn_to)
        starts, turns = network.incoming
        before, _ = self._neighbours(starts, turns[row_entries(starts, links)], network.turn_from)
        length = model.effective_length_m[links]
        lane_m = length * network.lanes[links]
        diagram = model.diagrams.row[links]
        return Roads(
            link=links,
            after=after,
            before=before,
            leaving_share=_single(np.where(staying > 1 - 1e-6, 0, 1 - staying)),
            step_per_m=_single(flow.step_s / length),
            per_lane_m=_single(1 / lane_m),
            top_speed=flow.top_speed_mps[links],
            jam_volume=_single(model.diagrams.density[diagram, -1] * lane_m),
            volume_noise=flow.volume_noise[links],
            ramp=_single(flow.ramp_vps[links] * flow.step_s),
            diagram=diagram,
            diagram_scale=model.diagrams.scale[links],
            diagram_weight=flow.diagram_weight[links],
            incident_chance=_single(model.incidents.rate_per_s[links] * flow.frame_s),
            incident_pace=_single(model.incidents.delay_s[links] / network.length_m[links]),
        )

    def _curves(self) -> Curves:
        diagrams = self.model.diagrams
        slopes = np.diff(diagrams.speed_mps) / np.diff(diagrams.density)
        return Curves(
            free=_single(diagrams.speed_mps[:, 0]),
            knot=_single(diagrams.density[:, :-1]),
            bend=_single(np.diff(slopes, prepend=0)),
            noise=diagrams.noise_mps,
        )

    def _autoregression(self) -> Autoregression:
        deviations = self.model.deviations
        return Autoregression(
            keep=self.cut(deviations.keep),
            downstream=self.cut(deviations.downstream),
            upstream=self.cut(deviations.upstream),
            shock=self.cut(deviations.shock),
            zone=deviations.zone[self.links],
            district=deviations.district[self.links],
            mix=deviations.noise_mix(deviations.shock_sharing),
        )

    def cut(self, values: Floats) -> Floats:
        """The region's part of an array whose last axis is the network's links."""
        return _single(np.take(values, self.links, axis=-1))


def _single(values: Floats) -> Floats:
    return np.ascontiguousarray(values, np.float32)
