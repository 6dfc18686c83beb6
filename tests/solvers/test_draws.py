"""Draws from the posterior, against the dense formula e + K (ε - H e) with the same random numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hyvar as hv

NODES, SIGMA, ALPHA = 400, 0.4, 2.0


def covariance(kind, rng):
    points, members = rng.random((NODES, 2)), rng.normal(size=(6, NODES))
    modes = hv.EnsembleCovariance(members, hv.Localisation(points, hv.GaspariCohn(2.0), modes=3))
    distance = hv.DistanceCovariance(points, 1.0, hv.GaspariCohn(0.4))
    return {
        "distance": distance,
        "modes": modes,
        "hybrid with a root": hv.HybridCovariance([(0.3, modes), (0.7, hv.EnsembleCovariance(members[:4]))]),
        "hybrid with none": hv.HybridCovariance([(0.3, modes), (0.7, distance)]),
        "grid": hv.DiffusionCovariance((20, 20), 1.0, length=3),
    }[kind]


@pytest.mark.parametrize("solver", ["dual", "direct"])
@pytest.mark.parametrize("kind", ["distance", "modes", "hybrid with a root", "hybrid with none", "grid"])
def test_each_step_s_draws_are_analyses_of_noise(kind, solver, rng):
    B, sensors, values = covariance(kind, rng), rng.choice(NODES, 30), rng.normal(size=(3, 30))
    values[1, :4] = values[2] = np.nan
    result = hv.var3d(np.zeros((3, NODES)), hv.Observations(values, SIGMA, sensors), B, alpha=ALPHA, solver=solver)
    members, matrix, parent = result.members(5, seed=3), B @ np.eye(NODES) / ALPHA, np.random.default_rng(3)
    for step, present in enumerate(~np.isnan(values)):
        stream, read = np.random.default_rng(int(parent.integers(2**62))), sensors[present]
        errors = B.sample(5, seed=stream) / ALPHA**0.5
        noise = SIGMA * np.random.default_rng([int(stream.integers(2**62)), 0]).standard_normal((5, 30))
        gain = np.linalg.solve(matrix[np.ix_(read, read)] + SIGMA**2 * np.eye(len(read)), matrix[read])
        expected = result.state[step] + errors + (noise[:, present] - errors[:, read]) @ gain
        assert_allclose(members[:, step], expected, atol=1e-9)
    assert_allclose(result.members(5, seed=3, step=0), members[:, 0], atol=1e-12)
