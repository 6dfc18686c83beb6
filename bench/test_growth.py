"""Memory, and growth with the number of nodes. Localisation and covariance set-up are included."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from hyvar._checks import fits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def footprint(nodes, steps):
    script = Path(__file__).with_name("footprint.py")
    return json.loads(
        subprocess.run([sys.executable, script, str(nodes), str(steps)], check=True, capture_output=True).stdout
    )


def test_peak_memory(benchmark, report):
    run = benchmark.pedantic(footprint, (100_040, 494), rounds=1)
    report("494 steps: MB above inputs and outputs", "the allowance", (run["peak"] - run["arrays"]) / 1e6, 200, 1)


@pytest.mark.parametrize("steps", [1, 100])
def test_ten_times_the_nodes(benchmark, report, steps):
    small, large = footprint(100_040, steps), benchmark.pedantic(footprint, (1_000_000, steps), rounds=1)
    report(f"1,000,000 nodes, {steps} steps: seconds", "100,040 nodes", large["seconds"], small["seconds"], 1 / 12)
    report(
        f"1,000,000 nodes, {steps} steps: peak MB", "100,040 nodes", large["peak"] / 1e6, small["peak"] / 1e6, 1 / 12
    )


@pytest.mark.skipif(not fits(11e9), reason="needs 11 GB")
def test_ten_million_nodes(benchmark, report):
    run = benchmark.pedantic(footprint, (10_000_000, 1), rounds=1)
    report("10,000,000 nodes, one step: peak MB", "inputs and outputs", run["peak"] / 1e6, run["arrays"] / 1e6)
    report("10,000,000 nodes, one step: seconds", "100,040 nodes", run["seconds"], footprint(100_040, 1)["seconds"])
