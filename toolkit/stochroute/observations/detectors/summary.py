"""An account of what `read_detectors` made of its files."""

import pandas as pd

from stochroute.observations.detectors.masks import VALUES
from stochroute.observations.detectors.units import KM_PER_MILE
from stochroute.text import Json


def summarise(readings: pd.DataFrame) -> Json:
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


def tidy_stations(stations: pd.DataFrame) -> pd.DataFrame:
    """The filled columns of `read_stations`, named so that they read back as a stations file."""
    names = ["station", "link_id", "road", "direction", "kind", "position_m", "lanes"]
    tidy = stations[[*names, "lat", "lon", "x", "y", "order"]].rename(columns={"kind": "type"})
    if stations.pems.all():
        tidy["position_m"] = (tidy.position_m / (1000 * KM_PER_MILE)).round(9)
        tidy = tidy.rename(columns={"position_m": "postmile_mi"})
    return tidy.loc[:, (tidy.notna() & (tidy != "")).any()]
