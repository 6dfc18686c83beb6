"""How long each kernel takes to stop after Ctrl-C, at sizes where it would run for seconds: `python interrupts.py`."""

import os
import signal
import sys
import threading
import time
from functools import partial

import numpy as np

import hyvar as hv
from hyvar import kernels

rng = np.random.default_rng(0)


def factors(nodes, members, modes):
    data = kernels.allocate(members + modes, nodes)
    data[:] = 1
    return kernels.Factors(data, nodes, members)


def product(nodes, steps):
    covariance = hv.DistanceCovariance(rng.random((nodes, 2)), 1.0, hv.SOAR(0.1))
    return partial(covariance.matmat, np.ones((nodes, steps)))


def lopsided(first):
    """Two nodes in every thousand have work, all of them at one end, so the other thread has nothing left to do."""
    counts = np.zeros(200_000, np.int64)
    counts[slice(400) if first else slice(-400, None)] = 10_000
    starts, readings = np.append(0, np.cumsum(counts)), np.tile(np.arange(10_000), 400)
    anomalies, observed = np.zeros((200, len(counts))), rng.standard_normal((10_000, 200))
    return partial(kernels.letkf, anomalies, observed, np.ones(10_000), starts, readings, np.ones(len(readings)))


def precise(members):
    ensemble, taper = rng.standard_normal((members, 20_000)), hv.GaspariCohn(100.0)
    localisation = hv.Localisation(np.arange(20_000.0), taper, modes="exact")
    return partial(hv.letkf, ensemble, hv.Observations(np.zeros(20_000), 1e-6), localisation=localisation)


def repeated(function, *arguments):
    """These kernels make one pass over memory, so no array that fits keeps them busy for long."""
    return lambda: [function(*arguments) is None for _ in range(200)]


CASES = {
    "correlate": lambda: product(1_000_000, 1),
    "correlate, 100 steps": lambda: product(300_000, 100),
    "waves": lambda: partial(hv.DistanceCovariance(rng.random((10**6, 2)), 1.0, hv.SOAR(0.1)).sample, 100),
    "expand": lambda: partial(kernels.expand, factors(100_000, 500, 500), np.ones((9, 250_000))),
    "expand, series": lambda: partial(kernels.expand, factors(100_000, 100, 100), np.ones((500, 10_000))),
    "contract": lambda: partial(kernels.contract, factors(100_000, 200, 200), np.ones((9, 100_000))),
    "contract, series": lambda: partial(kernels.contract, factors(100_000, 100, 100), np.ones((500, 100_000))),
    "misfit": lambda: partial(kernels.misfit, factors(100_000, 700, 700), np.ones(490_000), *np.ones((2, 100_000))),
    "gram": lambda: partial(kernels.gram, factors(100_000, 100, 60), np.ones(100_000)),
    "letkf, work at the start": lambda: lopsided(True),
    "letkf, work at the end": lambda: lopsided(False),
    "letkf, precise readings": lambda: precise(100),
    "pack": lambda: repeated(kernels.pack, np.ones((50, 2 * 10**6)), kernels.allocate(50, 2 * 10**6)),
    "row_sums": lambda: repeated(kernels.row_sums, np.ones((50, 2 * 10**6))),
    "normals": lambda: repeated(kernels.normals, 0, np.arange(5 * 10**7)),
    "sample": lambda: repeated(kernels.sample, np.ones((50, 2 * 10**6)), np.array([0, 25, 50]), np.ones(50)),
    "recursive_filter": lambda: repeated(kernels.recursive_filter, np.ones((1, 5 * 10**7, 1)), np.eye(4)[0], False),
    "tridiagonal": lambda: repeated(kernels.tridiagonal, np.ones((1, 10**7)), np.ones(10**7), np.zeros(10**7 - 1)),
}


def delay(function, after=0.5):
    """The seconds from SIGINT to KeyboardInterrupt, or None if the function ended before the signal."""
    timer = threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT))
    start = time.perf_counter()
    timer.start()
    try:
        function()
        timer.cancel()
    except KeyboardInterrupt:
        return time.perf_counter() - start - after
    return None


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name in sys.argv[1:] or CASES:
        seconds = delay(CASES[name]())
        print(f"{name:28}", "ended before the signal" if seconds is None else f"{seconds:6.2f} s", flush=True)
