"""A signal's handler is heard inside a kernel, as Ctrl-C's is, and what was interrupted still works."""

import signal
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hyvar as hv
from hyvar import kernels
from hyvar.kernels import _backend

pytestmark = [
    pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers"),
    pytest.mark.skipif(kernels.AVAILABLE == ["numpy"], reason="needs the compiled kernels"),
]


@contextmanager
def interrupted(after):
    """Ctrl-C's handler, set off after so many seconds of the process's own processor time."""
    previous, threads = signal.signal(signal.SIGVTALRM, signal.default_int_handler), hv.set_threads(2)
    try:
        with hv.use_backend("compiled"), pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, after)
            yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
        hv.set_threads(threads)


@pytest.mark.parametrize("first", [0, 19_400])
def test_a_kernel_stops_when_only_one_thread_has_work_left(first, rng):
    """All the work is in one part. At one end or the other, it falls to a thread that cannot ask about signals."""
    counts = np.zeros(20_000, np.int64)
    counts[first : first + 600] = 2000
    starts, readings = np.append(0, np.cumsum(counts)), np.tile(np.arange(2000), 600)
    given = rng.normal(size=(2000, 300)), np.ones(2000), starts, readings, np.ones(len(readings))
    anomalies, result = np.zeros((300, 20_000)), np.full((300, 20_000), np.nan)
    with interrupted(0.15):
        _backend.backend().letkf(anomalies, *given, result, 2)
    assert np.isnan(result[0, first + 599])


def test_the_waves_stop():
    nodes, turns = 200_000, np.zeros((10, 10_000, 5))
    positions, features = (kernels.pack(np.ones((rows, nodes)), kernels.allocate(rows, nodes)) for rows in (4, 1))
    result = np.full((10, nodes), np.nan)
    with interrupted(0.02):
        kernels.waves(kernels.Cloud(positions, features, nodes, None), turns, np.ones((10, 10_000, 1)), result)
    assert np.isnan(result[-1, -1])


def test_the_tiles_stop(rng):
    table, tiles = np.column_stack([rng.random((300, 3)), np.zeros(300), np.ones(300)])[:, None], 20_000
    model = (3,), [(1, [((kernels.AUTO_REGRESSIVE, 0.1, (1.0,)), 0)])]
    near = kernels.Lists.of(np.full(tiles, 300), np.tile(np.arange(300, dtype=np.int32), tiles))
    members, result = kernels.Lists.of(np.ones(tiles, int), np.arange(tiles)), np.full((1, tiles), np.nan)
    places = rng.random((3, tiles)), np.ones((1, tiles))
    with interrupted(0.05):
        _backend.backend().predict(model, table, np.ones(300), near, members, *places, None, result, 2)
    assert np.isnan(result[0, -1])


@pytest.mark.parametrize("solver", ["dual", "cg"])
def test_an_analyser_works_after_an_interruption(solver, rng):
    covariance, sensors = hv.DistanceCovariance(rng.random((20_000, 2)), 1.0, hv.SOAR(0.05)), np.arange(300)
    background, values = np.zeros(20_000), rng.normal(size=300)
    analyser = hv.Analyser(covariance, operator=sensors, sigma=0.5, solver=solver)
    expected = hv.var3d(background, hv.Observations(values, 0.5, sensors), covariance).state
    for after in 0.001, 0.005, 0.02:
        with interrupted(after):
            for _ in range(10_000):
                analyser(background, values)
        assert_allclose(analyser(background, values).state, expected, atol=1e-6)
