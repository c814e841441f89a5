"""Planning many trips at once, which share their futures.

Trips that leave within half an hour form a window, and share what events add. On a small network
they share their stepped futures too. Nothing here depends on the machine or on the workers.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
import psutil

from stochroute.clock import DAY_S, Moment, TimeLike, parse_date, parse_moment, weekday_of
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.files import PathLike, atomic_path, output_format
from stochroute.io.tables import TABLE_FORMATS, TableLike, write_table
from stochroute.io.tables.write import guard_formulas
from stochroute.limits import GIB, MAX_SAMPLES, MAX_WORKERS, check_count
from stochroute.networks.points import FAR_M
from stochroute.networks.zones import clock_of
from stochroute.observations.vehicles.trips import Request, read_requests
from stochroute.parallel.tasks import count_cores, run_tasks
from stochroute.planning.future import Outlook
from stochroute.planning.objectives import parse_objective, quantile
from stochroute.planning.planners.catalogue import PlannerLike, make_planner
from stochroute.planning.situation import Planner, Situation, ask
from stochroute.planning.trip import Trip
from stochroute.plottable import Displayable
from stochroute.progress import track
from stochroute.routing.ends import locate_ends
from stochroute.routing.events.calendar import Calendar, ClosedLike, read_calendar
from stochroute.routing.plan import describe, warn_of_unfitted_times
from stochroute.routing.start import observe, start_of
from stochroute.seeds import choose_seed
from stochroute.text import Json
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

if TYPE_CHECKING:
    from stochroute.estimation.now import NowLike

_WINDOW_S = 1800.0
_TRIPS_PER_TASK = 20

_SEPARATORS = {".csv": ",", ".tsv": "\t"}  # the formats that can grow row by row
_FEW_TRIPS = 400  # planned before other processes have started
_WORKER_BYTES = GIB


class DepartureWindow(NamedTuple):
    """The first and the last departure of some trips."""

    weekday: int
    departures_s: tuple[float, float]


class Task(NamedTuple):
    """A few trips of one window, and their rows in the table."""

    window: DepartureWindow
    rows: list[int]
    requests: list[Request]


class Outcome(NamedTuple):
    """One row of the result, after its id."""

    length_m: float = math.nan
    mean_s: float = math.nan
    p10_s: float = math.nan
    p50_s: float = math.nan
    p90_s: float = math.nan
    error: str = ""
    links: str = ""
    snapped_m: float = 0.0  # the further of the two ends; it is no column


@dataclass
class Job:
    """What every task needs. A worker's copy keeps the futures of the window that it is in."""

    model: Model
    planner: Planner
    samples: int
    seed: int
    routes: bool
    observed: TrafficState | None = None
    calendar: Calendar = field(default_factory=Calendar)
    first_s: float = 0.0  # the earliest departure
    date: int | None = None  # of the trips that leave on its weekday
    driving_only: bool = False
    _outlooks: dict[DepartureWindow, Outlook] = field(default_factory=dict)

    def tasks(self, requests: Sequence[Request]) -> list[Task]:
        """The readable rows, window after window."""
        tasks = []
        for rows in _windows(requests):
            first, last = (requests[rows[end]].depart for end in (0, -1))
            window = DepartureWindow(first.weekday or 0, (first.time_s, last.time_s))
            rows.sort()
            for start in range(0, len(rows), _TRIPS_PER_TASK):
                some = rows[start : start + _TRIPS_PER_TASK]
                tasks.append(Task(window, some, [requests[row] for row in some]))
        return tasks

    def run(self, task: Task) -> list[Outcome]:
        """Plan a task's trips."""
        if task.window not in self._outlooks:
            self._outlooks = {task.window: self._shared_outlook(task.window)}
        return [self._plan(self._outlooks[task.window], request) for request in task.requests]

    def _shared_outlook(self, window: DepartureWindow) -> Outlook:
        date = self.date if self.date and weekday_of(self.date * DAY_S) == window.weekday else None
        usual = TrafficState(time_s=window.departures_s[0], weekday=window.weekday, date=date)
        now_s = self.first_s if self.observed is None else self.observed.time_s
        state = self.calendar.disrupt(
            self.model, self.observed or usual, window.departures_s, now_s
        )
        return Outlook(self.model, state, self.seed, driving_only=self.driving_only)

    def _plan(self, outlook: Outlook, request: Request) -> Outcome:
        asked, depart_s = (request.origin, request.destination), float(request.depart.time_s)
        if outlook.is_drawn and self.observed is None:
            outlook = outlook.from_state(replace(outlook.state, time_s=depart_s))
        try:
            trip = Trip(outlook, *locate_ends(self.model.network, *asked), depart_s)
            route = ask(self.planner, Situation(trip))
            plan = describe(trip, route, self.planner.name, self.samples, asked)
        except InputError as error:
            return Outcome(error=str(error))
        times = plan.travel_time
        p10, p50, p90 = quantile(times.samples, (0.1, 0.5, 0.9))  # type: ignore[arg-type]
        links = " ".join(plan.links) if self.routes else ""
        return Outcome(
            plan.length_m, times.mean(), p10, p50, p90, "", links, max(plan.snapped_m.values())
        )


