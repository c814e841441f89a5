"""The tables of the paper's experiment, with the published figures beside them."""

import json
from dataclasses import dataclass
from itertools import permutations
from typing import TYPE_CHECKING

from stochroute.experiments.statistics import mean_with_interval
from stochroute.io.files import PathLike, output_format, write_text
from stochroute.plottable import PICTURE_FORMATS, Plottable
from stochroute.text import Json

if TYPE_CHECKING:
    from pandas import DataFrame

FORMATS = (".csv", ".json", *PICTURE_FORMATS)
# Table 1 of Šingliar and Hauskrecht: the cost and its spread in minutes, and the runtime in ms.
PUBLISHED = {
    "max-speed": (7.02, 0.635, 0.0),
    "snapshot": (7.09, 1.14, 1.6),
    "mean-speed": (6.85, 0.662, 2.35),
    "best-of-k": (6.30, 0.646, 30.6),
    "greedy-snapshot": (6.47, 0.531, 0.0),
    "greedy-mean-speed": (6.38, 0.443, 0.0),
    "k-beam-greedy": (6.28, 0.693, 9.7),
    "omniscient": (6.00, 0.331, 0.8),
}
_PUBLISHED_COLUMNS = ["published_mean_min", "published_sd_min", "published_decision_ms"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PaperResult(Plottable):
    """The outcome of `reproduce_paper`.

    Attributes
    ----------
    trips
        One row for each form of the equation, round, test trajectory and method.
    k, m, seed
        As run.
    """

    trips: "DataFrame"
    k: int
    m: int
    seed: int
    _sweep: "DataFrame"

    def __repr__(self) -> str:
        costs = self.methods["mean_min"]
        shown = ", ".join(f"{name} {costs[name]:.2f}" for name in ("max-speed", "best-of-k"))
        return f"<PaperResult {shown}, omniscient {costs['omniscient']:.2f} min>"

    @property
    def methods(self) -> "DataFrame":
        """Table 1 under the conserving form of Equation 2; `sd_min` is over single trips."""
        return self._table("conserving")

    @property
    def methods_as_printed(self) -> "DataFrame":
        """Table 1 under Equation 2 as printed, which loses vehicles."""
        return self._table("printed")

    @property
    def comparisons(self) -> "DataFrame":
        """Each method's cost less each other's on the same trajectories, with a 95% interval."""
        import pandas as pd

        rows = []
        for equation, trips in self.trips.groupby("equation", sort=False):
            costs = trips.pivot_table("cost_min", "round", "method", sort=False)
            for method, baseline in permutations(costs.columns, 2):
                interval = mean_with_interval(costs[method] - costs[baseline])
                rows.append((equation, method, baseline, *interval))
        names = ["equation", "method", "baseline", "difference_min", "low_min", "high_min"]
        return pd.DataFrame(rows, columns=names)

    @property
    def sweep(self) -> "DataFrame":
        """Best-of-k's cost as k or m is varied, in the conserving form.

        The 95% intervals leave out what is common to a round, so they serve to compare rows.
        """
        import pandas as pd

        points = self._sweep
        common = points.groupby("round")["cost_min"].transform("mean") - points["cost_min"].mean()
        costs = (points["cost_min"] - common).groupby([points[key] for key in ("varied", "k", "m")])
        rows = [(*point, *mean_with_interval(by_round)) for point, by_round in costs]
        return pd.DataFrame(rows, columns=["varied", "k", "m", "mean_min", "low_min", "high_min"])

    def _table(self, equation: str) -> "DataFrame":
        trips = self.trips[self.trips["equation"] == equation]
        table = trips.groupby("method", sort=False).agg(
            mean_min=("cost_min", "mean"),
            sd_min=("cost_min", "std"),
            decision_ms=("decision_ms", "median"),  # a process's first decision loads the kernels
        )
        table[_PUBLISHED_COLUMNS] = [PUBLISHED[name] for name in table.index]
        return table

    def to_dict(self) -> Json:
        """What `stochroute paper --json` prints."""
        return {
            "rounds": self.trips["round"].nunique(),
            "trajectories": self.trips["trajectory"].nunique(),
            "k": self.k,
            "m": self.m,
            "seed": self.seed,
            "methods": self.methods.to_dict("index"),
            "methods_as_printed": self.methods_as_printed.to_dict("index"),
            "comparisons": self.comparisons.to_dict("records"),
            "sweep": self.sweep.to_dict("records"),
        }

    def save(self, path: PathLike) -> None:
        """Write the trips as `.csv`, the tables as `.json`, or the figures."""
        ending = output_format(path, FORMATS)
        if ending == ".csv":
            write_text(path, self.trips.to_csv(index=False, lineterminator="\n"))
        elif ending == ".json":
            write_text(path, json.dumps(self.to_dict(), indent=2))
        else:
            self.plot(path)
