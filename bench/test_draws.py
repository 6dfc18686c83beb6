"""Draws from the posterior, beside the same draws by the NumPy back end, and the filters' peak memory."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hyvar as hv
from draws import CASES

# The other cases spend their time in matrix products or in NumPy's random numbers, whichever back end runs.
REACH = {"distance-200": 10, "distance-2000": 10, "hybrid-200": 10, "series": 10}


@pytest.mark.parametrize("name", CASES)
def test_draws(race, name):
    ours = CASES[name]()

    def twin():
        with hv.use_backend("numpy"):
            return ours()

    np.testing.assert_allclose(ours(), twin(), atol=1e-8)
    race(f"Posterior draws, {name}", ours, {"the NumPy back end": (twin, REACH.get(name))}, rounds=1)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(
    "case",
    [
        "letkf 20 1000000 200 options float32",
        "letkf 20 1000000 20000 exact options nan",
        "letkf 40 500000 0",
        "letkf 40 500000 0 exact",
        "enkf 20 1000000 200 options masked",
        "enkf 20 1000000 2000 exact shuffled",
        "enkf 20 1000000 2000 exact shuffled options",
        "enkf 40 500000 200 hybrid xarray",
        "enkf 40 500000 20000 modes float32",
        "enkf 40 500000 0 modes",
    ],
)
def test_filter_memory(benchmark, report, case):
    command = [sys.executable, Path(__file__).with_name("filter_memory.py"), *case.split()]
    run = benchmark.pedantic(subprocess.run, (command,), {"check": True, "capture_output": True}, rounds=1)
    report(f"{case}: ensembles", "the allowance", json.loads(run.stdout)["ensembles"], 1.5, 1)
