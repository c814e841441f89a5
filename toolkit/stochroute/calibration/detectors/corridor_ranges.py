"""The ranges of a corridor's stations and trips.

One road has too few jams to fit a factor for each state and horizon, so its ranges adapt as
readings arrive. These figures were chosen on weeks left out of two freeways' training days.
"""

from dataclasses import replace

import numpy as np

from stochroute.estimation.detectors import ranges
from stochroute.traffic.model import Model

# The first forecasts of a new jam have no outcomes to learn from, and are the ones that miss.
_JAM_FACTOR = 1.2
_JAM_HORIZON_S = 1800.0  # from which that holds in full
# The shares that fit whole days' deviations are too high for the errors of a forecast: readings
# show what links have in common, and the coupling passes part of each shock on.
_SHOCK_SHARING, _OBSERVED_SHARING = 0.5, 0.0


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
