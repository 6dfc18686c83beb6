"""The contract of the error model's terms, its transforms and its smoothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import hyvar as hv
from hyvar.covariance import POWERS, ErrorTerms, Features, Frame, Power, Predictors, SensorPairs, Sizes, Smoother

SIZES = Sizes(2.0, 1.0, 0.5, 0.1, 1.0, 5.0, {"height": 0.5, "covariate hills": 2.0, "the model": 3.0})
MADE = ErrorTerms(SIZES, ["covariate hills"], series=True, members=True, gaps=True, noise=True)
TERMS = {term.name: term for term in MADE.terms}
VALUES = {name: own.usual for name, own in MADE.parameters.items()}


@pytest.fixture(params=hv.kernels.AVAILABLE)
def backend(request):
    with hv.use_backend(request.param):
        yield


@pytest.fixture(scope="module")
def places():
    rng = np.random.default_rng(0)
    across, axes, means = rng.random((3, 45)), rng.normal(size=(2, 45)), rng.uniform(1, 9, (3, 45))
    across[:, 1] = across[:, 0] + 1e-3
    return Predictors(across, axes, means, rng.normal(size=(5, 45)), axes[1:], 1.0 * (rng.random((1, 45)) < 0.5))


@pytest.mark.parametrize("name", TERMS)
def test_a_term_is_the_same_between_sensors_and_on_nodes(places, name, backend):
    term, frame = TERMS[name], Frame.of(Power(0.5, 4.0, 0.4, 8.0), places)
    every = Features(places, frame)
    matrix = term.between(every, SensorPairs(every), VALUES)
    assert matrix.any() and np.linalg.eigvalsh(matrix).min() > -1e-12
    assert_allclose(term.variance(every, VALUES), matrix.diagonal(), 1e-12)
    if term.is_noise:
        assert np.count_nonzero(matrix) == len(matrix)
    else:
        some = Features(places[:9], frame).pairwise([term], VALUES)
        assert_allclose(some.between(every.pairwise([term], VALUES)), matrix[:9], 1e-11, 1e-14)


def test_the_fields_have_the_stated_formulas(places):
    every = Features(places, Frame.of(Power(1.0, 1.0), places))
    distance, gaps = (
        cdist(places.across.T, places.across.T),
        [abs(x[:, None] - x) for x in (*places.axes, places.means[0])],
    )
    spread = (places.anomalies**2).sum(axis=0)
    size = np.sqrt((spread / spread.mean() + 1) / 2)
    along = np.prod([hv.SOAR(length)(gap) for gap, length in zip(gaps, SIZES.axes.values(), strict=True)], axis=0)
    exponential = 0.25 * np.outer(size, size) * np.exp(-distance / 0.1**0.5) * along
    assert_allclose(TERMS["passing exponential"].between(every, SensorPairs(every), VALUES), exponential)
    taper = hv.GaspariCohn(1.0)(distance) * hv.InverseQuadratic(1.0)(gaps[0]) * hv.InverseQuadratic(4.0)(gaps[1])
    ensemble = 0.05 * places.anomalies.T @ places.anomalies / spread.mean() * taper
    assert_allclose(TERMS["passing ensemble"].between(every, SensorPairs(every), VALUES), ensemble)


@pytest.mark.parametrize("series", [True, False])
@pytest.mark.parametrize("members", [True, False])
def test_every_parameter_belongs_to_a_term(series, members):
    made = ErrorTerms(SIZES, [], series=series, members=members, gaps=False, noise=False)
    assert {name for term in made.terms for name in (term.name, *term.shapes)} == set(made.parameters)
    assert any(term.persists for term in made.terms) == series


@pytest.mark.parametrize("power", POWERS.values())
def test_a_transform_has_its_slope_and_its_inverse_everywhere(power):
    transform, values = Power(power, 4.0, 0.4, 8.0), np.array([-30.0, -0.2, 0.0, 0.5, 7.9, 8.0, 1e4])
    assert_allclose(transform.inverse(transform.forward(values)), values, atol=1e-11)
    assert_allclose(
        (transform.forward(values + 1e-6) - transform.forward(values)) / 1e-6, transform.slope(values), 1e-4
    )
    assert_allclose(transform.slope(values[3:5]), ((values[3:5] + 0.4) / 4) ** (power - 1) / 4)
    assert transform.slope(values[-1]) == transform.slope(values[-2])


def test_smoothing_is_near_the_exact_weighted_mean(rng, backend):
    nodes = np.zeros((4, 3000))
    nodes[:2] = rng.random((2, 3000))
    rows = np.array([np.ones(3000), np.sin(5 * nodes[0]) + rng.normal(size=3000)])
    smoother, places = Smoother(nodes, 0.1, 1.0, lambda own: [own]), np.c_[nodes[:, :300], [9, 9, 0, 0]]
    found = smoother.at(places)(smoother.sums(rows))
    weights = hv.GaspariCohn(0.35)(cdist(nodes.T, places.T[:-1]))
    assert_allclose(found[0, :-1], 1)
    assert_allclose(found[1, :-1], rows[1] @ weights / weights.sum(axis=0), atol=0.07)
    assert np.isnan(found[:, -1]).all()
