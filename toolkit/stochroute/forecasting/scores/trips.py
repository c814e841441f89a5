"""Forecasts of trip times beside what happened, from SUMO or from the road."""

from dataclasses import dataclass

import pandas as pd

from stochroute.plottable import TabularResult
from stochroute.text import Json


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
