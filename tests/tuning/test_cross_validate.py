import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import hyvar as hv
import twin_series as twins
from hyvar.tuning import cross_validate

TWIN, MATRIX = twins.gaussian(nodes=60, steps=4)


def by_refitting(observations, covariance, sites, **options):
    """One whole analysis for each site left out."""
    residuals = np.empty(observations.values.shape)
    for site in np.unique(sites):
        errors = observations.error_covariance
        rest = hv.Observations(
            np.where(sites == site, np.nan, observations.values),
            observations.sigma if errors is None else None,
            observations.operator,
            error_covariance=errors,
        )
        state = hv.var3d(TWIN.background, rest, covariance, **options).state
        residuals[:, sites == site] = (observations.values - (observations.operator @ state.T).T)[:, sites == site]
    return residuals


def covariances():
    taper = hv.Localisation(TWIN.points, hv.GaspariCohn(1.0), modes=6)
    return {
        "dense": hv.DenseCovariance(MATRIX),
        "modes": hv.EnsembleCovariance(TWIN.background, taper),
        "hybrid": hv.tuning.build_covariance(TWIN.background, TWIN.points, cutoff=0.5),
        "scaled": 0.5 * hv.DenseCovariance(MATRIX),
    }


@pytest.mark.parametrize("kind", ["dense", "modes", "hybrid", "scaled"])
@pytest.mark.parametrize("errors", ["one", "each step", "correlated"])
def test_equals_an_analysis_without_each_site(kind, errors, rng):
    operator = sparse.random(8, 60, density=0.08, random_state=1, format="csr") + sparse.eye(8, 60)
    values = (operator @ TWIN.truth.T).T
    values[1, 2] = values[3, 5:] = np.nan
    stated = {
        "one": {"sigma": 0.3},
        "each step": {"sigma": rng.uniform(0.1, 1, values.shape)},
        "correlated": {"error_covariance": 0.1 * np.eye(8) + 0.05},
    }[errors]
    observations, sites = hv.Observations(values, operator=operator, **stated), np.array([*"aabcdeea"])
    covariance = covariances()[kind]
    found = cross_validate(TWIN.background, observations, covariance, sites=sites, alpha=2.0)
    expected = by_refitting(observations, covariance, sites, alpha=2.0)
    np.testing.assert_allclose(found.residuals, expected, atol=1e-5)
    departures = values - (operator @ TWIN.background.T).T
    assert found.error == pytest.approx(np.sqrt(np.nansum(expected**2) / np.nansum(departures**2)), rel=1e-5)


def test_a_twin_sensor_is_left_out_too():
    nodes = np.arange(10)
    once = cross_validate(TWIN.background, hv.Observations(TWIN.truth[:, nodes], 1e-3, nodes), MATRIX)
    twice = np.r_[nodes, nodes]
    found = cross_validate(TWIN.background, hv.Observations(TWIN.truth[:, twice], 1e-3, twice), MATRIX)
    assert found.error == pytest.approx(once.error, rel=1e-3)

    # A discontinuous mesh has different nodes at one position.
    both, apart = np.r_[np.arange(60), np.arange(60)], np.r_[nodes, nodes + 60]
    observations = hv.Observations(TWIN.truth[:, twice], 1e-3, apart)
    found = cross_validate(TWIN.background[:, both], observations, MATRIX[both][:, both], points=TWIN.points[both])
    assert found.error == pytest.approx(once.error, rel=1e-3)


def test_an_operator_known_by_its_products_gives_the_same(rng):
    matrix = rng.random((5, 60))
    errors = [
        cross_validate(TWIN.background, hv.Observations(TWIN.truth @ matrix.T, 0.1, operator), MATRIX).error
        for operator in (matrix, aslinearoperator(matrix))
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-8)


def test_intervals_cover_with_the_right_covariance():
    twin, matrix = twins.gaussian(steps=200)
    assert 0.94 < cross_validate(twin.background, twin.observe(40, 0.2, 0), matrix).coverage < 0.96


def test_a_large_network_is_sampled(rng):
    found = cross_validate(
        np.zeros((2, 5000)), hv.Observations(rng.random((2, 5000)), 0.1), hv.DiagonalCovariance(1.0, 5000)
    )
    assert found.residuals.shape == (2, len(found.sensors)) == (2, 4000)
    assert found.error == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("observations", "options", "message"),
    [
        (hv.Observations(np.ones((4, 2)), operator=[0, 1]), {}, "no sigma"),
        (hv.Observations(np.ones((3, 2)), 1.0, [0, 1]), {}, "4 steps, but the observations have 3"),
        (hv.Observations(np.full((4, 2), np.nan), 1.0, [0, 1]), {}, "no readings"),
        (hv.Observations(np.ones((4, 2)), 1.0, [0, 1]), {"sites": ["a"]}, "one label for each sensor"),
        (np.ones((4, 60)), {}, "must be hv.Observations"),
    ],
)
def test_bad_input(observations, options, message):
    with pytest.raises(ValueError, match=message):
        cross_validate(TWIN.background, observations, MATRIX, **options)
