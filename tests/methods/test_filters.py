"""The EnKF's and the LETKF's analyses against dense formulas."""

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import hyvar as hv
from hyvar.covariance import _localisation
from windows import MEMBERS, POINTS, SIZE, Squares, matrix, taper

NODES, VALUES = np.array([0, 3, 4, 10]), np.array([1.0, -0.5, 0.3, 2.0])
CORRELATED = 0.3 * scipy.linalg.toeplitz(0.5 ** np.arange(4))


def textbook_letkf(members, predicted, values, sigma, weights):
    """Hunt, Kostelich and Szunyogh's recipe, node by node."""
    size, y = len(members), predicted - predicted.mean(axis=0)
    result = np.empty_like(members)
    for node, x in enumerate((members - members.mean(axis=0)).T):
        c = y * weights[node] / sigma**2
        p = np.linalg.inv((size - 1) * np.eye(size) + c @ y.T)
        shift = p @ c @ (values - predicted.mean(axis=0))
        result[:, node] = members[:, node].mean() + x @ (scipy.linalg.sqrtm((size - 1) * p).real + shift[:, None])
    return result


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize(
    ("horizontal", "vertical"),
    [
        (hv.GaspariCohn(0.4), None),
        (hv.GaspariCohn(0.6), hv.InverseQuadratic(0.3)),
        (hv.SOAR(0.2), hv.GaspariCohn(0.3)),
        (None, hv.InverseQuadratic(0.3)),
    ],
)
def test_letkf_equals_the_textbook_recipe(horizontal, vertical, backend, rng, monkeypatch):
    monkeypatch.setattr(_localisation, "_PAIRS", 200)
    points, members, nodes = rng.random((60, 3)), rng.normal(size=(7, 60)), rng.choice(60, 15)
    values, sigma = np.append(np.nan, rng.normal(size=14)), rng.uniform(0.2, 1, 15)
    weights = np.ones((60, 14))
    for function, axes in (horizontal, [0, 1]), (vertical, [2]):
        weights *= function(cdist(points[:, axes], points[nodes[1:]][:, axes])) if function else 1
    expected = textbook_letkf(members, members[:, nodes[1:]], values[1:], sigma[1:], weights)
    localisation = hv.Localisation(points, horizontal, vertical, modes="exact")
    with hv.use_backend(backend):
        result = hv.letkf(members, hv.Observations(values, sigma, nodes), localisation=localisation, inflation=1.1)
    assert_allclose(result.ensemble, 1.1 * expected - 0.1 * expected.mean(axis=0), atol=1e-9)
    assert_allclose(result.std(), result.ensemble.std(axis=0, ddof=1))


@pytest.mark.parametrize("everywhere", [None, hv.Localisation(POINTS, hv.GaspariCohn(1e9), modes="exact")])
@pytest.mark.parametrize("errors", [{"sigma": 0.4}, {"error_covariance": CORRELATED}, {"sigma": 1e-30}])
def test_unlocalised_letkf_has_the_kalman_mean_and_variance(errors, everywhere):
    observations = hv.Observations(VALUES, operator=NODES, **errors)
    exact = hv.blue(MEMBERS.mean(axis=0), observations, np.cov(MEMBERS.T))
    result = hv.letkf(MEMBERS, observations, localisation=everywhere)
    assert_allclose(result.state, exact.state, atol=1e-6)
    assert_allclose(result.variance(), exact.variance(), atol=1e-6)


