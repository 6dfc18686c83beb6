"""One job on synthetic random data, in a process of its own: `python footprint.py NODES STEPS`.

Prints its time, its peak memory above what the imports took, and the size of its inputs and outputs.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import hyvar as hv


def peak():
    """Linux only. getrusage would start from the peak of the process that launched this one."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def job(history, background, values, points):
    taper = hv.Localisation(points, hv.GaspariCohn(1.3), hv.InverseQuadratic(0.4), modes=(3, 3))
    B = hv.EnsembleCovariance(history if len(history) == 40 else hv.sample_ensemble(history, 40), taper)
    return hv.var3d(background, hv.Observations(values, 0.1), B)


def main(nodes, steps):
    rng, before = np.random.default_rng(0), peak()
    history, values, points = rng.random((max(steps, 40), nodes)), rng.random((steps, nodes)), rng.random((nodes, 3))
    times = []
    for _ in range(1 if nodes > 2_000_000 else 3):
        start = time.perf_counter()
        job(history, history[:steps], values, points)
        times.append(time.perf_counter() - start)
    arrays = history.nbytes + points.nbytes + 3 * values.nbytes
    print(json.dumps({"seconds": min(times), "peak": peak() - before, "arrays": arrays}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
