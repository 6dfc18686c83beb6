"""Sensors down to 1e-12 of the spread keep their weights beside ordinary ones, against a solve with 100 digits."""

import decimal
from functools import cache

import numpy as np
import pytest

import dense
import hyvar as hv
from dense import close
from hyvar import kernels
from hyvar.solvers import _direct, _factors, _iterative
from hyvar.tuning import cross_validate

SIZE, SOLVERS = 14, ["direct", "dual", "cg", "lbfgs"]
_rng = np.random.default_rng(2)
POINTS, UNIT, ZERO = np.sort(_rng.uniform(0, 20, SIZE)), np.eye(SIZE), np.zeros(SIZE)
MEMBERS = _rng.integers(-9, 9, (8, SIZE)) / 4
MEMBERS -= MEMBERS.mean(axis=0)
SOAR = dense.soar(dense.distances(POINTS), 1.0)
# Each is a covariance, an exact multiple of its matrix, and that multiple.
COVARIANCES = {
    "ensemble": (hv.EnsembleCovariance(MEMBERS), MEMBERS.T @ MEMBERS, 7),
    "distance": (hv.DistanceCovariance(POINTS, 1.0, hv.SOAR(1.0)), SOAR, 1),
    "dense": (hv.DenseCovariance(SOAR), SOAR, 1),
}
NETWORKS = {
    "apart": (UNIT[[0, 2, 5, 7, 9, 12]], [1e-12, 0.5, 1e-8, 1e-4, 0.3, 1e-12]),
    "together": (UNIT[[1, 1, 1, 4, 4, 8, 8, 11]], [1e-12, 3e-12, 0.5, 1e-9, 1e-7, 0.4, 1e-5, 0.3]),
    "between": (np.vstack([UNIT[[2, 3, 6, 10]], (UNIT[2] + 3 * UNIT[3]) / 4]), [1e-11, 2e-12, 0.5, 0.2, 1e-12]),
    "more than members": (UNIT[:12], np.logspace(-12, -1, 12)),
    "perfect": (UNIT[[0, 0, 3, 3, 7, 9]], [1e-30, 2e-30, 1e-12, 1e-11, 0.5, 0.5]),
}
VALUES = _rng.normal(size=12)


def exact(name, H, values, errors):
    """The textbook increment, standard deviation and cost, from sigma or from R."""
    digits, used = np.vectorize(decimal.Decimal, otypes=[object]), ~np.isnan(values)
    with decimal.localcontext(decimal.Context(prec=100)):
        B, errors = digits(COVARIANCES[name][1]) / COVARIANCES[name][2], digits(errors)
        R, H = (np.diag(errors**2) if errors.ndim == 1 else errors)[np.ix_(used, used)], digits(H[used])
        rows = np.column_stack([H @ B @ H.T + R, H @ B, digits(values[used])])
        for k in range(len(H)):  # Cholesky's method
            rows[k] /= rows[k, k].sqrt()
            rows[k + 1 :] -= np.outer(rows[k, k + 1 : len(H)], rows[k])
        W, z = rows[:, len(H) : -1], rows[:, -1]
        return (z @ W).astype(float), (B.diagonal() - (W * W).sum(axis=0)).astype(float) ** 0.5, float(z @ z / 2)


@cache
def problem(name, network):
    """Two steps of readings, of which the second lacks two, and the exact results."""
    H, sigma = NETWORKS[network]
    values = np.tile(VALUES[: len(H)], (2, 1))
    values[1, [1, -1]] = np.nan
    return H, values, np.array(sigma), *map(np.array, zip(*(exact(name, H, y, sigma) for y in values), strict=True))


def check_var3d(name, network, solver):
    H, values, sigma, increment, std, cost = problem(name, network)
    result = hv.var3d([ZERO, ZERO], hv.Observations(values, sigma, H), COVARIANCES[name][0], solver=solver)
    assert result.converged
    close(result.increment, increment, 1e-7)
    assert np.abs(result.std() - std).max() < 2e-7
    np.testing.assert_allclose(result.cost, cost, rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("network", NETWORKS)
def test_every_solver(network, solver):
    for name in ["ensemble"] if solver == "lbfgs" else COVARIANCES:  # it is slow to find that it needs help
        check_var3d(name, network, solver)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["ensemble", "distance"])
def test_the_ways_that_large_problems_take(name, solver, monkeypatch):
    monkeypatch.setattr(_iterative, "LARGEST_FACTOR", 1)
    for module in _direct, _factors:
        monkeypatch.setattr(module, "dense_is_cheap", lambda *shape: False)
    check_var3d(name, "together", solver)


