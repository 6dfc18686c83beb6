"""The filters on states so large that they work on a run of nodes at a time: their answers, and their memory."""

import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import hyvar as hv

SIGMA = 0.7


def problem(size, nodes, sensors):
    """Members on points in no order, and readings. With no sensors, every node is observed."""
    rng = np.random.default_rng(0)
    members, points = rng.standard_normal((size, nodes)), rng.random((nodes, 2))
    read = rng.choice(np.arange(10, nodes), sensors, replace=False) if sensors else None
    return members, points, hv.Observations(rng.standard_normal(sensors or nodes), SIGMA, read)


def exact(points, cutoff):
    return hv.Localisation(points, hv.GaspariCohn(cutoff), modes="exact")


def modes(points):
    return hv.Localisation(points, hv.GaspariCohn(2.0), modes=3)


def noisy(observations, size):
    noise = SIGMA * np.random.default_rng(5).standard_normal((size, len(observations.values)))
    return observations.values + noise - noise.mean(axis=0)


FORMS = {
    "plain": lambda members: members,
    "float32": lambda members: members.astype(np.float32),
    "masked": lambda members: np.ma.masked_invalid(members.astype(np.float32)),
    "xarray": lambda members: xr.DataArray(members, dims=("member", "x")),
    "transposed": lambda members: xr.DataArray(members.T.copy(), dims=("x", "member")),
}


@pytest.mark.parametrize(
    ("method", "sensors", "kind", "form"),
    [
        (hv.letkf, 30, None, "xarray"),
        (hv.letkf, 5000, None, "masked"),
        (hv.letkf, 0, None, "plain"),
        (hv.letkf, 30, "exact", "float32"),
        (hv.enkf, 30, None, "masked"),
        (hv.enkf, 0, None, "plain"),
        (hv.enkf, 200, "exact", "transposed"),
        (hv.enkf, 5000, "modes", "float32"),
        (hv.enkf, 30, "hybrid", "xarray"),
    ],
)
def test_the_peak_is_under_one_and_a_half_ensembles(method, sensors, kind, form):
    members, points, observations = problem(20, 100_000, sensors)
    options = {"inflation": 1.1, "bounds": (0.0, None), "background_check": 6.0}
    if kind == "modes":  # The check would compare 1,000 sensors at a time, and their matrices outweigh this ensemble.
        del options["background_check"]
    if kind == "hybrid":
        options["covariance"] = hv.tuning.build_covariance(members, points, cutoff=0.1, hybrid_weight=0.7)
    elif kind is not None:
        options["localisation"] = exact(points, 0.03) if kind == "exact" else modes(points)
    members[:, :10] = np.nan
    given = FORMS[form](members)
    original = np.array(given)
    tracemalloc.start()
    try:
        with hv.use_backend("compiled"):  # the NumPy kernels take tens of megabytes at any size
            result = method(given, observations, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert members.nbytes < peak < 1.5 * members.nbytes
    assert result.clipped > 0
    assert_array_equal(np.asarray(given), original)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["none", "exact", "modes", "hybrid", "blocks"])
