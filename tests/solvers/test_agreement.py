"""Every solver, with every covariance and operator, against the textbook formula."""

import numpy as np
import pytest

import cases
import dense
import hyvar as hv
from cases import NODES, SOLVERS
from dense import close


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("operator", cases.OPERATORS)
@pytest.mark.parametrize("name", cases.COVARIANCES)
def test_series_with_gaps(rng, name, operator, solver):
    (B, matrix), (operator, H) = cases.covariance(name), cases.OPERATORS[operator]
    background, values = rng.normal(size=(5, NODES)), rng.normal(size=(5, len(H)))
    values[1, [2, 5]] = values[2, 4:] = values[3] = np.nan
    sigma = rng.uniform(0.2, 0.6, len(H))
    result = hv.var3d(background, hv.Observations(values, sigma, operator), B, alpha=0.7, solver=solver)
    assert result.converged and result.solver in (SOLVERS[1:] if solver == "auto" else [solver])
    close(result.state, background + result.increment)
    std = result.std()
    for k in range(5):
        increment, posterior = dense.analysis(background[k], values[k], matrix / 0.7, H, np.diag(sigma**2))
        close(result.increment[k], increment, 1e-6)
        close(std[k], np.sqrt(posterior.diagonal()), 1e-8)
        used = ~np.isnan(values[k])
        d, S = (
            (values[k] - H @ background[k])[used],
            (H @ matrix @ H.T / 0.7 + np.diag(sigma**2))[np.ix_(used, used)],
        )
        close(result.cost[k], d @ np.linalg.solve(S, d) / 2, 1e-8)


@pytest.mark.parametrize("name", cases.COVARIANCES)
def test_blue_with_gain(rng, name):
    (B, matrix), (operator, H) = cases.covariance(name), cases.OPERATORS["sparse"]
    background, values = rng.normal(size=NODES), rng.normal(size=len(H))
    result = hv.blue(background, hv.Observations(values, 0.5, operator), B)
    gain = matrix @ H.T @ np.linalg.inv(H @ matrix @ H.T + 0.25 * np.eye(len(H)))
    close(result.gain(), gain, 1e-10)
    close(result.increment, gain @ (values - H @ background), 1e-10)
    close(result.variance(), (matrix - gain @ H @ matrix).diagonal(), 1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["localised", "exact"])
@pytest.mark.parametrize("operator", ["identity", "indices", "linear-operator"])
@pytest.mark.parametrize("as_object", [False, True])
def test_correlated_errors(rng, name, operator, solver, as_object):
    (B, matrix), (operator, H) = cases.covariance(name), cases.OPERATORS[operator]
    sites = np.arange(len(H), dtype=float)
    R = 0.09 * dense.soar(dense.distances(sites), 0.7)
    given = hv.DistanceCovariance(sites, 0.3, hv.SOAR(0.7)) if as_object else R
    background, values = rng.normal(size=(2, NODES)), rng.normal(size=(2, len(H)))
    values[1, 3] = np.nan
    result = hv.var3d(background, hv.Observations(values, operator=operator, error_covariance=given), B, solver=solver)
    for k in range(2):
        increment, posterior = dense.analysis(background[k], values[k], matrix, H, R)
        close(result.increment[k], increment, 1e-6)
        close(result.variance(k), posterior.diagonal(), 1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_sigma_for_each_value(rng, solver):
    B, matrix = cases.covariance("localised")
    background, values, sigma = *rng.normal(size=(2, 3, NODES)), rng.uniform(0.1, 1, (3, NODES))
    values[0, 3] = sigma[0, 3] = np.nan
    result = hv.var3d(background, hv.Observations(values, sigma), B, solver=solver)
    for k in range(3):
        close(
            result.increment[k],
            dense.analysis(background[k], values[k], matrix, np.eye(NODES), np.diag(sigma[k] ** 2))[0],
            1e-6,
        )


def smooth_problem(rng, nodes, members=12, modes=(4, 2)):
    points = rng.random((nodes, 3))
    waves = np.sin(rng.normal(size=(40, 3)) * 4 @ points.T) * 0.7 ** np.arange(40)[:, None]
    taper = hv.Localisation(points, hv.GaspariCohn(1.5), hv.InverseQuadratic(0.6), modes=modes)
    anomalies = rng.normal(size=(members, 40)) @ waves
    V = dense.schur_root((anomalies - anomalies.mean(axis=0)) / np.sqrt(members - 1), taper.sqrt.T)
    return anomalies, taper, V, rng.normal(size=40) @ waves


def by_svd(V, observed, d, sigma):
    left, values, right = np.linalg.svd(V[observed], full_matrices=False)
    kept = values > 1e-12 * values[0]
    return V @ (right[kept].T @ (values[kept] / (values[kept] ** 2 + sigma**2) * (d @ left[:, kept])))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1, 0), (10, 1e5), (1e12, 0)])
