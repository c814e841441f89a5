import pytest

from stochroute.microsim.process import BACKEND_VARIABLE


@pytest.fixture(params=["libsumo", "traci"])
def backend(request, monkeypatch):
    monkeypatch.setenv(BACKEND_VARIABLE, request.param)
    return request.param