def test_enkf_equals_the_dense_formula(kind, dtype):
    members, points, observations = problem(12, 8001, 25)
    given, read = members.astype(dtype), observations.operator
    members = given.astype(np.float64)
    X, distance = members - members.mean(axis=0), cdist(points, points[read])
    cross, options = X.T @ X[:, read] / 11, {}
    if kind == "modes":
        options["localisation"] = taper = modes(points)
        cross *= taper.sqrt @ taper.sqrt[read].T
    elif kind == "exact":
        options["localisation"] = exact(points, 0.3)
        cross *= hv.GaspariCohn(0.3)(distance)
    elif kind == "hybrid":
        parts = hv.EnsembleCovariance(members, exact(points, 0.3)), hv.EnsembleCovariance(members)
        options["covariance"] = hv.HybridCovariance(zip((0.6, 0.4), parts, strict=True))
        cross *= 0.6 * hv.GaspariCohn(0.3)(distance) + 0.4
    elif kind == "blocks":
        blocks = hv.DistanceCovariance(points[:5000], 1.0, hv.SOAR(0.1)), hv.DiagonalCovariance(2.0, 3001)
        options["covariance"], node = hv.BlockCovariance(blocks), np.arange(8001)[:, None]
        cross = np.where(node < 5000, hv.SOAR(0.1)(distance) * (read < 5000), 4.0 * (node == read))
    weights = np.linalg.solve(cross[read] + SIGMA**2 * np.eye(25), (noisy(observations, 12) - members[:, read]).T)
    expected = members + (cross @ weights).T
    expected = np.minimum(1.2 * expected - 0.2 * expected.mean(axis=0), 2.0)
    result = hv.enkf(given, observations, seed=5, inflation=1.2, bounds=(None, 2.0), **options)
    assert_allclose(result.ensemble, expected, atol=1e-10)
    assert_allclose(result.increment, expected.mean(axis=0) - members.mean(axis=0), atol=1e-10)
    assert_allclose(result.std(), expected.std(axis=0, ddof=1), atol=1e-10)
    assert result.clipped == np.count_nonzero(expected == 2.0)


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_enkf_with_every_node_observed_equals_the_dense_formula(solver):
    members, points, observations = problem(8, 12_001, 0)
    observations.values[7] = np.nan
    taper, seen = modes(points), np.arange(12_001) != 7
    V = ((members - members.mean(axis=0)).T[:, :, None] * taper.sqrt[:, None]).reshape(12_001, -1) / 7**0.5
    pull = (noisy(observations, 8) - members)[:, seen] @ V[seen]
    expected = members + np.linalg.solve(SIGMA**2 * np.eye(24) + V[seen].T @ V[seen], pull.T).T @ V.T
    result = hv.enkf(members, observations, localisation=taper, seed=5, solver=solver, tolerance=1e-12)
    assert_allclose(result.ensemble, expected, atol=1e-9)


def transformed(members, values, weights, node):
    """One node's analysis, by Hunt, Kostelich and Szunyogh's recipe."""
    used, degrees = np.flatnonzero((weights > 0) & ~np.isnan(values + members[0])), len(members) - 1
    Y = members[:, used] - members[:, used].mean(axis=0)
    C = Y * weights[used] / SIGMA**2
    eigenvalues, vectors = np.linalg.eigh(degrees * np.eye(len(members)) + C @ Y.T)
    shift = vectors / eigenvalues @ vectors.T @ C @ (values[used] - members[:, used].mean(axis=0))
    root = vectors * np.sqrt(degrees / eigenvalues) @ vectors.T
    return members[:, node].mean() + (members[:, node] - members[:, node].mean()) @ (root + shift[:, None])


@pytest.mark.parametrize(("cutoff", "dtype"), [(None, np.float64), (0.004, np.float32)])
def test_letkf_with_every_node_observed_equals_the_textbook_recipe(cutoff, dtype):
    members, points, observations = problem(10, 60_000, 0)
    members[:, 100:3000], observations.values[::7] = np.nan, np.nan
    given = members.astype(dtype)
    result = hv.letkf(given, observations, localisation=cutoff and exact(points, cutoff))
    assert_array_equal(np.isnan(result.ensemble), np.isnan(members))
    for node in range(3000, 60_000, 2999):
        weights = hv.GaspariCohn(cutoff)(cdist(points[[node]], points)[0]) if cutoff else np.ones(60_000)
        expected = transformed(given.astype(np.float64), observations.values, weights, node)
        assert_allclose(result.ensemble[:, node], expected, atol=1e-10)


def test_draws_come_from_the_members_and_are_refused_once_those_are_changed():
    members, _, observations = problem(10, 8001, 5)
    result = hv.letkf(members, observations)
    expected = result.state + np.random.default_rng(1).standard_normal((4, 10)) @ (result.ensemble - result.state) / 3
    assert_allclose(result.members(4, seed=1), expected, atol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(result)).members(4, seed=1), expected, atol=1e-12)
    result.ensemble[3, 17] += 1e-9
    with pytest.raises(ValueError, match="changed in place"):
        result.members(4)