def test_an_iteration_with_no_room_for_the_precise_sensors_does_not_claim_to_converge(monkeypatch):
    monkeypatch.setattr(_iterative, "LARGEST_FACTOR", 1)
    monkeypatch.setattr(_iterative, "fits", lambda size: False)
    H, values, sigma, *_ = problem("dense", "together")
    with pytest.warns(hv.ConvergenceWarning):
        hv.var3d(ZERO, hv.Observations(values[0], sigma, H), SOAR, solver="cg", max_iterations=200)


@pytest.mark.parametrize("network", NETWORKS)
def test_every_filter_and_window_method(network):
    H, values, sigma, increment, std, _ = problem("ensemble", network)
    readings, B = hv.Observations(values[0], sigma, H), COVARIANCES["ensemble"][0]
    close(hv.enkf(MEMBERS, readings, seed=0).state, increment[0], 1e-7)
    close(hv.kalman_filter(ZERO, {0: readings}, B, UNIT).state[0], increment[0], 1e-7)
    for method in hv.var4d, hv.envar4d, hv.fgat:
        close(method(ZERO, {1: readings}, B, UNIT).state, increment[0], 1e-7)
    result = hv.letkf(MEMBERS, readings)
    close(result.state, increment[0], 1e-10)
    assert np.abs(result.std() - std[0]).max() < 1e-13


@pytest.mark.parametrize("backend", kernels.AVAILABLE)
@pytest.mark.parametrize("network", ["together", "more than members", "perfect"])
def test_the_localised_letkf_is_each_node_s_own_analysis(network, backend):
    (H, sigma), taper, offset = NETWORKS[network], hv.GaspariCohn(9.0), 1024
    readings = hv.Observations(VALUES[: len(H)] + offset, sigma, H)
    with hv.use_backend(backend):
        result = hv.letkf(MEMBERS + offset, readings, localisation=hv.Localisation(POINTS, taper, modes="exact"))
    for node in range(0, SIZE, 3):
        weights = taper(np.abs(H @ POINTS - POINTS[node]))
        near = weights > 0
        increment, std, _ = exact(
            "ensemble", H[near], VALUES[: len(H)][near], np.array(sigma)[near] / weights[near] ** 0.5
        )
        assert abs(result.increment[node] - increment[node]) < 1e-10
        assert abs(result.std()[node] - std[node]) < 1e-11


@pytest.mark.parametrize("method", [*SOLVERS, "letkf"])
def test_correlated_errors(method):
    H, values, sigma, *_ = problem("ensemble", "apart")
    R = 0.5 ** dense.distances(np.arange(6)) * np.outer(sigma, sigma)
    readings, B = hv.Observations(values[0], operator=H, error_covariance=R), COVARIANCES["ensemble"][0]
    result = hv.letkf(MEMBERS, readings) if method == "letkf" else hv.var3d(ZERO, readings, B, solver=method)
    close(result.state, exact("ensemble", H, values[0], R)[0], 1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["distance", "dense"])
def test_huber_believes_the_surer_of_two_precise_sensors_that_disagree(name, solver):
    """The other pulls a third as hard, whatever its residual, and so cannot move it by as much as its sigma."""
    H, sigma, values = UNIT[[1, 1, 4, 4, 8]], np.array([1e-12, 3e-12, 3e-8, 1e-8, 1.0]), np.array([1, -1, 2, 0.5, 0.3])
    result = hv.var3d(ZERO, hv.Observations(values, sigma, H), COVARIANCES[name][0], huber=1.5, solver=solver)
    close(result.state, exact(name, H, np.where([1, 0, 0, 1, 1], values, np.nan), sigma)[0], 1e-6)
    assert result.converged


@pytest.mark.parametrize("solver", ["direct", "dual", "cg"])
@pytest.mark.parametrize("sigma", [0.3, 1e-3])
def test_huber_converges_on_the_background_between_two_equal_sensors_that_disagree(sigma, solver):
    values = np.column_stack([np.linspace(3, 40, 5), np.full(5, -2.0)])
    result = hv.var3d(np.zeros((5, SIZE)), hv.Observations(values, sigma, [1, 1]), SOAR, huber=1.5, solver=solver)
    assert result.converged and np.abs(result.state).max() < 1e-8


def test_sites_left_out_are_predicted_from_the_right_weights():
    H, values, sigma, *_ = problem("distance", "together")
    score = cross_validate([ZERO, ZERO], hv.Observations(values, sigma, H), SOAR)
    for y, residuals in zip(values, score.residuals, strict=True):
        for sensor in np.flatnonzero(~np.isnan(y)):
            others = exact("distance", H, np.where(H @ H[sensor], np.nan, y), sigma)[0]
            # The closed form's jitter of 1e-10 leaves about six digits.
            assert abs(residuals[sensor] - (y[sensor] - H[sensor] @ others)) < 1e-5
