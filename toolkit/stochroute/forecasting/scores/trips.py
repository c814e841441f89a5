"""Forecasts of trip times beside what happened. No duration reaches the planner."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.calibration.vehicles.account import fit_hourly_factors, hour_of
from stochroute.calibration.vehicles.evidence import TripRoutes, sample_span
from stochroute.errors import InputError
from stochroute.io.tables import TableLike
from stochroute.io.tables.times import to_datetimes
from stochroute.observations.vehicles.matching.matcher import match_traces_to
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions
from stochroute.observations.vehicles.recorded import RecordedTrips, read_recorded
from stochroute.observations.vehicles.spans import piece_spans
from stochroute.observations.vehicles.traces.read import read_traces
from stochroute.planning.objectives import quantile
from stochroute.plottable import TabularResult
from stochroute.progress import track
from stochroute.routing.batch import plan_batch
from stochroute.seeds import derive_seed
from stochroute.text import Json
from stochroute.traffic.model import Model

_FORECAST = ["mean_s", "p10_s", "p50_s", "p90_s"]
_SAMPLES = 48
_LEAST_MATCHED = 0.8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TripScores(TabularResult):
    """How well a model predicts trip times. Get one from `score`.

    Attributes
    ----------
    table
        One row for each trip, with the model's `mean_s`, `p10_s`, `p50_s` and `p90_s`. SUMO's cars
        also have `run`, `depart_s`, `actual_s` and the baselines' `snapshot_s`, `history_s` and
        `blend_s`. Recorded trips and traces have `id`, `duration_s`, `error` (empty if the trip was
        scored), `depart`, and the baselines' `free_flow_s` and `hourly_s`.
    settings
        The seed, what was scored, and how the baselines were set.
    """

    table: pd.DataFrame
    settings: Json
    _baselines: tuple[str, ...]

    def __repr__(self) -> str:
        errors = self.summary["mae_s"]
        rival = errors.drop("model").idxmin()
        return (
            f"<TripScores: {len(self._scored):,} trips, error {errors['model']:.1f} s "
            f"against {errors[rival]:.1f} s for {rival}>"
        )

    def _shown_rows(self) -> pd.DataFrame:
        return self.summary

    @property
    def _scored(self) -> pd.DataFrame:
        """The rows that have a forecast, with the time that each took as `actual_s`."""
        return self.table.rename(columns={"duration_s": "actual_s"}).dropna(subset="p50_s")

    @property
    def summary(self) -> pd.DataFrame:
        """Each forecast's mean absolute error, bias and relative error, and the 80% coverage.

        The model's error is that of its p50, because the median minimises an absolute error. Its
        bias is that of its mean.
        """
        table, actual = self._scored, self._scored["actual_s"]
        columns = {"model": ("p50_s", "mean_s")} | {n: (f"{n}_s",) * 2 for n in self._baselines}
        rows = {
            name: {
                "mae_s": (table[median] - actual).abs().mean(),
                "bias_s": (table[mean] - actual).mean(),
                "coverage_80": float("nan"),
                "mape": (table[median] / actual - 1).abs().mean(),
            }
            for name, (median, mean) in columns.items()
        }
        rows["model"]["coverage_80"] = actual.between(table["p10_s"], table["p90_s"]).mean()
        return pd.DataFrame(rows).T.rename_axis("forecast")

    def to_dict(self) -> Json:
        """What `stochroute score --json` prints."""
        summary, table = self.summary, self._scored
        return {
            "trip_mae_s": summary["mae_s"].to_dict(),
            "mape": summary.loc["model", "mape"],
            "bias_s": summary.loc["model", "bias_s"],
            "mean_trip_s": table["actual_s"].mean(),
            "coverage_80": summary.loc["model", "coverage_80"],
            "mean_mae_s": (table["mean_s"] - table["actual_s"]).abs().mean(),
            "p50_bias_s": (table["p50_s"] - table["actual_s"]).mean(),
            "median_ratio": (table["p50_s"] / table["actual_s"]).median(),
            "trips": len(table),
            "failed": len(self.table) - len(table),
            "settings": self.settings,
        }

    def _saved_rows(self) -> pd.DataFrame:
        return self.table


def score_recorded(
    model: Model,
    source: TableLike | Sequence[TableLike],
    options: VehicleOptions,
    *,
    seed: int,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> TripScores:
    """From each trip's ends and departure, exactly as `plan_batch` plans it."""
    trips = read_recorded(source, model.network, options)
    rows = np.flatnonzero(trips.error == "")
    usable, table = trips.take(rows), _table(trips)
    ends = np.hstack([usable.from_xy, usable.to_xy])
    asked = pd.DataFrame(ends, columns=["from_lon", "from_lat", "to_lon", "to_lat"])
    asked["depart"] = to_datetimes(usable.depart_s)
    batch = plan_batch(
        model, asked, seed=seed, workers=workers, scheduler=scheduler, progress=progress
    )
    for column in (*_FORECAST, "error"):
        table.loc[rows, column] = batch.trips[column].to_numpy()
    routes = TripRoutes(model, usable)
    table.loc[rows[routes.placed], "free_flow_s"] = routes.free_flow_s(routes.placed)
    fitted = model.tables.get("hourly_factors", {}).get("factor")
    return _scores(model, table, trips.depart_s, fitted, {"route": "planned", "seed": seed})


