"""`impact`: the flows, times and queues of a city before and after some events."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.arrays import Floats, Ints
from stochroute.clock import DurationLike, TimeLike, format_time, parse_duration
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.features import GEO_FORMATS, write_geotable
from stochroute.io.files import TABLE_FORMATS, PathLike, output_format
from stochroute.io.tables import TableLike
from stochroute.loading.area import Area
from stochroute.loading.effects import Effect, OnLinks, Period, cleared_s
from stochroute.loading.events import Event
from stochroute.networks.export import link_lines, warn_of_metres
from stochroute.networks.supply import ENOUGH_QUEUED
from stochroute.planning.objectives import quantile
from stochroute.plottable import PICTURE_FORMATS, TabularResult
from stochroute.routing.events.calendar import Calendar, ClosedLike, read_calendar
from stochroute.routing.impact.effects import EventsByFuture, engine_effects, sumo_effects
from stochroute.routing.plan import warn_of_unfitted_times
from stochroute.routing.start import dated_start
from stochroute.seeds import choose_seed, derive_seed
from stochroute.text import Json
from stochroute.traffic.disruption import drawn_futures, future_count, loaded_span_s
from stochroute.traffic.experiments import experiment_on, has_own_demand, reached_links
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

FORMATS = (*TABLE_FORMATS, *GEO_FORMATS, *PICTURE_FORMATS)

_HOUR_S = 3600.0
_LONGEST_S = 24 * _HOUR_S
_AFTERMATH_S = 1.5 * _HOUR_S  # for which the queues of events that have ended are followed
_LONG_QUEUE = 0.8  # of a link's length
_CAR_SD_S = 15.0  # of the time on a link that ends at a signal or a main road
_JAM_S = 600.0  # added to one link's time


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Impact(TabularResult):
    """What some events do to the traffic. Get one from `impact`.

    Attributes
    ----------
    table
        One row for each link: `link_id`, `street`, `flow_before_vph`, `flow_after_vph`,
        `time_before_s`, `time_after_s` and `queue_m`, the longest queue. A link that is closed
        throughout has no time after. With `sumo`, the same five follow under `sumo_`.
    calibrated
        False if the usual traffic is assumed.
    seed
        Repeats this result.
    """

    table: pd.DataFrame
    calibrated: bool
    seed: int
    _model: Model
    _events: tuple[Event, ...]
    _period: Period
    _futures: EventsByFuture
    _effects: Sequence[Effect]
    _in_sumo: tuple[EventsByFuture, Sequence[Effect]] | None
    _warnings: tuple[str, ...]

    def __repr__(self) -> str:
        delay = self.to_dict()["delay_veh_h"]
        return (
            f"<Impact: {delay['mean']:.1f} vehicle-hours, {delay['p10']:.1f} to {delay['p90']:.1f}>"
        )

    def _shown_rows(self) -> pd.DataFrame:
        return self.table.sort_values("queue_m", ascending=False)

    def _saved_rows(self) -> pd.DataFrame:
        return self.table

    def to_dict(self) -> Json:
        """What `stochroute impact --json` prints. `clears_at` is None if the queues stay."""
        demand = self._model.demand
        return {
            "start": format_time(self._period.start_s),
            "duration_s": self._period.end_s - self._period.start_s,
            **self._totals(self._futures, self._effects),
            **({"sumo": self._totals(*self._in_sumo)} if self._in_sumo else {}),
            "demand": demand.source if demand else "assumed",
            "warnings": list(self._warnings),
            "calibrated": self.calibrated,
            "seed": self.seed,
        }

    def _summary_rows(self) -> list[list[str]]:
        """The totals in words, under a header."""
        facts = self.to_dict()
        sources = {"Engine": facts} | ({"SUMO": facts["sumo"]} if "sumo" in facts else {})
        return [["", "Vehicle-hours lost", "80% range", "Diverted", "Cut off", "Queues clear"]] + [
            [
                name,
                f"{own['delay_veh_h']['mean']:,.1f}",
                "{p10:,.1f} to {p90:,.1f}".format(**own["delay_veh_h"]),
                f"{own['diverted']:,}",
                f"{own['cut_off']:,}",
                (own["clears_at"] or "")[:5] or "not yet",
            ]
            for name, own in sources.items()
        ]

    def _worst_links(self, most: int) -> pd.DataFrame:
        """The rows of the links on which the most time is lost."""
        added_s = self.table.time_after_s - self.table.time_before_s
        lost = (added_s * self.table.flow_after_vph)[added_s > 1]
        return self.table.loc[lost.nlargest(most).index]

    def _totals(self, futures: EventsByFuture, effects: Sequence[Effect]) -> Json:
        hours = np.array([effect.delay_veh_h for effect in effects])
        clear_s = cleared_s(effects, self._period, [*map(_over_s, futures)])
        return {
            "delay_veh_h": {
                "mean": float(hours.mean()),
                **{f"p{level}": float(quantile(hours, level / 100)) for level in (10, 90)},
            },
            "diverted": round(float(np.mean([effect.diverted for effect in effects]))),
            "cut_off": round(float(np.mean([effect.cut_off for effect in effects]))),
            "clears_at": format_time(clear_s) if math.isfinite(clear_s) else None,
        }

    def to_gdf(self) -> "GeoDataFrame":
        """`table` with each link's line."""
        from geopandas import GeoDataFrame

        network = self._model.network
        crs = "EPSG:4326" if network.geographic else None
        return GeoDataFrame(self.table.copy(), geometry=link_lines(network), crs=crs)

    def save(self, path: PathLike) -> None:
        """Write `table`, `.geojson` or `.gpkg`, a picture or a page."""
        if (ending := output_format(path, FORMATS)) not in GEO_FORMATS:
            super().save(path)
            return
        if ending == ".geojson":
            warn_of_metres(self._model.network, ".gpkg")
        write_geotable(self.to_gdf(), path, "impact")


