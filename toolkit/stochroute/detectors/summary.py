"""An account of what `read_detectors` made of its files."""

from typing import Any

import pandas as pd

from stochroute.detectors.masks import VALUES


def summarise(readings: pd.DataFrame) -> dict[str, Any]:
    """Counts, the period covered and how each file was read, ready for JSON."""
    values = readings[VALUES]
    has_data = values.notna().any(axis=1).groupby(readings.station).any()
    return {
        "stations": len(has_data),
        "rows": len(readings),
        "dropped": sum(readings.attrs["masked"].values()),
        "masked": readings.attrs["masked"],
        "first": str(readings.time.min()),
        "last": str(readings.time.max()),
        "usable": values.count().to_dict(),
        "means": values.mean().to_dict(),
        "stations_without_data": has_data.index[~has_data].tolist(),
        "files": readings.attrs["files"],
    }
