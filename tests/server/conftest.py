import pytest

import stochroute as sr
from support.osm import TOWN
from support.served import SEED


@pytest.fixture(scope="module")
def model():
    return sr.load_model(TOWN)


@pytest.fixture(scope="module")
def server(model):
    with sr.serve(model, port=0, seed=SEED, allow_origin="http://localhost:3000/") as running:
        yield running