def impact(
    model: ModelLike,
    events: TableLike | None = None,
    *,
    closed: ClosedLike | None = None,
    start: TimeLike | None = None,
    duration: DurationLike | None = None,
    samples: int | None = None,
    sumo: PathLike | None = None,
    runs: int = 3,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> Impact:
    """What incidents, works or a change of demand do to the whole network.

    Parameters
    ----------
    model, events, closed
        As in `plan`.
    start, duration
        The period to look at. By default it lasts from the first event's start to the last one's
        end, or for an hour. If the events end within it, their delay counts until it has cleared.
    samples
        The number of futures: by default 20, or 10 on a large map. Each is loaded without the
        events and with them.
    sumo, runs
        Also run the events in this scenario, this many times without them and with them.
    seed
        Makes the result repeatable.
    workers
        How many of those simulations run at once.
    progress
        Show their progress on stderr.
    """
    if samples is not None:
        samples = limits.check_count(samples, "samples", least=2, most=1000)
    runs, seed = limits.check_count(runs, "runs", most=limits.MAX_RUNS), choose_seed(seed)
    duration_s = None if duration is None else parse_duration(duration)
    if duration_s is not None and not 60 <= duration_s <= _LONGEST_S:
        raise InputError(f"The duration must be from 1min to 24h, not {duration!r}.")
    model = load_model(model)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", StochrouteWarning)
        calendar = read_calendar(model, events, closed)
        state, known = _events_from(model, calendar, start, duration_s)
        warn_of_unfitted_times(model, [state.time_s])
    samples = samples or future_count(model, certain=False)
    futures = drawn_futures(model, known, state.time_s, derive_seed(seed, "events"), samples)
    period = _period(state.time_s, duration_s, futures)
    span_s = loaded_span_s(
        model,
        max(period.start_s - _HOUR_S, min(period.start_s, *(e.start_s for e in known))),
        period.last_s,
    )
    experiment = experiment_on(
        model, reached_links(model, known), span_s, weekday=state.weekday, seed=seed
    )
    effects = engine_effects(experiment, futures, period)
    table = _table(model, state.weekday, period, known, effects, experiment.area)
    in_sumo = None
    if sumo is not None:
        staged = drawn_futures(model, known, state.time_s, derive_seed(seed, "sumo"), runs)
        place = model.network, sumo, staged, period, experiment.supply
        in_sumo = staged, sumo_effects(*place, seed=seed, workers=workers, progress=progress)
        table = table.join(_sumo_table(model, period, in_sumo[1]).add_prefix("sumo_"))
    doubts = [str(one.message) for one in said] + _doubts(model, experiment.area, table, effects)
    for doubt in doubts:
        warnings.warn(doubt, StochrouteWarning, stacklevel=2)
    return Impact(
        table=table.round(1),
        calibrated=model.calibrated,
        seed=seed,
        _model=model,
        _events=tuple(known),
        _period=period,
        _futures=futures,
        _effects=effects,
        _in_sumo=in_sumo,
        _warnings=tuple(doubts),
    )


def _events_from(
    model: Model, calendar: Calendar, start: TimeLike | None, duration_s: float | None
) -> tuple[TrafficState, list[Event]]:
    """The state at the period's start, and the events that bear on the period."""
    if not calendar.listings:
        raise InputError("There is no event. Give a table of them with --events, or --closed WHAT.")
    state, _ = dated_start(model, None, start, calendar)
    if start is None:
        day = calendar.first_day
        own = (one.event.start_s for one in calendar.listings if one.weekday in (day[0], None))
        starts_s = [time_s for time_s in own if math.isfinite(time_s)]
        if model.demand is not None and has_own_demand(model):
            state = replace(state, time_s=model.demand.span_s[0])
        state = replace(state, time_s=min(starts_s, default=state.time_s))
    reach_s = state.time_s - _HOUR_S, state.time_s + (duration_s or _LONGEST_S / 2) - 1
    if not (known := [one for one in calendar.around(state) if one.overlaps(*reach_s)]):
        raise InputError(
            f"No event is in force in the period from {format_time(state.time_s)}. Leave out the "
            "start, or give the day of the events with it."
        )
    return state, known


def _over_s(events: Sequence[Event]) -> float:
    return max(event.end_s or 0.0 for event in events)


def _period(start_s: float, duration_s: float | None, futures: EventsByFuture) -> Period:
    ends_s = np.array([*map(_over_s, futures)])
    if duration_s is None:
        timed_s = [[e.end_s for e in own if e.end_s != math.inf] or [-math.inf] for own in futures]
        duration_s = float(np.median(np.max(timed_s, axis=1))) - start_s  # type: ignore[arg-type]
        if duration_s <= 0 or np.isinf(ends_s).any():
            duration_s = max(duration_s, _HOUR_S)
        duration_s = float(np.clip(round(duration_s), 60, _LONGEST_S))
    end_s = start_s + duration_s
    # Of events with no known end, some futures outlast the period.
    ended = np.quantile(ends_s, 0.5, method="lower") <= end_s + 1
    return Period(start_s, end_s, max(end_s, ends_s.max()) + _AFTERMATH_S if ended else end_s)


def _means(
    runs: Sequence[OnLinks], period: Period, original: Ints
) -> tuple[Floats, Floats, Floats]:
    """Each link's flow, mean time or NaN, and queue, with those of its copies."""
    cars, time_s, queue_m = (
        np.bincount(original, np.mean(own, axis=0)) for own in zip(*runs, strict=True)
    )
    mean_s = np.divide(time_s, cars, out=np.full(len(cars), np.nan), where=cars > 0)
    return cars * 3600 / (period.end_s - period.start_s), mean_s, queue_m.astype(float)


def _table(
    model: Model,
    weekday: int,
    period: Period,
    events: Sequence[Event],
    effects: Sequence[Effect],
    area: Area,
) -> pd.DataFrame:
    """The usual day, and that with what the loadings changed. Their own times are less sure."""
    network, links = model.network, np.unique(model.network.original)
    flow_vph, time_s, _ = _means([one.before for one in effects], period, network.original)
    later_vph, later_s, queue_m = _means([one.after for one in effects], period, network.original)
    times_s = np.linspace(period.start_s, period.end_s, 7)
    usual_vph = np.bincount(network.original, 3600 * model.usual_flow_vps(times_s, weekday).mean(0))
    outside = area.local[links] < 0
    carried = min(flow_vph.sum() / (usual_vph[~outside].sum() + 1e-9), 1)  # of assumed flows
    flow_vph[outside] = later_vph[outside] = carried * usual_vph[outside]
    share = model.flow.share + 1e-6
    turn_s, turns = (
        np.bincount(network.turn_from, share * x, network.n_links) for x in (model.turns.delay_s, 1)
    )
    usual = TrafficState(time_s=0.0, weekday=weekday)
    usual_s = model.mean_times_s(usual, times_s, links).mean(axis=1)
    usual_s = np.maximum(usual_s + (turn_s / np.maximum(turns, 1e-9))[links], model.least_s[links])
    added_s = np.nan_to_num(later_s - np.where(np.isnan(time_s), usual_s, time_s))
    # The few cars of a quiet street differ by chance, so as much as chance explains is left out.
    cars = np.array([flow_vph, later_vph]) * len(effects) * (period.end_s - period.start_s) / 3600
    chance = (_CAR_SD_S**2 / np.maximum(cars, 0.25)).sum(axis=0)
    added_s *= np.maximum(1 - 2 * chance / (added_s**2 + 1e-9), 0)
    after_s = np.maximum(usual_s + added_s, model.least_s[links])
    for event in events:
        if event.start_s <= period.start_s and period.end_s <= (event.end_s or 0):
            after_s[network.original[event.links[event.closes(network.lanes)]]] = np.nan
    return pd.DataFrame(
        {
            "link_id": network.link_ids[: len(links)],
            "street": network.street_names[: len(links)],
            "flow_before_vph": flow_vph,
            "flow_after_vph": later_vph,
            "time_before_s": usual_s,
            "time_after_s": after_s,
            "queue_m": np.minimum(queue_m, network.length_m[links]),
        }
    )


def _sumo_table(model: Model, period: Period, effects: Sequence[Effect]) -> pd.DataFrame:
    flow_vph, time_s, _ = _means([one.before for one in effects], period, model.network.original)
    later_vph, later_s, queue_m = _means(
        [one.after for one in effects], period, model.network.original
    )
    columns = flow_vph, later_vph, time_s, later_s, queue_m
    names = "flow_before_vph", "flow_after_vph", "time_before_s", "time_after_s", "queue_m"
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def _doubts(model: Model, area: Area, table: pd.DataFrame, effects: Sequence[Effect]) -> list[str]:
    """Where the engine is known to be weak. docs/results/events.md has the evidence."""
    network, doubts = model.network, []
    added_s = (table.time_after_s - table.time_before_s).fillna(0).to_numpy()
    if model.supply is not None:
        # Where traffic grows, the end of a queue shows the turn that it waits for.
        grown = (table.flow_after_vph > 1.2 * table.flow_before_vph + 30).to_numpy()
        lost_s = np.maximum(added_s, 0) * table.flow_after_vph.to_numpy()
        seen = np.bincount(network.turn_from, model.supply.queued, network.n_links)[: len(table)]
        guessed_s = lost_s * (grown & (seen < ENOUGH_QUEUED) & (added_s > 10))
        if guessed_s.sum() > 0.25 * lost_s.sum():
            doubts.append(
                "Much of the delay arises at junctions where calibration never saw a queue, such "
                f"as the end of link:{table.link_id[guessed_s.argmax()]}. Their capacities are "
                "borrowed from others of their kind. Check the result with --sumo."
            )
    if (jammed := int((added_s > _JAM_S).sum())) >= 3:
        doubts.append(
            f"{jammed:,} links take over {_JAM_S / 60:.0f} minutes longer. Real drivers would stay "
            "at home or find other ways, and the engine's times in such a jam are rough."
        )
    before_m = np.mean([effect.before.queue_m for effect in effects], axis=0)[: len(table)]
    fed = np.bincount(area.turn_to, minlength=len(area.links)) > 0
    edge, length_m = area.links[~fed & (area.links < len(table))], network.length_m
    full = (table.queue_m.to_numpy()[edge] > _LONG_QUEUE * length_m[edge]) & (
        before_m[edge] < length_m[edge] / 2
    )
    if full.any():
        doubts.append(
            f"A queue reaches the edge of the loaded roads at link:{table.link_id[edge[full][0]]}. "
            "The cars that wait beyond it count in the delay, but their queue is not on the map."
        )
    return doubts
