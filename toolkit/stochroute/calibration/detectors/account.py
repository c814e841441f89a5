"""What a model from detectors learns of its own fit: its ranges, its errors and its peer's.

One road has too few jams to fit a factor for each state and horizon, so its ranges adapt as
readings arrive. These figures were chosen on weeks left out of two freeways' training days.
"""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from stochroute.calibration.regressions.diagrams import diagram_points
from stochroute.calibration.regressions.usual_day import UsualFit, fit_profile
from stochroute.estimation.detectors import learnt as ranges
from stochroute.observations.detectors.on_links import placed
from stochroute.observations.detectors.segments import ENDS
from stochroute.observations.detectors.stations.placement import Placement
from stochroute.observations.history import History
from stochroute.text import Json
from stochroute.traffic.fitted import BlendFit, SegmentTable, StationTable, Tables
from stochroute.traffic.model import Model

_LAGS_S = (300.0, 600.0, 900.0, 1200.0, 1800.0, 2700.0, 3600.0, 7200.0, 10_800.0)

# The first forecasts of a new jam have no outcomes to learn from, and are the ones that miss.
_JAM_FACTOR = 1.2
_JAM_HORIZON_S = 1800.0  # from which that holds in full
# The shares that fit whole days' deviations are too high for the errors of a forecast: readings
# show what links have in common, and the coupling passes part of each shock on.
_SHOCK_SHARING, _OBSERVED_SHARING = 0.5, 0.0

_DIAGRAM_POINTS = 400  # per link
_MOST_POINTS = 100_000
_MOST_KNOTS = 288


def fit_blend(history: History, usual: UsualFit) -> BlendFit:
    """The least-squares share of a speed's log ratio to the usual one that is left at each lag."""
    ratio = np.log(history.speed_mps / usual.speed_mps)
    seen, ratio = np.isfinite(ratio), np.nan_to_num(ratio)
    lags = np.unique(np.maximum(np.round(np.array(_LAGS_S) / history.interval_s), 1)).astype(int)
    shares = [
        np.sum(ratio[:, :-lag] * ratio[:, lag:])
        / (np.sum(ratio[:, :-lag] ** 2 * seen[:, lag:]) + 1e-6)
        for lag in lags
    ]
    return {"lag_s": lags * history.interval_s, "share": np.clip(shares, 0, 1)}


def with_corridor_ranges(model: Model) -> Model:
    """`model`, which has a learnt estimator, with adaptive ranges and less shared noise."""
    factors = ranges.RangeFactors(
        links=model.tables["range_factors"]["links"],
        horizons_s=np.array([0, _JAM_HORIZON_S]),
        factor=np.array([[1, _JAM_FACTOR], [1, _JAM_FACTOR], [1, 1]]),
        adaptive=True,
    )
    deviations = replace(
        model.deviations, shock_sharing=_SHOCK_SHARING, observed_sharing=_OBSERVED_SHARING
    )
    tables = model.tables | {"range_factors": factors.table}
    return replace(model, deviations=deviations, tables=tables)


def account_of(
    history: History,
    model: Model,
    placement: Placement,
    readings: pd.DataFrame,
    undetermined: list[str],
) -> Json:
    """The data that were used, the parameters that they left open, and what follows from that."""
    assert history.flow_vps is not None
    assert history.weekday is not None
    timed, counted = np.isfinite(history.speed_mps), np.isfinite(history.flow_vps)
    seen, hour = np.asarray((timed | counted).any(axis=2)), (history.middles_s // 3600).astype(int)
    span = max(round(history.interval_s / 3600), 1)
    hours = {
        kind: np.unique(hour[seen[days].any(axis=0), None] - span // 2 + np.arange(span)).tolist()
        for kind, days in (("working_days", history.weekday < 5), ("weekend", history.weekday >= 5))
    }
    undetermined = [*undetermined, "turn delays", "incident rates"]
    notes = []
    if not timed.any():
        undetermined.insert(0, "usual speeds")
        notes.append(
            "The readings hold no speeds. Volumes are fitted, but speeds follow from assumed "
            "diagrams, and a jam cannot be told from an empty road."
        )
    if not counted.any():
        notes.append(
            "The readings hold no counts. Speeds and their deviations are fitted, but volumes, "
            "diagrams and turning shares are assumed."
        )
    if model.network.kind == "scattered":
        notes.append(
            "The stations follow no single road, so this model forecasts but cannot route. For "
            "routes, name a map as the SOURCE, or number one road's stations in a column 'order'."
        )
    if unobserved := model.network.n_links - len(history.links):
        notes.append(
            f"{unobserved:,} of {model.network.n_links:,} links have no readings. They keep "
            "assumed traffic, adjusted toward the observed links of their road class."
        )
    for kind, observed in hours.items():
        if len(observed) < 24:
            where = f"{24 - len(observed)} of 24 hours ({kind.replace('_', ' ')})"
            undetermined.append(f"the usual day in {where}")
    return {
        "source": "detectors",
        "files": [file["file"] for file in readings.attrs.get("files", [])],
        "first": str(readings.time.min()),
        "last": str(readings.time.max()),
        "days": len(history.weekday),
        "interval_s": history.interval_s,
        "readings": int((timed | counted).sum()),
        "masked": readings.attrs.get("masked", {}),
        "stations": placement.to_dict(),
        "links_with_flows": int(counted.any(axis=(0, 1)).sum()),
        "hours_observed": hours,
        "undetermined": undetermined,
        "notes": notes,
    }


def report_tables(
    history: History, model: Model, placement: Placement, segments: pd.DataFrame | None
) -> Tables:
    """The stations, points under each diagram, and the plain mean speed that baselines use."""
    network, links = model.network, history.links
    stations = {k: v for k, v in placed(placement)._asdict().items() if v is not None}
    if network.kind == "corridor":
        start_m = network.node_xy[network.link_from[stations["link"]], 0]
        stations["position_m"] = start_m + stations["offset_m"]
        if np.isfinite(stated_m := placement.table.stated_m.to_numpy(float)).all():
            stations |= {"postmile_m": stated_m, "in_miles": bool(placement.table.in_miles.all())}
    tables = Tables(stations=cast("StationTable", stations))
    if segments is not None:
        numbers = {name: segments[name].to_numpy(float) for name in (*ENDS, "length_m")}
        tables["segments"] = cast("SegmentTable", {"segment": segments.segment.tolist(), **numbers})
    speed = history.speed_mps
    if history.volume is not None:
        density = history.volume / (model.effective_length_m * network.lanes)[links]
        most = min(_DIAGRAM_POINTS * len(links), _MOST_POINTS)
        tables["diagram_points"] = diagram_points(links, density, speed, most)
    usual = model.usual
    around = [usual.over(usual.speed_mps, history.middles_s, d, links) for d in range(7)]
    classes = network.road_class[links]
    mean = fit_profile(
        history, speed, history.speed_weight, np.stack(around), classes, by_weekday=True
    ).mean
    every = -(-len(history.middles_s) // _MOST_KNOTS)
    tables["mean_speed"] = {
        "links": links,
        "knot_s": history.middles_s[::every],
        "speed_mps": mean[:, ::every].astype(np.float32),  # (Monday to Sunday, knots, links)
    }
    return tables
