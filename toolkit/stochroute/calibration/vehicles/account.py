"""What a model from vehicles says of its own fit, and the baseline that it must beat."""

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.calibration.vehicles.assemble import Persistence
from stochroute.calibration.vehicles.drivers import LEVELS
from stochroute.calibration.vehicles.evidence import Evidence
from stochroute.clock import DAY_S, FIRST_WEEKDAY
from stochroute.io.tables.times import to_datetimes
from stochroute.observations.vehicles.spans import Spans
from stochroute.text import Json
from stochroute.traffic.fitted import Tables
from stochroute.traffic.model import Model

_PRIOR_TRIPS = 10

_MOST_SHOWN = 5000
_FEW_TRIPS = 200


def hour_of(depart_s: Floats) -> Ints:
    """0 to 23 on working days, and 24 to 47 at weekends."""
    day, time_s = np.divmod(depart_s, DAY_S)
    return (time_s // 3600 + 24 * ((day + FIRST_WEEKDAY) % 7 >= 5)).astype(int)


def fit_hourly_factors(free_s: Floats, actual_s: Floats, depart_s: Floats) -> Floats:
    """Each hour's factor of least absolute error, shrunk toward that of all hours."""
    usable = free_s > 0
    ratio, weight, hour = (
        actual_s[usable] / free_s[usable],
        free_s[usable],
        hour_of(depart_s[usable]),
    )

    def median(own: np.ndarray) -> float:
        if not own.any():
            return 1.0
        return np.quantile(ratio[own], 0.5, weights=weight[own], method="inverted_cdf")

    counts, overall = np.bincount(hour, minlength=48), median(hour >= 0)
    medians = np.array([median(hour == one) for one in range(48)])
    return (counts * medians + _PRIOR_TRIPS * overall) / (counts + _PRIOR_TRIPS)


def report_tables(
    model: Model,
    evidence: Evidence,
    routed: Spans | None,
    checked: dict[str, Floats],
) -> Tables:
    """The vehicles on each link, and some held-out trips."""
    size = model.network.n_links
    counts = [np.bincount(s.link, minlength=size) for s in (evidence.pieces, routed) if s]
    passes = np.vstack([np.zeros(size), *counts]).max(axis=0).astype(np.int32)
    tables: Tables = {"passes": {"count": passes}}
    if checked:
        trips = next(iter(checked.values()))
        trips = trips[:, :: 1 + trips.shape[1] // _MOST_SHOWN].astype(np.float32)
        tables["held_out_trips"] = {"actual_s": trips[0], "levels": LEVELS, "quantile_s": trips[1:]}
    return tables


def account_of(
    evidence: Evidence,
    tables: Tables,
    checked: dict[str, Floats],
    persistence: Persistence | None,
    detectors: Model | None,
) -> Json:
    """The data that were used, the error on held-out days, and what the data left open."""
    depart_s, passes = evidence.departures_s, tables["passes"]["count"]
    hours = np.unique(hour_of(depart_s))
    observed = {
        "working_days": hours[hours < 24].tolist(),
        "weekend": (hours[hours >= 24] - 24).tolist(),
    }
    undetermined = ["incident rates"] + ["usual volumes", "diagrams", "volume noise"] * (
        not detectors
    )
    undetermined += ["turning shares"] * (evidence.pieces is None)
    undetermined += ["the size and persistence of deviations"] * (not persistence and not detectors)
    for kind, seen in observed.items():
        if len(seen) < 24:
            undetermined.append(
                f"the usual day in {24 - len(seen)} of 24 hours ({kind.replace('_', ' ')})"
            )
    notes = []
    if undriven := int((passes == 0).sum()):
        notes.append(
            f"{undriven:,} of {len(passes):,} links were not driven. They take after their road "
            "class and their neighbourhood."
        )
    if (count := max((trips.shape[1] for trips in checked.values()), default=0)) < _FEW_TRIPS:
        notes.append(f"Only {count} whole trips could test the ranges, which are largely assumed.")
    first, last = to_datetimes(np.quantile(depart_s, [0, 1])).astype("datetime64[s]").tolist()
    fit: Json = {
        "source": "vehicles",
        "first": str(first),
        "last": str(last),
        "days": len(np.unique(depart_s // DAY_S)),
        **evidence.account,
        "links_driven": len(passes) - undriven,
        "held_out": {kind: _errors(trips) for kind, trips in checked.items()},
        "hours_observed": observed,
        "undetermined": undetermined,
        "notes": notes,
    }
    if persistence is not None:
        fit["deviations"] = {
            "spread": round(persistence.spread, 3),
            "lifetimes_s": persistence.lifetime_s.tolist(),
            "variances": persistence.variance.sum(axis=1).round(4).tolist(),
        }
    return fit | ({"detectors": detectors.fit} if detectors else {})


def _errors(trips: Floats) -> Json:
    actual_s, (low_s, median_s, high_s) = trips[0], trips[1:][np.isin(LEVELS, (0.1, 0.5, 0.9))]
    return {
        "trips": len(actual_s),
        "mae_s": round(float(np.abs(median_s - actual_s).mean()), 1),
        "coverage_80": round(float(((low_s <= actual_s) & (actual_s <= high_s)).mean()), 3),
    }
