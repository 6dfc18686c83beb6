import os
import subprocess
import sys
from pathlib import Path

import pytest


def on_ranks(count, *arguments):
    command = [Path(sys.executable).with_name("mpiexec"), "-n", str(count), sys.executable, *arguments]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # Without the throttle, MPICH's waiting ranks spin on the cores that the others need.
    environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
    return subprocess.run(command, capture_output=True, text=True, timeout=280, env=environment)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_equal_to_serial(ranks):
    done = on_ranks(ranks, Path(__file__).with_name("on_ranks.py"))
    assert done.returncode == 0 and "checks passed" in done.stdout, done.stderr


def test_an_error_between_collective_calls_ends_every_rank():
    code = """
import numpy as np, hyvar as hv
from mpi4py.MPI import COMM_WORLD as comm
B = hv.EnsembleCovariance(hv.sample_ensemble(np.eye(4), 2, comm=comm))
observations = hv.Observations(np.ones(4), sigma=1.0 - comm.rank)
hv.var3d(np.zeros(4), observations, B, comm=comm)
"""
    done = on_ranks(2, "-c", code)
    assert done.returncode and "sigma must be positive" in done.stderr
