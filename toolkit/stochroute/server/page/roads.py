"""The network as the page draws it: one line for the two directions of a road."""

import numpy as np

from stochroute.arrays import Floats, row_entries, row_starts
from stochroute.networks.network import Network

_FIRST_LINES = 6000  # the page draws these while it fetches the others


class RoadLines:
    """Each line's first link, and each link's line."""

    def __init__(self, network: Network) -> None:
        self._network = network
        ends = np.sort([network.link_from, network.link_to], axis=0)
        # SUMO's two directions of one street differ in length.
        length_m = network.length_m.round() * (network.kind != "sumo")
        keys = np.column_stack([*ends, length_m])
        _, first, line = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        kind = network.road_class[first] + network.access_only[first]
        order = np.argsort(kind, kind="stable")  # main roads first
        self._first, self._kind = first[order], kind[order]
        self._line = np.argsort(order)[line.ravel()]
        self.centre = np.median(network.node_xy, axis=0)
        # Whole classes of road come first, as far as they fit.
        main = int(np.searchsorted(self._kind, self._kind[min(_FIRST_LINES, len(first) - 1)]))
        main = len(first) if len(first) <= _FIRST_LINES else main or _FIRST_LINES
        self.parts = {"main": self._packed(slice(main)), "rest": self._packed(slice(main, None))}

    def _packed(self, lines: slice) -> bytes:
        """The count of lines, their row offsets, their points from `centre`, and their classes."""
        network, links = self._network, self._first[lines]
        start = row_starts(np.diff(network.shape_start)[links])
        xy = network.shape_xy[row_entries(network.shape_start, links)]
        if network.kind == "sumo":  # its shapes stop short of the junctions
            xy[start[:-1]] = network.node_xy[network.link_from[links]]
            xy[start[1:] - 1] = network.node_xy[network.link_to[links]]
        parts = np.r_[len(links), start].astype("<i4"), (xy - self.centre).astype("<f4")
        return b"".join(part.tobytes() for part in (*parts, self._kind[lines].astype("u1")))

    def percentages(self, share: Floats) -> bytes:
        """For each line, the lower of its two directions' shares of the free speed."""
        lowest = np.ones(len(self._first))
        np.minimum.at(lowest, self._line, share.astype(float))
        return (100 * lowest).round().astype("u1").tobytes()
