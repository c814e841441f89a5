"""What a validation of fleets found."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from stochroute.errors import InputError
from stochroute.experiments.statistics import compare_all, paired_difference
from stochroute.experiments.validation.result import Validation
from stochroute.text import Json


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FleetValidation(Validation):
    """All vehicles' times when a share of them is guided. Get one from `validate(share=...)`.

    `trips` has a row for each of the scenario's vehicles, with `share` and `guided`. `drives` and
    `routes` are empty.
    """

    def __repr__(self) -> str:
        made = self.settings
        return (
            f"<Validation of fleets on {made['scenario']!r}: {self.trips.planner.nunique()} "
            f"planners, {len(made['shares'])} shares, {made['runs']:,} runs>"
        )

    @cached_property
    def fleets(self) -> pd.DataFrame:
        """One row per planner and share. Counts are of vehicles, over all runs."""
        return pd.DataFrame(
            {
                "planner": planner,
                "share": share,
                "all_mean_s": cars.time_s.mean(),
                "guided_mean_s": cars.time_s[cars.guided].mean(),
                "unguided_mean_s": cars.time_s[~cars.guided].mean(),
                "all_p90_s": cars.time_s.quantile(0.9),
                "wait_s": cars.wait_s.mean(),
                "vehicles": len(cars),
                "guided": int(cars.guided.sum()),
                "teleported": int((cars.teleports > 0).sum()),
                "unfinished": int((~cars.arrived).sum()),
            }
            for (share, planner), cars in self.trips.groupby(["share", "planner"], sort=False)
        )

    @cached_property
    def planners(self) -> pd.DataFrame:
        """The rows of `fleets` for the largest share."""
        largest = self.fleets[self.fleets.share == self.fleets.share.max()]
        return largest.set_index("planner")

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        """For each share, paired differences from the peers over all vehicles."""
        by_share = self.trips.groupby("share", sort=False)
        return pd.concat(
            [compare_all(own).assign(share=s) for s, own in by_share], ignore_index=True
        )

    def compare(self, planner: str, baseline: str, share: float | None = None) -> Json:
        """The row of `comparisons` for any two of the planners; by default at the largest share."""
        shares = self.settings["shares"]
        share = max(shares) if share is None else share
        if share not in shares:
            raise InputError(f"No fleet had the share {share!r}. Use one of {shares}.")
        own = self.trips[self.trips.share == share]
        return paired_difference(own, planner, baseline) | {"share": share}

    def to_dict(self) -> Json:
        """The settings and the summaries, as `stochroute validate --share --json` prints them."""
        return {**super().to_dict(), "fleets": self.fleets.to_dict("records")}
