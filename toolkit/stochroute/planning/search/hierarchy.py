"""Building a large network's contraction hierarchy, keeping it, and giving it turn times."""

import hashlib
import sys
import threading
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Floats, Ints, row_starts
from stochroute.errors import InputError
from stochroute.io.files import atomic_path, cache_folder
from stochroute.networks.network import Network
from stochroute.planning.search import hierarchy_kernels
from stochroute.planning.search.hierarchy_kernels import (
    NEVER,
    PER_S,
    Arcs,
    Distances,
    Metric,
    Steps,
)
from stochroute.progress import track

LEAST_LINKS = 4000  # a plain search of fewer is as quick
_SLOW_LINKS = 100_000  # ordering this many takes a second
_MOST_KEPT = 32

_NONE = np.zeros(0, np.int32)
_NO_STEPS = Steps(_NONE, _NONE, _NONE, _NONE)
NO_METRIC = Metric(_NONE, _NO_STEPS, _NO_STEPS, _NONE, _NONE.reshape(0, 3))

_ARCS: WeakKeyDictionary[Network, Arcs] = WeakKeyDictionary()
_BUILDING = threading.Lock()


def has_hierarchy(network: Network) -> bool:
    """Whether searches on a network use one."""
    return network.n_links > LEAST_LINKS


def metric_for(network: Network, turn_s: Floats) -> Metric:
    """The hierarchy with a time for each turn, from entering its link to entering the next."""
    with _BUILDING:
        if network not in _ARCS:
            _ARCS[network] = _contracted(network, _ranks(network))
    arcs = _ARCS[network]
    up, down = np.full((2, len(arcs.head)), NEVER, np.int32)
    weight, turns = np.clip(turn_s * PER_S, 1, NEVER).astype(np.int32), network.incoming[1]
    before = network.turn_from[turns]
    entering = np.column_stack([before, arcs.rank[before], weight[turns]])
    hierarchy_kernels.customise(arcs, network.turn_from, network.turn_to, weight, up, down)
    return Metric(arcs.rank, _drivable(arcs, up), _drivable(arcs, down), weight, entering)


def _drivable(arcs: Arcs, weight: Ints) -> Steps:
    count = np.count_nonzero(weight < NEVER)
    steps = Steps(arcs.parent, np.zeros_like(arcs.start), *np.empty((2, count), np.int32))
    hierarchy_kernels.keep_drivable(arcs, weight, steps)
    return steps


def distances(n_links: int) -> Distances:
    """Room for the searches of one thread."""
    lists = np.zeros((2, n_links + 1), np.int32)
    return Distances(np.full(n_links, NEVER, np.int32), np.zeros(n_links, bool), *lists)


def _ranks(network: Network) -> Ints:
    """From the cache if they are there. Any order gives the same answers, only more slowly."""
    key = hashlib.sha256(network.turn_start.tobytes() + network.turn_to.tobytes()).hexdigest()
    folder = cache_folder("hierarchies")
    if folder is None:
        return _dissected(network)
    entry = folder / f"{key[:32]}.ranks"
    with suppress(OSError, ValueError):
        ranks: Ints = np.fromfile(entry, np.int32)
        if np.array_equal(np.sort(ranks), np.arange(network.n_links)):
            entry.touch()
            return ranks
    ranks = _dissected(network)
    with suppress(InputError, OSError):
        with atomic_path(entry) as scratch:
            ranks.tofile(scratch)
        for stale in sorted(folder.glob("*.ranks"), key=lambda f: f.stat().st_mtime)[:-_MOST_KEPT]:
            stale.unlink()
    return ranks


def _dissected(network: Network) -> Ints:
    """METIS's nested dissection."""
    import pymetis

    ends = network.turn_from, network.turn_to
    graph = _rows(network.n_links, np.concatenate(ends), np.concatenate(ends[::-1]))
    show = network.n_links > _SLOW_LINKS and sys.stderr is not None and sys.stderr.isatty()
    (ranks,) = (
        pymetis.nested_dissection(pymetis.CSRAdjacency(*own))[1]
        for own in track([graph], "Indexing the map, once", total=1, show=show)
    )
    return np.asarray(ranks, np.int32)


def _rows(size: int, row: Ints, column: Ints) -> tuple[Ints, Ints]:
    """Some pairs as compressed sparse rows, without repeats or loops."""
    pairs = np.sort((row.astype(np.int64) * size + column)[row != column])
    row, column = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], size)
    return row_starts(np.bincount(row, minlength=size)), column.astype(np.int32)


def _contracted(network: Network, rank: Ints) -> Arcs:
    ends = rank[network.turn_from], rank[network.turn_to]
    lower = _rows(network.n_links, np.maximum(*ends), np.minimum(*ends))
    parent, scratch, counts = np.zeros((3, network.n_links), np.int32)
    hierarchy_kernels.find_parents(*lower, parent, scratch)
    hierarchy_kernels.contract(*lower, parent, scratch, counts, _NONE)
    arcs = Arcs(rank, parent, row_starts(counts), np.empty(counts.sum(), np.int32))
    hierarchy_kernels.contract(*lower, parent, scratch, arcs.start.copy(), arcs.head)
    return arcs
