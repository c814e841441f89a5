"""The statistics of every study of planners: summaries, and paired differences with intervals."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from stochroute.arrays import Floats
from stochroute.errors import InputError
from stochroute.text import Json

_BASELINES = (
    *("none", "dua-iterate", "duarouter-turns", "sumo-device", "sumo-device-tuned", "duarouter"),
    *("adaptive-policy", "mean-future", "blend", "usual", "max-speed"),
)
_PAIR = ["scenario", "run", "trip"]


def summarise(trips: pd.DataFrame) -> pd.DataFrame:
    """One row per planner. Every trip counts, an unfinished one at the limit."""
    rows = {name: _summary(own) for name, own in trips.groupby("planner", sort=False)}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("planner")


def _summary(trips: pd.DataFrame) -> dict[str, float]:
    # A forecast is of the drive itself, and says nothing of a teleport.
    fair = trips[trips.arrived & (trips.teleports == 0) & trips.predicted_s.notna()]
    driven_s = fair.time_s - fair.wait_s
    inside = driven_s.between(fair.predicted_p10_s, fair.predicted_p90_s)
    decisions = trips.decisions.sum()
    return {
        "trips": len(trips),
        "mean_s": trips.time_s.mean(),
        "p90_s": trips.time_s.quantile(0.9),
        "arrived": int(trips.arrived.sum()),
        "teleported": int((trips.teleports > 0).sum()),
        "unfinished": int((~trips.arrived).sum()),
        "removed": int(trips.removed.sum()),
        "diverted": int(trips.diverted.sum()),
        "refused_routes": int(trips.refused_routes.sum()),
        "reroutes_per_trip": trips.reroutes.mean(),
        "mean_length_m": trips.length_m.mean(),
        "decision_ms": (
            (trips.decision_ms * trips.decisions).sum() / decisions if decisions else math.nan
        ),
        "prediction_bias_s": (fair.predicted_s - driven_s).mean(),
        "prediction_mae_s": (fair.predicted_s - driven_s).abs().mean(),
        "coverage_80": inside[fair.predicted_p10_s.notna()].mean(),
        **(_lateness(trips) if "allowed_s" in trips else {}),
    }


def _lateness(trips: pd.DataFrame) -> dict[str, float]:
    """`allow_90` is the multiple of the deadlines within which nine trips in ten arrived."""
    used = trips.time_s / trips.allowed_s
    return {"late": int(_is_late(trips).sum()), "allow_90": used.quantile(0.9)}


def _is_late(trips: pd.DataFrame, suffix: str = "") -> Floats:
    overdue = trips[f"time_s{suffix}"] > trips[f"allowed_s{suffix}"]
    return (overdue | ~trips[f"arrived{suffix}"]).to_numpy(float)


def compare_all(trips: pd.DataFrame) -> pd.DataFrame:
    """Each planner against each of the peers and max-speed; without those, the first."""
    names: Sequence[str] = trips.planner.unique().tolist()
    baselines = [name for name in _BASELINES if name in names] or names[:1]
    return pd.DataFrame(
        paired_difference(trips, name, baseline)
        for i, baseline in enumerate(baselines)
        for name in names
        if name not in baselines[: i + 1]
    )


def paired_difference(trips: pd.DataFrame, planner: str, baseline: str) -> Json:
    """The mean of `planner`'s time less `baseline`'s on the same trip, with a 95% interval.

    The trips of one run share its traffic, so the run is the unit of chance: the variance is
    that between runs' sums, with Student's t on the number of runs less one. `trips` may join
    the rows of several scenarios, each of which is then a stratum. With a single run of any
    scenario there is no interval. The per cent figures are of the baseline's mean. Where trips have
    deadlines, the number of late ones is compared in the same way.
    """
    for name in (planner, baseline):
        if not (trips.planner == name).any():
            raise InputError(
                f"{name!r} drove no trip. Use one of: {', '.join(trips.planner.unique())}."
            )
    pairs = trips[trips.planner == planner].merge(
        trips[trips.planner == baseline], on=_PAIR, suffixes=("", "_base"), validate="one_to_one"
    )
    gap_s, base_s = (pairs.time_s - pairs.time_s_base).to_numpy(), pairs.time_s_base.to_numpy()
    mean_s, ratio = gap_s.mean(), gap_s.sum() / base_s.sum()
    margin_s = _margin(pairs, gap_s)
    margin = _margin(pairs, gap_s - ratio * base_s) / base_s.mean()  # the ratio, linearised
    clean = pairs.arrived & pairs.arrived_base & (pairs.teleports + pairs.teleports_base == 0)
    return {
        "planner": planner,
        "baseline": baseline,
        "trips": len(pairs),
        "runs": len(pairs.groupby(_PAIR[:2])),
        "difference_s": mean_s,
        "low_s": mean_s - margin_s,
        "high_s": mean_s + margin_s,
        "difference_percent": 100 * ratio,
        "low_percent": 100 * (ratio - margin),
        "high_percent": 100 * (ratio + margin),
        "faster": int((gap_s < 0).sum()),
        "slower": int((gap_s > 0).sum()),
        "undisturbed_trips": int(clean.sum()),
        "undisturbed_difference_s": gap_s[clean].mean() if clean.any() else math.nan,
        **(_late_difference(pairs) if "allowed_s" in pairs else {}),
    }


def _late_difference(pairs: pd.DataFrame) -> Json:
    more = _is_late(pairs) - _is_late(pairs, "_base")
    total, margin = float(more.sum()), _margin(pairs, more) * len(pairs)
    return {"late_difference": total, "late_low": total - margin, "late_high": total + margin}


def mean_with_interval(by_run: pd.Series) -> tuple[float, float, float]:
    """The mean of one value for each independent run, and the ends of its 95% interval."""
    runs, mean = pd.DataFrame({"scenario": "", "run": range(len(by_run))}), float(by_run.mean())
    margin = _margin(runs, by_run.to_numpy())
    return mean, mean - margin, mean + margin


def _margin(pairs: pd.DataFrame, values: Floats) -> float:
    """Half of the 95% interval of the mean of `values`, clustered by run within scenario."""
    variances, freedoms = [], []
    for _, rows in pairs.assign(value=values).groupby("scenario"):
        sums = (rows.value - rows.value.mean()).groupby(rows.run).sum()
        if len(sums) < 2:
            return math.nan
        variances.append((sums**2).sum() * len(sums) / (len(sums) - 1))
        freedoms.append(len(sums) - 1)
    if not (total := sum(variances)):
        return 0.0
    freedom = total**2 / np.sum(np.square(variances) / freedoms)  # Welch and Satterthwaite
    return float(stdtrit(freedom, 0.975) * math.sqrt(total) / len(values))
