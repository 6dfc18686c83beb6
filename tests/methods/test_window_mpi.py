import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("ranks", [2, 3])
def test_envar4d_and_fgat_equal_the_serial_ones(ranks, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    script, mpiexec = Path(__file__).with_name("window_on_ranks.py"), Path(sys.executable).with_name("mpiexec")
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.stdout.count("agreed") == ranks, done.stderr