def test_letkf_places_a_reading_at_the_centre_of_its_nodes_or_at_its_site():
    between, values = (np.eye(SIZE)[::2] + 3 * np.eye(SIZE)[1::2]) / 4, np.linspace(-1, 1, 6)
    weights = hv.GaspariCohn(8.0)(POINTS[:, None] - POINTS[::2] - 0.75)
    result = hv.letkf(MEMBERS, hv.Observations(values, 0.5, between), localisation=taper())
    assert_allclose(result.ensemble, textbook_letkf(MEMBERS, MEMBERS @ between.T, values, 0.5, weights), atol=1e-9)

    nonlinear, predicted = hv.Observations(values, 0.5, Squares()), np.array([Squares()(x) for x in MEMBERS])
    result = hv.letkf(MEMBERS, nonlinear, localisation=taper(), sites=POINTS[::2] + 0.75)
    assert_allclose(result.ensemble, textbook_letkf(MEMBERS, predicted, values, 0.5, weights), atol=1e-9)
    with pytest.raises(ValueError, match="pass sites="):
        hv.letkf(MEMBERS, nonlinear, localisation=taper())


@pytest.mark.parametrize("errors", [{"sigma": 0.4}, {"error_covariance": CORRELATED}])
def test_a_large_enkf_has_the_kalman_mean_and_variance(errors, rng):
    members = hv.DistanceCovariance(POINTS, 1.0, hv.SOAR(2.0)).sample(1500, seed=rng)
    observations = hv.Observations(VALUES, operator=NODES, **errors)
    exact, result = (
        hv.blue(members.mean(axis=0), observations, np.cov(members.T)),
        hv.enkf(members, observations, seed=0),
    )
    assert_allclose(result.state, exact.state, atol=1e-9)
    assert_allclose(result.std(), exact.std(), rtol=0.08)


def test_enkf_localises_inflates_bounds_and_repeats():
    observations, covariance = hv.Observations(VALUES, 0.4, NODES), hv.EnsembleCovariance(MEMBERS, taper())
    plain = hv.enkf(MEMBERS, observations, localisation=taper(), seed=3)
    inflated = hv.enkf(MEMBERS, observations, covariance=covariance, inflation=1.5, seed=3)
    assert_allclose(plain.state, hv.blue(MEMBERS.mean(axis=0), observations, matrix(covariance)).state)
    assert_allclose(inflated.ensemble - inflated.state, 1.5 * (plain.ensemble - plain.state))
    assert hv.enkf(MEMBERS, observations, inflation=1.5, bounds=(0, None), seed=3).ensemble.min() == 0


@pytest.mark.parametrize("method", [hv.enkf, hv.letkf])
def test_masks_and_labels_are_kept(method):
    members = xr.DataArray(np.where(POINTS == 3, np.nan, MEMBERS), dims=("member", "x"), coords={"member": range(6)})
    with pytest.warns(hv.HyvarWarning, match="masked node"):
        result = method(members, hv.Observations(VALUES, 0.4, NODES), localisation=taper())
    without = method(MEMBERS, hv.Observations(np.where(NODES == 3, np.nan, VALUES), 0.4, NODES), localisation=taper())
    assert (result.ensemble.dims, result.state.dims) == (("member", "x"), ("x",))
    assert_allclose(result.state, np.where(POINTS == 3, np.nan, without.state))


@pytest.mark.parametrize("method", [hv.enkf, hv.letkf])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"members": MEMBERS[:1]}, "at least 2"),
        ({"members": np.where(MEMBERS > 1, np.nan, MEMBERS)}, "NaN at member"),
        ({"localisation": taper()[:5]}, "5 points"),
        ({"localisation": hv.GaspariCohn(3.0)}, "hv.Localisation"),
        ({"inflation": 0}, "inflation"),
    ],
)
def test_bad_input_is_refused(method, change, message):
    with pytest.raises(ValueError, match=message):
        method(**{"members": MEMBERS, "observations": hv.Observations(VALUES, 0.4, NODES), **change})


def test_with_correlated_errors_the_order_of_the_readings_does_not_matter():
    def analyse(order):
        errors = CORRELATED[np.ix_(order, order)]
        readings = hv.Observations(VALUES[order], operator=NODES[order], error_covariance=errors)
        return hv.letkf(MEMBERS, readings, localisation=taper()).ensemble

    assert_allclose(analyse([2, 0, 3, 1]), analyse([0, 1, 2, 3]))