def score_traces(
    model: Model, source: TracesLike, options: VehicleOptions, *, seed: int, progress: bool
) -> TripScores:
    """On each trace's matched route. Of one that breaks, only the time on its pieces counts."""
    network, log = model.network, read_traces(source, model.network, options)
    if not log.in_service.any():
        raise InputError("No vehicle in these traces is ever occupied. Check that column.")
    matched = match_traces_to(network, log.where(log.in_service), progress=progress)
    trips, pieces = RecordedTrips.of_traces(matched.traces), piece_spans(network, matched)
    pieces = pieces.take((matched.share >= _LEAST_MATCHED)[pieces.trip] & (pieces.duration_s > 0))
    times_s = np.zeros((len(trips), _SAMPLES))
    for piece in track(range(len(pieces)), "Scoring", total=len(pieces), show=progress):
        trip, driving_s = sample_span(
            model, pieces, piece, _SAMPLES, derive_seed(seed, "piece", piece)
        )
        whole_s = trip.whole_times(tuple(pieces.leg(piece).route), driving_s, known_route=True)
        times_s[pieces.trip[piece]] += np.sort(whole_s)  # the pieces of a trip share their driver

    table, rows = _table(trips), np.unique(pieces.trip)
    table["error"] = "Too little of the trace is on the map's roads."
    forecast = np.column_stack(
        [times_s.mean(axis=1), *(quantile(times_s, p) for p in (0.1, 0.5, 0.9))]
    )
    link_s = pieces.link_share * (network.length_m / network.free_speed_mps)[pieces.link]
    free_s = pieces.total(link_s + pieces.turn_share * network.turn_delay_s[pieces.turn])
    table.loc[rows, _FORECAST], table.loc[rows, "error"] = forecast[rows].round(2), ""
    for column, seconds in (("duration_s", pieces.duration_s), ("free_flow_s", free_s)):
        table.loc[rows, column] = np.bincount(pieces.trip, seconds)[rows]
    lost = pd.DataFrame({"id": log.without_trip, "error": "The trace has no two usable points."})
    table = pd.concat([table, lost], ignore_index=True) if len(lost) else table
    depart_s = np.append(trips.depart_s, np.zeros(len(lost)))
    return _scores(model, table, depart_s, None, {"route": "known", "seed": seed})


def _table(trips: RecordedTrips) -> pd.DataFrame:
    columns = {"id": trips.ids, "duration_s": trips.duration_s, **dict.fromkeys(_FORECAST, np.nan)}
    rest = {"error": trips.error, "depart": to_datetimes(trips.depart_s), "free_flow_s": np.nan}
    return pd.DataFrame(columns | rest)


def _scores(
    model: Model, table: pd.DataFrame, depart_s: Floats, factors: Floats | None, settings: Json
) -> TripScores:
    """Add the hourly baseline. Without `factors`, each fifth learns from the rest."""
    rows = np.flatnonzero(table["error"] == "")
    if not len(rows):
        raise InputError(f"No trip could be scored. The first, {table.id[0]}: {table.error[0]}")
    trips = table.free_flow_s.to_numpy()[rows], table.duration_s.to_numpy()[rows], depart_s[rows]
    hour, fold = hour_of(depart_s[rows]), np.arange(len(rows)) % 5
    if factors is None:
        others = [fit_hourly_factors(*(part[fold != one] for part in trips)) for one in range(5)]
        factor = np.array(others)[fold, hour]
    else:
        factor = factors[hour]
    table.loc[rows, "hourly_s"] = trips[0] * factor
    fitted_on = "the other scored trips" if factors is None else "the calibration's trips"
    settings |= {"calibrated": model.calibrated, "hourly": f"fitted on {fitted_on}"}
    table = table.round({"free_flow_s": 2, "hourly_s": 2})
    return TripScores(table=table, settings=settings, _baselines=("free_flow", "hourly"))