@pytest.mark.parametrize("sigma", [10, 1e-2, 1e-4, 1e-6, 1e-30])
@pytest.mark.parametrize("count", [30, 400])
def test_any_units_and_any_sigma(rng, solver, unit, offset, sigma, count):
    anomalies, taper, V, truth = smooth_problem(rng, 400)
    B, observed = hv.EnsembleCovariance(offset + unit * anomalies, taper), np.arange(count)
    d = truth[observed] + 0.01 * rng.normal(size=count)
    result = hv.var3d(
        np.full(400, offset), hv.Observations(offset + unit * d, unit * sigma, observed), B, solver=solver
    )
    close(result.increment / unit, by_svd(V, observed, d, sigma), 1e-6)
    assert result.converged and np.isfinite(result.cost)


@pytest.mark.parametrize("solver", ["direct", "cg", "lbfgs"])
def test_least_squares_on_a_field_too_large_for_an_svd(rng, solver):
    anomalies, taper, V, truth = smooth_problem(rng, 45_000)
    values = np.array([truth, truth + 0.01 * rng.normal(size=len(truth))])
    values[1, :5] = np.nan
    result = hv.var3d(
        0 * np.nan_to_num(values),
        hv.Observations(values, 1e-30),
        hv.EnsembleCovariance(anomalies, taper),
        solver=solver,
    )
    close(result.increment[0], by_svd(V, slice(None), truth, 0), 1e-6)
    close(result.increment[1], by_svd(V, slice(5, None), values[1, 5:], 0), 1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["ensemble", "localised", "exact"])
def test_one_perfect_sensor_does_not_silence_the_others(rng, name, solver):
    (B, matrix), sigma = cases.covariance(name), np.r_[1e-30, np.full(19, 0.3)]
    values = rng.normal(size=20)
    result = hv.var3d(np.zeros(NODES), hv.Observations(values, sigma, np.arange(20)), B, solver=solver)
    close(
        result.increment,
        dense.analysis(np.zeros(NODES), values, matrix, np.eye(20, NODES), np.diag(sigma**2))[0],
        1e-6,
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_fields_in_different_units_are_analysed_together(rng, solver):
    (_, matrix), units = cases.covariance("ensemble"), np.where(np.arange(NODES) % 2, 1e-9, 1e5)
    values, B = rng.normal(size=20), hv.EnsembleCovariance(cases.MEMBERS * units, inflation=1.3)
    result = hv.var3d(
        np.zeros(NODES),
        hv.Observations(values * units[:20], 0.1 * units[:20], np.arange(20)),
        B,
        solver=solver,
    )
    close(
        result.increment / units,
        dense.analysis(np.zeros(NODES), values, matrix, np.eye(20, NODES), 0.01 * np.eye(20))[0],
        1e-6,
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("modes", [(4, 2), "exact"])
def test_a_different_network_at_each_step(rng, solver, modes):
    points, members = rng.random((1200, 3)), rng.normal(size=(6, 1200))
    B = hv.EnsembleCovariance(
        members, hv.Localisation(points, hv.GaspariCohn(1.5), hv.InverseQuadratic(0.6), modes=modes)
    )
    values = np.where(rng.random((3, 1200)) < 0.02, rng.normal(size=(3, 1200)), np.nan)
    result, matrix = (
        hv.var3d(np.zeros((3, 1200)), hv.Observations(values, 0.3), B, solver=solver),
        B @ np.eye(1200),
    )
    for k in range(3):
        increment, posterior = dense.analysis(np.zeros(1200), values[k], matrix, np.eye(1200), 0.09 * np.eye(1200))
        close(result.increment[k], increment, 1e-6)
        close(result.variance(k), posterior.diagonal(), 1e-8)


@pytest.mark.parametrize("solver", ["cg", "lbfgs", "direct"])
@pytest.mark.parametrize("sigma", [1e-3, 1e-30])
def test_a_control_space_too_large_to_factor(rng, solver, sigma):
    anomalies, taper, V, truth = smooth_problem(rng, 500, members=100, modes=(15, 3))
    observed = np.arange(0, 500, 4)
    result = hv.var3d(
        np.zeros(500),
        hv.Observations(truth[observed], sigma, observed),
        hv.EnsembleCovariance(anomalies, taper),
        solver=solver,
    )
    close(result.increment, by_svd(V, observed, truth[observed], sigma), 1e-6)


def test_many_observations_without_a_root(rng):
    points = rng.random((4100, 2))
    B, values = hv.DistanceCovariance(points, 1.0, hv.GaspariCohn(0.08)), rng.normal(size=4100)
    iterated, factored = (hv.var3d(np.zeros(4100), hv.Observations(values, 0.7), B, solver=s) for s in ("cg", "dual"))
    close(iterated.increment, factored.increment, 1e-6)
    close(B @ (values - factored.increment) / 0.49, factored.increment, 1e-9)
    opaque = hv.var3d(np.zeros(4100), hv.Observations(values, 0.7), 1.0 * B, solver="cg")
    close(opaque.increment, factored.increment, 1e-6)
    assert factored.std_is_exact and iterated.std_is_exact and not opaque.std_is_exact
