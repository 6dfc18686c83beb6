"""Two single-threaded ranks against one."""

import json
import os
import subprocess
import sys
from pathlib import Path


def run(ranks):
    command = [
        Path(sys.executable).with_name("mpiexec"),
        "-n",
        str(ranks),
        sys.executable,
        Path(__file__).with_name("ranks.py"),
    ]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.run(command, check=True, capture_output=True, env=environment).stdout.splitlines()[-1])


def test_two_ranks(benchmark, report):
    one, two = run(1), benchmark.pedantic(run, (2,), rounds=1)
    report("494 steps on 2 ranks", "1 rank", two["seconds"], one["seconds"], 1.6)
    report("bytes that a rank sends in one Analyser step", "in all 494, with set-up", two["step"], two["total"])
