"""Travel-time matrices: a distribution for every pair of an origin and a destination."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.arrays import Floats
from stochroute.clock import TimeLike, format_time
from stochroute.compiled import in_threads
from stochroute.errors import InputError, NoRouteError
from stochroute.io.files import PathLike, output_format
from stochroute.io.tables import TableLike
from stochroute.networks.network import Position
from stochroute.networks.points import PointLike
from stochroute.observations.places import PlacesLike, placed, read_places
from stochroute.parallel.tasks import run_tasks
from stochroute.planning.future import Outlook
from stochroute.planning.objectives import sorted_quantiles
from stochroute.planning.search.open_roads import open_roads
from stochroute.planning.search.tree_kernels import Targets
from stochroute.planning.trees import Trees, targets_of
from stochroute.plottable import Displayable
from stochroute.progress import track
from stochroute.routing.events.calendar import ClosedLike, read_calendar
from stochroute.routing.plan import warn_of_unfitted_times
from stochroute.routing.reach.cells import FORMATS, MEASURES, Cells, write_cells
from stochroute.routing.start import observe, start_with_events
from stochroute.seeds import choose_seed
from stochroute.text import Json
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

if TYPE_CHECKING:
    from stochroute.estimation.now import NowLike

_ORIGINS_PER_TASK = 64
_PILOT_ORIGINS = 16  # these show how far ahead the futures must reach
_SLOW_DAY = 1.3
_LONGEST_AHEAD_S = 4 * 3600.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Matrix(Displayable):
    """Travel times between all pairs. Get one from `matrix`.

    Attributes
    ----------
    calibrated
        False if the times rest on assumed traffic.
    seed
        Repeats this matrix.
    """

    calibrated: bool
    seed: int
    _depart_s: float
    _cells: Cells

    def __repr__(self) -> str:
        counts, assumed = self.to_dict(), "" if self.calibrated else ", assumed traffic"
        return f"<Matrix: {counts['origins']:,} × {counts['destinations']:,}{assumed}>"

    def _shown_rows(self) -> pd.DataFrame:
        return self.wide().rename_axis(columns="p50_s to")

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each pair, origin by origin.

        The columns are `from_id`, `to_id`, `length_m`, `mean_s`, `p10_s`, `p50_s`, `p90_s` and
        `error`. A pair with no route has NaN, and its `error` says why.
        """
        return self._cells.table()

    def wide(self, measure: str = "p50_s") -> pd.DataFrame:
        """One column of `table`, with a row for each origin and a column for each destination."""
        cells = self._cells
        if measure not in (known := cells.measures):
            raise InputError(f"A matrix has no {measure!r}. Use one of: {', '.join(known)}.")
        ids = pd.Index(cells.from_ids, name="from_id"), pd.Index(cells.to_ids, name="to_id")
        return pd.DataFrame(cells.values[known.index(measure)], *ids)

    def to_dict(self) -> Json:
        """What `stochroute matrix --json` prints. `unreachable` counts the empty pairs."""
        cells = self._cells
        return {
            "origins": len(cells.from_ids),
            "destinations": len(cells.to_ids),
            "unreachable": int(np.isnan(cells.values[0]).sum()),
            "origins_off_the_map": sum(
                bool(error) and not error.startswith("No legal route")
                for error in cells.from_errors
            ),
            "destinations_off_the_map": int((cells.to_errors != "").sum()),
            "depart": format_time(self._depart_s),
            "calibrated": self.calibrated,
            "seed": self.seed,
        }

    def save(self, path: PathLike) -> None:
        """Write `table` (`.csv`, `.parquet`, ...), or `.omx` with one matrix for each measure."""
        write_cells(self._cells, self._cells.blocks(), path)


@dataclass
class _Job:
    """What every task needs. Each worker samples the same futures from it, once."""

    model: Model
    state: TrafficState
    depart_s: float
    samples: int
    seed: int
    targets: Targets
    destinations: Sequence[PointLike | InputError]
    levels: tuple[float, ...]
    driving_only: bool
    ahead_s: float = 0.0

    @cached_property
    def trees(self) -> Trees:
        outlook = Outlook(self.model, self.state, self.seed, driving_only=self.driving_only)
        return Trees(outlook, self.depart_s, self.samples, self.ahead_s)

    @cached_property
    def _columns(self) -> dict[object, list[int]]:
        columns: dict[object, list[int]] = {}
        for column, point in enumerate(self.destinations):
            columns.setdefault(point, []).append(column)
        return columns

    def _origins(self, point: PointLike | InputError) -> tuple[Position, ...] | str:
        """Its positions on open roads, or why it has none."""
        if isinstance(origins := placed(self.model.network, point, "origin"), str):
            return origins
        try:
            self.trees.router(origins).open_ends(origins, "origin")
        except NoRouteError as error:
            return str(error)
        return origins

    def longest_s(self, points: Sequence[PointLike | InputError]) -> float:
        """Of the trips from these points. Drawn futures need no horizon."""
        starts = () if self.trees.outlook.is_drawn else map(self._origins, points)
        guesses = (self.trees.first_guess(own) for own in starts if not isinstance(own, str))
        wanted_s = (times_s[np.isin(links, self.targets.link)] for links, times_s in guesses)
        return max((float(own.max(initial=0)) for own in wanted_s), default=0.0)

    def run(self, points: Sequence[PointLike | InputError]) -> tuple[Floats, list[str]]:
        _ = self.trees.traffic
        rows, errors = zip(*in_threads(self._row, points), strict=True)
        return np.stack(rows, axis=1), list(errors)

    def _row(self, point: PointLike | InputError) -> tuple[Floats, str]:
        origins = self._origins(point)
        if isinstance(origins, str):
            shape = 2 + len(self.levels), len(self.targets.start) - 1
            return np.full(shape, np.nan, np.float32), origins
        length_m, times_s = self.trees.reach(origins, self.targets)
        levels = sorted_quantiles(np.sort(times_s), self.levels)
        row = np.vstack([length_m, times_s.mean(axis=1), levels])
        row[:, self._columns.get(point, [])] = 0  # a car is at its own place already
        return row.round(1).astype(np.float32), ""