def _windows(requests: Sequence[Request]) -> Iterator[list[int]]:
    """The readable rows of each window, in order of departure."""
    moments = sorted(
        (request.depart.weekday or 0, request.depart.time_s, row)
        for row, request in enumerate(requests)
        if not request.error
    )
    rows: list[int] = []
    end = (-1, 0.0)
    for weekday, time_s, row in moments:
        if (weekday, time_s) >= end:
            if rows:
                yield rows
            rows, end = [], (weekday, time_s + _WINDOW_S)
        rows.append(row)
    if rows:
        yield rows


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Batch(Displayable):
    """The plans for a table of trips. Get one from `plan_batch`.

    Attributes
    ----------
    trips
        One row for each row given, in order: `id`, `length_m`, `mean_s`, `p10_s`, `p50_s`,
        `p90_s`, and `error`, which is empty if the trip was planned. Trips that came as a frame
        keep its index.
    planner
        The name of the planner.
    calibrated
        False if the times rest on assumed traffic.
    seed
        Repeats this batch.
    """

    trips: pd.DataFrame
    planner: str
    calibrated: bool
    seed: int

    def __repr__(self) -> str:
        counts, assumed = self.to_dict(), "" if self.calibrated else ", assumed traffic"
        outcome = f"{counts['planned']:,} planned, {counts['failed']:,} failed"
        return f"<Batch {self.planner}: {outcome}{assumed}>"

    def _shown_rows(self) -> pd.DataFrame:
        return self.trips

    def to_dict(self) -> Json:
        """The numbers of trips, planned and failed, and how they were planned."""
        failed = int((self.trips["error"] != "").sum())
        return {
            "trips": len(self.trips),
            "planned": len(self.trips) - failed,
            "failed": failed,
            "planner": self.planner,
            "calibrated": self.calibrated,
            "seed": self.seed,
        }

    def save(self, path: PathLike) -> None:
        """Write `trips` as `.csv`, `.csv.gz`, `.tsv`, `.parquet`, `.xlsx` or `.json`."""
        write_table(self.trips, path)


