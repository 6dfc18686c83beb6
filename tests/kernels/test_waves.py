"""The sums of waves behind a distance covariance's draws, and diffusion's solve, against explicit formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import lapack

import hyvar as hv
from hyvar import kernels

pytestmark = pytest.mark.usefixtures("build")


@pytest.mark.parametrize(("nodes", "rows", "count", "dtype"), [(1, 1, 1, np.float64), (1001, 11, 150, np.float32)])
def test_waves(nodes, rows, count, dtype, rng):
    positions, features = rng.normal(size=(4, nodes)), rng.normal(size=(rows, nodes)).astype(dtype).astype(np.float64)
    turns, amplitudes = rng.normal(size=(3, count, 5)), rng.normal(size=(3, count, rows))
    order, result = rng.permutation(nodes), np.empty((3, nodes))
    places = kernels.pack(positions, kernels.allocate(4, nodes), order=order)
    cloud = kernels.Cloud(
        places, kernels.pack(features, kernels.allocate(rows, nodes, dtype), order=order), nodes, order
    )
    kernels.waves(cloud, turns, amplitudes, result)
    cosines = np.cos(2 * np.pi * turns @ np.vstack([positions, np.ones(nodes)]))
    assert_allclose(result, (cosines * (amplitudes @ features)).sum(axis=1), rtol=0, atol=1e-11)


def test_a_draw_is_the_sum_of_the_waves_that_its_seed_gives(rng):
    points, sigma, tapers = rng.random((300, 3)), rng.random(300), (hv.GaspariCohn(0.4), hv.SOAR(0.3))
    draws = hv.DistanceCovariance(points, sigma, tapers[0], vertical=tapers[1]).sample(3, seed=7)
    stream = np.random.default_rng(7)
    for draw in draws:
        across, up = (taper._frequencies(256, stream) for taper in tapers)
        phases = points[:, :2] @ across[:, :2].T + points[:, 2:] * up[:, 0] + stream.uniform(0, 2 * np.pi, 256)
        assert_allclose(draw, sigma * (np.cos(phases) @ stream.standard_normal(256)) / 128**0.5, rtol=0, atol=1e-12)


def test_a_node_s_draws_do_not_depend_on_the_other_nodes_or_the_threads(rng):
    points = rng.random((500, 2))
    whole = hv.DistanceCovariance(points, 1.0, hv.GaspariCohn(0.3)).sample(2, seed=0)
    previous = hv.set_threads(3)
    try:
        assert_array_equal(hv.DistanceCovariance(points, 1.0, hv.GaspariCohn(0.3)).sample(2, seed=0), whole)
    finally:
        hv.set_threads(previous)
    share = hv.DistanceCovariance(points[333:], 1.0, hv.GaspariCohn(0.3)).sample(2, seed=0)
    assert_allclose(share, whole[:, 333:], rtol=0, atol=1e-12)


def test_waves_far_shorter_than_the_coordinates_resolve_stay_bounded():
    draws = hv.DistanceCovariance(1e20 * np.arange(1.0, 100), 1.0, hv.SOAR(1.0)).sample(2, seed=0)
    assert np.abs(draws).max() < 30


@pytest.mark.parametrize(("rows", "lines", "length"), [(1, 1, 2), (2, 3, 1), (3, 5, 7), (9, 101, 30)])
def test_tridiagonal(rows, lines, length, rng):
    diagonal, below = 2 + rng.random((lines, length)), -rng.random((lines, length))
    below[:, -1] = 0
    x = rng.normal(size=(rows, lines, length))
    matrices = [np.diag(d) + np.diag(e[:-1], 1) + np.diag(e[:-1], -1) for d, e in zip(diagonal, below, strict=True)]
    expected = np.linalg.solve(matrices, x.transpose(1, 2, 0)).transpose(2, 0, 1)
    kernels.tridiagonal(x, *lapack.dpttrf(diagonal.ravel(), below.ravel()[:-1])[:2])
    assert_allclose(x, expected, rtol=0, atol=1e-13)
