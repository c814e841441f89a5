"""The one way in for recent measurements of any kind, whole or in parts as they arrive."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.arrays import Ints
from stochroute.clock import TimeLike
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.estimation.estimator import Estimator, Given, KindEstimator, end_of_bulk
from stochroute.estimation.vehicles.traces import TraceEstimator
from stochroute.io.files import PathLike
from stochroute.io.tables import TableLike
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

# They update the state in this order. A table is of the last kind that recognises it.
KINDS: list[type[KindEstimator]] = [DetectorEstimator, TraceEstimator]

_MOST_ROWS = 2_000_000


class Described(NamedTuple):
    """Files of any kind, with the options for reading them that a command was given."""

    files: Sequence[PathLike]
    options: Mapping[str, object]


NowLike: TypeAlias = TableLike | Sequence[TableLike] | Described


class JointEstimator(Estimator):
    """Several kinds of observation together: the state that each gives is the prior of the next."""

    lacking = "No usable measurement shortly"

    def __init__(self, parts: Sequence[KindEstimator]) -> None:
        self._parts = parts
        ends_s = np.concatenate([part.ends_s for part in parts])
        sources = (n + len(parts) * part.source.astype(int) for n, part in enumerate(parts))
        source = np.concatenate([*sources])
        order = np.argsort(ends_s, kind="stable")
        super().__init__(parts[0].model, ends_s[order], source[order])

    def update(self, prior: TrafficState, at_s: float) -> TrafficState:
        for part in self._recent(at_s):
            prior = part.update(prior, at_s)
        return prior

    def has_recent(self, at_s: float) -> bool:
        return bool(self._recent(at_s))

    def recent_table(self, at_s: float) -> pd.DataFrame:
        return pd.concat([part.recent_table(at_s) for part in self._parts], ignore_index=True)

    def places(self, at_s: float) -> tuple[list[str], Ints]:
        names, links = self._parts[0].places(at_s)
        for part in self._parts[1:]:
            own_names, own_links = part.places(at_s)
            new = np.flatnonzero(~np.isin(own_links, links))
            names, links = names + [own_names[n] for n in new], np.r_[links, own_links[new]]
        return names, links

    def interval_s(self, at_s: float) -> float:
        recent = self._recent(at_s)
        return (recent[0] if recent else self._parts[-1]).interval_s(at_s)

    def _recent(self, at_s: float) -> list[KindEstimator]:
        return [part for part in self._parts if part.has_recent(at_s)]


def _joined(parts: Sequence[KindEstimator]) -> Estimator:
    ordered = sorted(parts, key=lambda part: KINDS.index(type(part)))
    return JointEstimator(ordered) if len(parts) > 1 else parts[0]


def _kind_of(table: TableLike, options: Mapping[str, object]) -> type[KindEstimator]:
    return next(kind for kind in reversed(KINDS) if kind.recognises(table, options))


def estimator_for(model: Model, now: NowLike, stations: TableLike | None = None) -> Estimator:
    """The estimator for all of the measurements that `now` holds."""
    source, options = now if isinstance(now, Described) else (now, {})
    tables = list(source) if isinstance(source, list | tuple) else [source]
    by_kind: dict[type[KindEstimator], list[TableLike]] = {}
    for table in tables:
        by_kind.setdefault(_kind_of(table, options), []).append(table)
    if not tables or (stations is not None and DetectorEstimator not in by_kind):
        by_kind = {DetectorEstimator: tables}
    alone = len(by_kind) == 1
    return _joined(
        [kind.read(model, Given(own, options, stations, alone)) for kind, own in by_kind.items()]
    )


def estimate_state(
    model: Model, now: NowLike, *, at: TimeLike | None = None, stations: TableLike | None = None
) -> TrafficState:
    """The state at `at`, by default the end of the last measurement. No later one is used."""
    estimator = estimator_for(model, now, stations)
    at_s = estimator.moment(at)
    estimator.warn_of_gaps(at_s)
    return estimator.dated_state(at_s)


@dataclass(frozen=True, eq=False, kw_only=True)
class Feed:
    """The measurements that still matter, and the state at the end of the last."""

    kind: str  # of the last part
    rows: int
    at_s: float  # since 1970, on the road's clock
    state: TrafficState
    estimators: Sequence[KindEstimator]


def extend_feed(
    model: Model,
    feed: Feed | None,
    part: TableLike,
    options: Mapping[str, object],
    *,
    kind: str | None = None,
    stations: TableLike | None = None,
) -> Feed:
    """A new feed, with `part` in it. Other kinds of observation stay while they are timely."""
    own = {one.kind: one for one in KINDS}[kind] if kind else _kind_of(part, options)
    others = {type(one): one for one in (feed.estimators if feed else ())}
    newest = own.extend(model, Given([part], options, stations), others.pop(own, None))
    kept = [newest, *(one for one in others.values() if _are_timely(one, newest))]
    rows = sum(one.rows for one in kept)
    limits.check_limit(rows, _MOST_ROWS, "recent measurements", "Send fewer for each minute.")
    estimator = _joined(kept)
    at_s = estimator.moment(None)
    estimator.warn_of_gaps(at_s)
    state = estimator.dated_state(at_s)
    return Feed(kind=own.kind, rows=rows, at_s=at_s, state=state, estimators=kept)


def _are_timely(one: KindEstimator, other: KindEstimator) -> bool:
    """Whether both kinds of measurement bear on one moment."""
    lead_s = end_of_bulk(one.ends_s, one.source) - end_of_bulk(other.ends_s, other.source)
    return -one.memory_s < lead_s < other.memory_s