def plan_batch(
    model: ModelLike,
    trips: TableLike,
    *,
    depart: TimeLike | None = None,
    now: "NowLike | None" = None,
    stations: TableLike | None = None,
    closed: ClosedLike | None = None,
    events: TableLike | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    planner: PlannerLike = "best-of-k",
    objective: str | None = None,
    k: int | None = None,
    m: int | None = None,
    samples: int = 40,
    driving_only: bool = False,
    routes: bool = False,
    output: PathLike | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Batch:
    """Plan many trips. A row that cannot be planned gets an error, and the rest go on.

    All trips see the same futures, so their sampling errors do not
    average out over the table. The result does not depend on the workers.

    Parameters
    ----------
    model
        A `Model`, or anything that `load_model` takes.
    trips
        A frame or a file with `id`, `from_lat`, `from_lon`, `to_lat`, `to_lon` and perhaps `depart`
        (or `depart_s`). Columns `from` and `to`, of any points that `plan` takes, serve as well,
        and so do the lines of a GeoDataFrame or a GIS file, from their first point to their last.
    depart
        For rows with no departure; by default as in `plan`. A weekday in it also applies to rows
        that give only a time.
    now, stations
        As in `plan`. Rows with no departure then leave at once.
    day_first
        Whether 02/03/2026 is in March, for a file in which no date shows it.
    encoding
        The file's, if it is not UTF-8, UTF-16 or Windows-1252.
    closed, events, planner, objective, k, m, samples, driving_only
        As in `plan`. An incident with no end is taken to be still there at the first departure.
    routes
        Add a column `links` with each route's link ids, separated by spaces.
    output
        Also write the table here. CSV and TSV grow in a hidden file beside it as rows are ready,
        and take this name when they are whole.
    seed
        Makes the batch repeatable.
    workers
        The most processes. By default one per core as memory allows, or this one for a small job.
    scheduler
        The address of a Dask scheduler, to run on its workers.
    progress
        Show a bar on stderr.
    """
    samples, seed = check_count(samples, "samples", most=MAX_SAMPLES), choose_seed(seed)
    if workers is not None:
        check_count(workers, "workers", most=MAX_WORKERS)
    ending = None if output is None else output_format(output, TABLE_FORMATS)
    aim = parse_objective("mean" if objective is None else objective)
    chooser = make_planner(planner, k=k, m=m, objective=aim)
    if depart is not None:
        parse_moment(depart, "departure")  # refuses a bad one before a map is read
    model = load_model(model)
    observed, zone = observe(model, now, stations), clock_of(model.network)
    default = (
        Moment(observed.time_s, observed.weekday) if observed else Moment(model.default_depart_s)
    )
    default = default if depart is None else parse_moment(depart, "departure", zone)
    calendar = read_calendar(model, events, closed)
    date = stated = parse_date(depart, zone)
    if default.weekday is None:
        weekday, date = calendar.first_day
        default = default._replace(weekday=weekday)
    requests = read_requests(trips, default, day_first=day_first, encoding=encoding, zone=zone)
    if observed is not None:
        requests = [_after(model, observed, request, stated) for request in requests]
    elif len(dates := {request.date for request in requests} - {None}) == 1:
        date = dates.pop()
    warn_of_unfitted_times(model, (r.depart.time_s for r in requests if not r.error))

    first_s = min((r.depart.time_s for r in requests if not r.error), default=0.0)
    job = Job(
        model, chooser, samples, seed, bool(routes), observed, calendar, first_s, date, driving_only
    )
    tasks = job.tasks(requests)
    if workers is None and scheduler is None:
        workers = _local_workers(tasks)
    with closing(
        run_tasks(Job.run, tasks, shared=job, workers=workers, scheduler=scheduler)
    ) as done:
        outcomes = (pair for n, some in done for pair in zip(tasks[n].rows, some, strict=True))
        total = sum(len(task.rows) for task in tasks)
        parts = _in_order(requests, track(outcomes, "Trips", total=total, show=progress), routes)
        if output is not None and ending in _SEPARATORS:
            table = _stream(parts, output, _SEPARATORS[ending])
        else:
            table = pd.concat(parts, ignore_index=True)
            if output is not None:
                write_table(table, output)
    if isinstance(trips, pd.DataFrame):
        table.index = trips.index[[request.line - 1 for request in requests]]
    return Batch(trips=table, planner=chooser.name, calibrated=model.calibrated, seed=seed)


def _after(model: Model, observed: TrafficState, request: Request, date: int | None) -> Request:
    """The request with its departure on the clock of the observed state. `date` is the default."""
    try:
        depart_s = start_of(model, observed, request.depart, request.date or date)[1]
    except InputError as error:
        return replace(request, error=request.error or str(error))
    return replace(request, depart=Moment(depart_s, observed.weekday))


def _local_workers(tasks: Sequence[Task]) -> int:
    """One means this process."""
    if sum(len(task.rows) for task in tasks) <= _FEW_TRIPS:
        return 1
    room = psutil.virtual_memory().available // _WORKER_BYTES
    return max(1, min(count_cores(), len(tasks), room))


def _in_order(
    requests: Sequence[Request], outcomes: Iterable[tuple[int, Outcome]], routes: bool
) -> Iterator[pd.DataFrame]:
    """Parts of the table, each as soon as every row before it is known."""
    known = {row: Outcome(error=r.error) for row, r in enumerate(requests) if r.error}
    first, far = 0, []

    def ready(least: int) -> Iterator[pd.DataFrame]:
        nonlocal first
        last = first
        while last in known:
            last += 1
        if last - first >= least:
            part = pd.DataFrame([known.pop(row) for row in range(first, last)]).round(2)
            part = part.drop(columns="snapped_m")
            part.insert(0, "id", [request.id for request in requests[first:last]])
            first = last
            yield part if routes else part.drop(columns="links")

    for row, outcome in outcomes:
        known[row] = outcome
        far += [row] * (outcome.snapped_m > FAR_M)
        yield from ready(least=20)
    yield from ready(least=1)
    if far:
        message = (
            f"{len(far):,} of the trips start or end over {FAR_M:g} m from the nearest road that "
            f"they can use, such as {', '.join(requests[row].id for row in sorted(far)[:5])}. "
            "That stretch is not in their times. Check the points."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=2)


def _stream(parts: Iterable[pd.DataFrame], path: PathLike, separator: str) -> pd.DataFrame:
    written: list[pd.DataFrame] = []
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        for part in parts:
            guard_formulas(part).to_csv(
                file, index=False, header=not written, sep=separator, lineterminator="\n"
            )
            file.flush()
            written.append(part)
    return pd.concat(written, ignore_index=True)
