"""The fit of `blend`, a replay's strongest simple peer: deviations that fade into the usual day."""

import numpy as np

from stochroute.calibration.regressions.usual_day import UsualFit
from stochroute.observations.history import History
from stochroute.traffic.fitted import Blend

_LAGS_S = (300.0, 600.0, 900.0, 1200.0, 1800.0, 2700.0, 3600.0, 7200.0, 10_800.0)


def fit_blend(history: History, usual: UsualFit) -> Blend:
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
