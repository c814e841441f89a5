import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:The readings hold no counts")

STATIONS = pd.DataFrame(
    {
        "station": list("ABCD"),
        "lat": [48.2, 48.21, 48.201, 48.19],
        "lon": [16.3, 16.31, 16.3, 16.31],
    }
)


@pytest.fixture(scope="module")
def readings():
    """A shows what B did a quarter of an hour before. C is nearer to A, and unrelated."""
    times, random = (
        pd.date_range("2026-03-02", periods=288 * 5, freq="5min"),
        np.random.default_rng(1),
    )
    waves = [np.convolve(random.normal(size=len(times) + 8), np.ones(6), "valid") for _ in "BCD"]
    b, c, d = 80 + 4 * np.array(waves)
    speeds = {"A": b[:-3], "B": b[3:], "C": c[3:], "D": d[3:]}
    wide = pd.DataFrame({"time": times, **speeds})
    return wide.melt("time", var_name="station", value_name="speed_kph")


@pytest.fixture(scope="module")
def model(readings, tmp_path_factory):
    path = tmp_path_factory.mktemp("scattered") / "scattered.model"
    sr.calibrate(readings=readings[readings.time < "2026-03-06"], stations=STATIONS).save(path)
    return sr.load_model(path)


def test_the_station_that_leads_another_is_found_and_used(model, readings):
    assert model.tables["learnt_estimator"]["neighbours"][0, 0, 0] == 1
    table = sr.score(model, readings[readings.time.between("2026-03-06", "2026-03-06 08:00")]).table
    own = table[(table.station == "A") & (table.horizon_s == 900)].dropna()
    # A's own past cannot foresee the three newest of the six terms of its wave.
    assert (own.speed_kph - own.observed_kph).pow(2).mean() ** 0.5 < 4 * 3**0.5


def test_routing_says_what_is_missing(model, readings):
    assert any("cannot route" in note for note in model.fit["notes"])
    with pytest.raises(InputError, match="with a map"):
        sr.plan(model, "48.2,16.3", "48.21,16.31")
    with pytest.raises(InputError, match="with a map"):
        sr.validate(model, replay=readings)
