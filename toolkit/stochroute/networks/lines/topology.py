"""Which road lines meet. A GIS layer has no nodes, so they are found from the geometry.

Lines meet at a vertex that they share, and where one ends on or just short of another. Lines that
merely cross do not: that is how a layer shows a bridge.
"""

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from stochroute.arrays import Floats, Ints
from stochroute.networks.geometry import displacement_m

TOLERANCE_M = 1.0  # digitised ends miss each other by less than this
_SAME_VERTEX_M = 0.02


class Topology(NamedTuple):
    """The vertices of all lines, line after line."""

    xy: Floats  # longitude and latitude
    line: Ints
    node: Ints  # the same for vertices at which lines meet
    crossings: int  # of lines on one level that do not meet there


def find_nodes(lines: NDArray[np.object_], level: Ints) -> Topology:
    """Node some LineStrings in degrees. `level` tells bridges and tunnels from the ground."""
    xy, line = shapely.get_coordinates(lines, return_index=True)
    metres, is_end = _metres(xy), _is_end(line)
    flat = shapely.linestrings(metres, indices=line)
    tree = shapely.STRtree(flat)

    # An end may lie on the side of a line, which then needs a vertex.
    ends = np.flatnonzero(is_end)
    end, host = tree.query(shapely.points(metres[ends]), "dwithin", TOLERANCE_M)
    end = ends[end]
    touches = (line[end] != host) & (level[line[end]] == level[host])
    end, host = end[touches], host[touches]
    at_m = shapely.line_locate_point(flat[host], shapely.points(metres[end]))
    inside = (at_m > TOLERANCE_M) & (at_m < shapely.length(flat[host]) - TOLERANCE_M)
    end, host, at_m = end[inside], host[inside], at_m[inside]
    along_m = np.r_[0, np.cumsum(np.hypot(*np.diff(metres, axis=0).T))]
    along_m -= along_m[np.searchsorted(line, line)]
    order = np.lexsort((np.r_[along_m, at_m], np.r_[line, host]))
    xy, line = np.vstack([xy, xy[end]])[order], np.r_[line, host][order]

    metres, is_end = _metres(xy), _is_end(line)
    one, other = KDTree(metres).query_pairs(_SAME_VERTEX_M, output_type="ndarray").T
    shared = (level[line[one]] == level[line[other]]) | is_end[one] | is_end[other]
    ends = np.flatnonzero(is_end)
    near = ends[KDTree(metres[ends]).query_pairs(TOLERANCE_M, output_type="ndarray")].T
    pairs = np.r_[one[shared], near[0]], np.r_[other[shared], near[1]]
    graph = coo_array((np.ones(len(pairs[0])), pairs), shape=(len(xy), len(xy)))
    node = connected_components(graph, directed=False)[1]
    return Topology(xy, line, node, _crossings(tree, level, line, node))


def _metres(xy: Floats) -> Floats:
    return displacement_m(np.median(xy, axis=0)[None], xy, geographic=True)


def _is_end(line: Ints) -> NDArray[np.bool_]:
    return (np.diff(line, prepend=-1) != 0) | (np.diff(line, append=-1) != 0)


def _crossings(tree: shapely.STRtree, level: Ints, line: Ints, node: Ints) -> int:
    one, other = tree.query(tree.geometries, "crosses")
    alike = (one < other) & (level[one] == level[other])
    if not alike.any():
        return 0
    on_line = coo_array((np.ones(len(line)), (line, node))).tocsr()
    return int(((on_line[one[alike]] * on_line[other[alike]]).sum(axis=1) == 0).sum())
