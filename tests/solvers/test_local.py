"""The local solver, and the exact solver that it guides, against a dense formula. The data is synthetic."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import hyvar as hv
from hyvar import _checks, kernels
from hyvar.methods import distance_of

SIDE = 50
AXIS = np.arange(SIDE, dtype=float)
GRID = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1).reshape(-1, 2)
NODES = len(GRID)


def soar(length, first, second):
    distance = cdist(first, second) / length
    return (1 + distance) * np.exp(-distance)


def exact(between, cross, prior, noise, rng):
    """Readings drawn from the model, with the analysis and the standard deviation that they give."""
    root = np.linalg.cholesky(between + np.diag(np.broadcast_to(noise, len(between))))
    white, reduced = rng.normal(size=len(root)), scipy.linalg.solve_triangular(root, cross, lower=True)
    return root @ white, white @ reduced, np.sqrt(prior - np.square(reduced).sum(axis=0))


def assert_near(result, mean, std, nodes=slice(None)):
    assert result.solver == "local" and result.converged and not result.std_is_exact
    assert np.abs((result.increment[nodes] - mean) / std).max() < 0.05
    assert np.abs(result.std()[nodes] / std - 1).max() < 0.01


def network(kind, rng):
    spread = rng.uniform(0, SIDE - 1, (900, 2))
    if kind == "tight clusters":
        centres = zip(rng.uniform(8, 42, (5, 2)), np.geomspace(1e-3, 2, 5), strict=True)
        return np.vstack([spread[:200], *(centre + size * rng.normal(size=(140, 2)) for centre, size in centres)])
    if kind == "many at one position":
        return np.vstack([np.repeat(spread[:150], 3, axis=0), np.tile(spread[150], (450, 1))])
    if kind == "an empty region":
        return spread[(spread[:, 0] > 15) & (np.hypot(*(spread - [33, 25]).T) > 10)]
    return spread


@pytest.mark.parametrize(("length", "sigma"), [(3.0, 0.1), (12.0, 0.4)])
@pytest.mark.parametrize("kind", ["scattered", "tight clusters", "many at one position", "an empty region"])
def test_near_the_exact_answer_at_every_node(rng, kind, length, sigma):
    sites = network(kind, rng)
    points = np.vstack([sites, GRID])
    values, mean, std = exact(soar(length, sites, sites), soar(length, sites, points), 1.0, sigma**2, rng)
    readings = hv.Observations(values, sigma, np.arange(len(sites)))
    result = hv.var3d(
        np.zeros(len(points)), readings, hv.DistanceCovariance(points, 1.0, hv.SOAR(length)), solver="local"
    )
    assert_near(result, mean, std)
    # A seam would be a step in the error between two nodes side by side.
    errors = ((result.increment - mean) / std)[len(sites) :].reshape(SIDE, SIDE)
    assert max(np.abs(np.diff(errors, axis=axis)).max() for axis in (0, 1)) < 0.03


@pytest.mark.parametrize(("length", "is_blurred"), [(2.0, False), (14.0, True)])
def test_sensors_between_the_nodes(rng, length, is_blurred):
    H = hv.io.sensor_operator(network("scattered", rng)[:500], axes=[AXIS, AXIS]).matrix
    cross = H @ soar(length, GRID, GRID)
    values, mean, std = exact(H @ cross.T, cross, 1.0, 0.09, rng)
    analyser = hv.Analyser(hv.DistanceCovariance(GRID, 1.0, hv.SOAR(length)), 0.3, H, solver="local")
    assert_near(result := analyser(np.zeros(NODES), values), mean, std)
    assert (result._uncertainty.errors._solver.observed.stand_in.sensors.footprints is None) == is_blurred
    if is_blurred:
        values, mean, std = exact(H @ cross.T, cross, 1.0, 0.02**2, rng)
        assert_near(analyser(np.zeros(NODES), values, sigma=0.02), mean, std)


def hybrids(rng):
    """Covariances on 900 nodes, by name."""
    flat, column = GRID[:900], rng.uniform(0, [12, 12, 3], (900, 3))
    members = rng.normal(size=(6, 8)) @ np.sin(rng.normal(size=(8, 2)) @ flat.T / 6)
    static = hv.DistanceCovariance(flat, 1 + flat[:, 1] / 50, hv.SOAR(4.0))
    localised = hv.EnsembleCovariance(members, hv.Localisation(flat, hv.GaspariCohn(30.0), modes="exact"))
    halves = [hv.DistanceCovariance(flat[:450], unit, hv.SOAR(length)) for unit, length in ((1e-6, 3.0), (1e5, 6.0))]
    globe = hv.sphere_points(np.degrees(np.arcsin(rng.uniform(-1, 1, 900))), rng.uniform(0, 360, 900))
    return {
        "low rank": hv.HybridCovariance([(0.5, static), (2.0, hv.EnsembleCovariance(members))]),
        "localised": hv.HybridCovariance([(0.5, static), (0.2, localised)]),
        "two fields": hv.BlockCovariance(halves),
        "vertical": hv.DistanceCovariance(column, 2.0, hv.SOAR(3.0), vertical=hv.SOAR(0.5)),
        "levels": hv.DistanceCovariance(
            np.indices((10, 10, 9)).reshape(3, -1).T, 1.0, hv.SOAR(20.0), vertical=hv.SOAR(0.5)
        ),
        "a stray node": hv.DistanceCovariance(np.vstack([flat[1:], [-1e10, 3]]), 1.0, hv.SOAR(2.0)),
        "a vast trend": hv.HybridCovariance([(1.0, static), (1e8, hv.EnsembleCovariance(members))]),
        "sphere": hv.DistanceCovariance(globe, 1.0, hv.SOAR(900.0)),
        "own function": hv.DistanceCovariance(flat, 1.0, lambda distance: np.exp(-distance / 5)),
    }


@pytest.mark.parametrize(
    "name",
    [
        "low rank",
        "a vast trend",
        "localised",
        "two fields",
        "vertical",
        "levels",
        "a stray node",
        "sphere",
        "own function",
    ],
)
def test_every_covariance_with_a_value_between_two_positions(rng, name):
    covariance, sensors = hybrids(rng)[name], rng.choice(900, 420)
    B, alpha = covariance @ np.eye(900) / 2, 2.0
    sigma = np.sqrt(B.diagonal()[sensors]) * rng.uniform(0.1, 0.6, 420)
    values, mean, std = exact(B[np.ix_(sensors, sensors)], B[sensors], B.diagonal(), sigma**2, rng)
    result = hv.var3d(np.zeros(900), hv.Observations(values, sigma, sensors), covariance, alpha=alpha, solver="local")
    assert_near(result, mean, std)
    assert_allclose(
        result.cost, values @ np.linalg.solve(B[np.ix_(sensors, sensors)] + np.diag(sigma**2), values) / 2, 2e-3
    )


@pytest.fixture
def problem(rng):
    sensors, covariance = rng.choice(NODES, 600, replace=False), hv.DistanceCovariance(GRID, 1.0, hv.SOAR(5.0))
    return covariance, sensors, covariance.sample(4, seed=0)[:, sensors] + 0.3 * rng.normal(size=(4, 600))


@pytest.mark.parametrize("options", [{}, {"huber": 1.5}, {"background_check": 4.0, "bounds": (-1.0, None)}])
@pytest.mark.filterwarnings("ignore:.*read a masked node")
def test_a_series_with_gaps_a_mask_and_gross_errors(problem, options):
    (covariance, sensors, values), background = problem, np.ones((4, 1)) * np.where(GRID[:, 0] < 3, np.nan, 0.0)
    values[1, ::3] = values[2] = values[3, 5:] = np.nan
    values[0, np.flatnonzero(GRID[sensors, 0] > 10)[:4]] += 6
    readings = hv.Observations(values, 0.3, sensors)
    ours, theirs = (hv.var3d(background, readings, covariance, solver=name, **options) for name in ("local", "dual"))
    assert ours.converged and np.nanmax(np.abs(ours.state - theirs.state) / theirs.std()) < 0.05
    assert_allclose(ours.std(), theirs.std(), 0.01)
    assert_array_equal(ours.rejected, theirs.rejected)


def test_draws_the_gain_single_precision_and_pickling(problem):
    covariance, sensors, values = problem
    readings, zeros = hv.Observations(values[0, :200], 0.3, sensors[:200]), np.zeros(NODES)
    ours, theirs = (hv.var3d(zeros, readings, covariance, solver=name) for name in ("local", "dual"))
    assert np.abs((ours.members(3, seed=1) - theirs.members(3, seed=1)) / theirs.std()).max() < 0.1
    assert_allclose(ours.gain(), theirs.gain(), atol=0.005)
    single = hv.var3d(zeros, readings, covariance, solver="local", dtype=np.float32)
    assert single.state.dtype == single.std().dtype == np.float32
    assert_allclose(single.state, ours.state, atol=1e-6)
    analyser = hv.Analyser(covariance, 0.3, sensors[:200], solver="local")
    assert_array_equal(analyser(zeros, values[0, :200]).state, ours.state)
    assert_array_equal(pickle.loads(pickle.dumps(analyser))(zeros, values[0, :200]).state, ours.state)
    assert_array_equal(pickle.loads(pickle.dumps(ours)).std(), ours.std())


def analysed(problem, count=600, unit=1.0, length=1.0):
    _, sensors, values = problem
    covariance = hv.DistanceCovariance(GRID * length, unit, hv.SOAR(5.0 * length))
    readings = hv.Observations(unit * values[:, :count], 0.3 * unit, sensors[:count])
    result = hv.var3d(np.zeros((4, NODES)), readings, covariance, solver="local")
    return np.array([result.state, result.std()]) / unit


def test_the_same_on_any_threads_back_end_and_units(problem):
    previous, found = hv.set_threads(None), []
    try:
        for count in 1, 2, 5:
            hv.set_threads(count)
            found.append(analysed(problem))
    finally:
        hv.set_threads(previous)
    assert_array_equal(found[1:], [found[0]] * 2)
    assert_allclose(analysed(problem, unit=1e-30, length=1e7), found[0], atol=1e-4)
    expected = analysed(problem, 250)
    for name in kernels.AVAILABLE[1:]:
        with hv.use_backend(name):
            assert_allclose(analysed(problem, 250), expected, atol=2e-5)


def test_the_measured_distance_is_the_true_one(problem, monkeypatch):
    """With far too few neighbours, so that there is a distance to measure."""
    covariance, sensors, values = problem
    readings, zeros = hv.Observations(values[0], 0.3, sensors), np.zeros(NODES)
    theirs = hv.var3d(zeros, readings, covariance, solver="dual")
    assert distance_of(hv.var3d(zeros, readings, covariance, solver="local"), 0)["mean"] < 0.03
    for module in "_local_covariance", "_tiles":
        monkeypatch.setattr(f"hyvar.solvers.{module}.enough", lambda *_: 8)
    ours = hv.var3d(zeros, readings, covariance, solver="local")
    found = distance_of(ours, 0)
    errors = np.abs(ours.state - theirs.state) / theirs.std(), np.abs(ours.std() / theirs.std() - 1)
    for name, own in zip(("mean", "std"), errors, strict=True):
        assert 0.01 < np.quantile(own, 0.9) < found[name] <= 1.01 * own.max()
    assert found["nodes"] > 60


class Square:
    def __call__(self, x):
        return x[:1] ** 2

    def tangent(self, x, dx):
        return 2 * x[:1] * dx[:1]

    def adjoint(self, x, dy):
        return np.pad(2 * x[:1] * dy, (0, len(x) - 1))


def test_what_it_cannot_take_is_refused(problem):
    (covariance, sensors, values), zeros = problem, np.zeros(NODES)
    readings = hv.Observations(values[0], 0.3, sensors)
    apart = scipy.sparse.csr_matrix(([0.5, 0.5], [0, NODES - 1], [0, 2]), (1, NODES))
    slope = scipy.sparse.csr_matrix(([1.0, -1.0], [0, 1], [0, 2]), (1, NODES))
    for message, given, B, options in [
        ("falls off with distance", readings, hv.DiagonalCovariance(1.0, NODES), {}),
        ("falls off with distance", readings, hv.EnsembleCovariance(covariance.sample(3, seed=0)), {}),
        ("a few nodes in each row", hv.Observations([1.0], 0.3, np.ones((1, NODES))), covariance, {}),
        ("spans a wide area", hv.Observations([1.0], 0.3, apart), covariance, {}),
        ("takes a difference", hv.Observations([1.0], 0.3, slope), covariance, {}),
        ("error_covariance", hv.Observations([1.0, 2], operator=[0, 1], error_covariance=np.eye(2)), covariance, {}),
        ("transform", readings, covariance, {"transform": hv.LogTransform(9.0)}),
        ("linear operator", hv.Observations([1.0], 0.3, Square()), covariance, {}),
    ]:
        with pytest.raises(ValueError, match=f"solver='local' .*{message}.*use solver='auto'"):
            hv.var3d(zeros + 1, given, B, solver="local", **options)


def test_too_few_iterations_are_warned_of(problem):
    covariance, sensors, values = problem
    with pytest.warns(hv.ConvergenceWarning):
        hv.var3d(
            np.zeros(NODES), hv.Observations(values[0], 0.3, sensors), covariance, solver="local", max_iterations=1
        )


@pytest.fixture(scope="module")
def crowd():
    """Enough sensors for iterating to be the cheapest exact way, with readings whose weights are known."""
    rng = np.random.default_rng(1)
    points, weights = rng.random((6000, 2)), np.zeros(6000)
    weights[::60] = rng.normal(size=100)
    increment = weights[::60] @ soar(0.03, points[::60], points)
    return (
        hv.DistanceCovariance(points, 1.0, hv.SOAR(0.03)),
        hv.Observations(increment + 0.04 * weights, 0.2),
        increment,
    )


def test_auto_solves_a_large_network_exactly_without_its_matrix(crowd, monkeypatch):
    covariance, readings, increment = crowd
    monkeypatch.delattr("hyvar.covariance.ObservedCovariance.matrix")
    result = hv.var3d(np.zeros(6000), readings, covariance)
    assert result.solver == "cg" and result.converged and result.iterations < 10 and result.std_is_exact
    assert_allclose(result.increment, increment, atol=1e-8)


@pytest.mark.parametrize("solver", ["dual", "direct", "lbfgs", "local"])
def test_a_solve_that_cannot_fit_names_one_that_would(crowd, monkeypatch, solver):
    monkeypatch.setattr(_checks, "available_memory", lambda: 1e6 if solver == "local" else 1e8)
    monkeypatch.setattr(_checks, "_NEGLIGIBLE", 1e6)
    others = "$" if solver == "local" else ", or solver='local'"
    with pytest.raises(MemoryError, match=f"solver='{solver}' with 6,000 .* use solver='cg', [a-z ]*{others}"):
        hv.var3d(np.zeros(6000), crowd[1], crowd[0], solver=solver)
