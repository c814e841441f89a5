import json
import os
import subprocess
import sys

import pytest

# In a process of its own, since the suite's has one BLAS thread from the start.
ESTIMATING = """
import json
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from threadpoolctl import ThreadpoolController
from stochroute.estimation import perceptron

weights = perceptron.initial_weights(np.random.default_rng(1), 3, 4, 1)
ensemble = perceptron.Ensemble(centre=np.zeros(3), scale=np.ones(3), **weights)
blas, forward, during = ThreadpoolController().select(user_api="blas"), perceptron.forward, []

def threads():
    return max((library["num_threads"] for library in blas.info()), default=1)

perceptron.forward = lambda *arguments: during.append(threads()) or forward(*arguments)
before = threads()
for _ in range(10):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(ensemble.outputs, np.ones((50, 3000, 3))))
print(json.dumps([before, max(during), threads()]))
"""


def test_estimates_use_one_blas_thread_and_leave_the_users_setting():
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", ESTIMATING], env=env)
    before, during, after = json.loads(printed)
    if before == 1:
        pytest.skip("This BLAS has one thread anyway.")
    assert (during, after) == (1, before)