def quantile_column(level: float) -> str:
    """The name of a level's column, such as `p90_s`."""
    return f"p{100 * level:g}_s"


def _levels(quantiles: Sequence[float]) -> dict[str, float]:
    """The usual levels and the further ones, by their columns' names."""
    further = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    if len(further) > 10 or not all(isinstance(q, Real) and 0 < float(q) < 1 for q in further):
        raise InputError(f"Give up to 10 quantiles between 0 and 1, as in [0.95]: {quantiles!r}.")
    return {quantile_column(level): float(level) for level in (0.1, 0.5, 0.9, *further)}


def matrix(
    model: ModelLike,
    origins: PlacesLike,
    destinations: PlacesLike | None = None,
    *,
    depart: TimeLike | None = None,
    now: "NowLike | None" = None,
    stations: TableLike | None = None,
    closed: ClosedLike | None = None,
    events: TableLike | None = None,
    driving_only: bool = False,
    samples: int = 48,
    quantiles: Sequence[float] = (),
    encoding: str | None = None,
    output: PathLike | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Matrix:
    """The travel time from every origin to every destination, with its range.

    Each cell is the distribution of one route: the fastest in the mean of the sampled futures. All
    cells see the same futures, so their sampling errors do not average out over the table.

    Parameters
    ----------
    model
        A `Model`, or anything that `load_model` takes.
    origins, destinations
        Frames or files with `id`, `lat` and `lon`, or with a column `point`; or GeoDataFrames or
        GIS files in any CRS; or a list of points. A zone stands on the ordinary road inside it that
        is nearest to its centroid. Without `destinations`, the origins serve as both.
    depart, now, stations, closed, events, driving_only
        As in `plan`.
    samples
        The number of futures.
    quantiles
        Further levels to report: 0.95 adds the column `p95_s`.
    encoding
        That of the files, if it is not UTF-8, UTF-16 or Windows-1252.
    output
        Also write it here. CSV, TSV and Parquet grow in a hidden file as rows are ready.
    seed
        Makes the matrix repeatable, on any number of workers.
    workers, scheduler
        Run on this many processes or on a Dask cluster, where each samples the futures for itself.
        By default this process runs it on every core.
    progress
        Show a bar on stderr.
    """
    samples, seed = (
        limits.check_count(samples, "samples", most=limits.MAX_SAMPLES),
        choose_seed(seed),
    )
    levels = _levels(quantiles)
    measures = (*MEASURES[:2], *levels)
    if output is not None:
        output_format(output, FORMATS)
    starts = read_places(origins, "origin", encoding)
    ends = starts if destinations is None else read_places(destinations, "destination", encoding)
    shape = len(starts.ids), len(ends.ids)
    limits.check_limit(shape[0] * shape[1], limits.MAX_PAIRS, "pairs", "Split the origins.")
    model = load_model(model)
    starts = starts.on_roads(model.network)
    ends = starts if destinations is None else ends.on_roads(model.network)
    calendar = read_calendar(model, events, closed)
    state, depart_s = start_with_events(model, observe(model, now, stations), depart, calendar)
    warn_of_unfitted_times(model, [depart_s])

    positions = [placed(model.network, point, "destination") for point in ends.points]
    to_errors = np.array([own if isinstance(own, str) else "" for own in positions], object)
    targets = targets_of([() if isinstance(own, str) else own for own in positions])
    job = _Job(
        model,
        state,
        depart_s,
        samples,
        seed,
        targets,
        ends.points,
        (*levels.values(),),
        driving_only,
    )
    longest_s = job.longest_s(starts.points[:: 1 + shape[0] // _PILOT_ORIGINS])
    job = replace(job, ahead_s=min(_SLOW_DAY * longest_s + 300, _LONGEST_AHEAD_S))
    values, from_errors = (
        np.empty((len(measures), *shape), np.float32),
        np.full(shape[0], "", object),
    )
    cells = Cells(starts.ids, ends.ids, values, from_errors, to_errors, measures=measures)
    roads = open_roads(model, state)
    cells = (
        cells._replace(no_route=roads.during(depart_s, depart_s + max(job.ahead_s, 3600)).no_route)
        if roads.closures
        else cells
    )

    def blocks() -> Iterator[Cells]:
        parts = [slice(n, n + _ORIGINS_PER_TASK) for n in range(0, shape[0], _ORIGINS_PER_TASK)]
        tasks, ready, first = (starts.points[part] for part in parts), set[int](), 0
        where = workers if workers is not None or scheduler is not None else 1
        with closing(
            run_tasks(_Job.run, tasks, shared=job, workers=where, scheduler=scheduler)
        ) as done:
            for number, result in track(done, "Blocks of origins", total=len(parts), show=progress):
                values[:, parts[number]], from_errors[parts[number]] = result
                ready.add(number)
                while first in ready:
                    yield cells.of(parts[first])
                    first += 1

    if output is None:
        list(blocks())
    else:
        write_cells(cells, blocks(), output)
    return Matrix(calibrated=model.calibrated, seed=seed, _depart_s=depart_s, _cells=cells)
