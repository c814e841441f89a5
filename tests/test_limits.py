"""Requests that are too large are refused before anything is allocated."""

from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import stochroute
from stochroute import InputError, limits
from support.traffic import bare_model, ring, start


@pytest.mark.parametrize("value", [0, 11, -1, 2.0, float("nan"), True, "3", None])
def test_a_count_is_a_whole_number_in_range(value):
    assert limits.check_count(np.int64(10), "k", most=10) == 10
    with pytest.raises(InputError, match="k must be"):
        limits.check_count(value, "k", most=10)


@pytest.mark.parametrize("option", ["samples", "k", "m"])
def test_too_many_samples(option):
    with pytest.raises(InputError, match="from 1 to 100,000"):
        stochroute.plan("grid61", "node:A5", "node:I5", **{option: 10**9})


def test_samples_that_would_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=limits.GIB))
    model = bare_model(ring([100] * 500))
    with pytest.raises(InputError, match=r"100,000 samples would need 0\.9 GiB.*fewer samples"):
        start(model, samples=100_000)
    with pytest.raises(InputError, match="half of this machine's memory"):
        start(model).advance(20_000)


def test_a_trip_of_days_is_refused():
    with pytest.raises(InputError, match="seconds ahead is over the limit"):
        stochroute.plan(ring([1e6] * 3, speed_mps=1), "link:0", "link:1")
