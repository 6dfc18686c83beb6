"""The fit of the error model, below the workflow."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from hyvar.covariance import Power, Predictors
from hyvar.tuning import Setting, SiteSeries, clusters, rival_errors
from hyvar.tuning._blend import Blend
from hyvar.tuning._branch import Branch, _Trial, fit_branch
from hyvar.tuning._error_model import blocks_of


def series(rng, steps=6, sensors=14, sigma=None):
    model = rng.uniform(2, 9, (steps, 3, sensors))
    hills = rng.normal(size=(1, sensors))
    anomalies = (model[:, 0] - model[:, 0].mean(axis=0)) / steps**0.5
    known = Predictors(rng.random((3, sensors)), hills, model.mean(axis=0), anomalies, hills, 1.0 * (hills > 1))
    values = np.where(rng.random((steps, sensors)) < 0.15, np.nan, model[:, 0] + 2 + rng.random((steps, sensors)))
    return SiteSeries(
        values, sigma, known, model, np.arange(sensors), Setting(0.2, 1.0, 4.0, 0.0, ("hills",), True, True)
    )


@pytest.mark.parametrize("sigma", [None, np.full(14, 0.2)])
def test_the_gradient_matches_differences_and_vanishes_at_the_fit(rng, sigma):
    data = series(rng, sigma=sigma)
    branch = Branch.prior(Power(0.5, 5.0, 0.5, 9.0), data)
    trial, values = _Trial(branch, data), branch.values
    gradient, curvature = trial.derivatives(trial(values), values)
    costs = [[trial(values | {name: values[name] * np.exp(h)}).cost for h in (-1e-4, 1e-4)] for name in values]
    assert_allclose(gradient, np.diff(costs)[:, 0] / 2e-4, 1e-4, 1e-5)
    assert np.linalg.eigvalsh(curvature).min() > -1e-9

    fitted = fit_branch(branch, [data]).values
    prior = [np.log(fitted[name] / own.usual) / own.width**2 for name, own in branch.parameters.items()]
    assert np.abs(trial.derivatives(trial(fitted), fitted)[0] + prior).max() < 0.05 * np.abs(gradient).max()


def test_a_large_network_is_fitted_in_compact_blocks(rng):
    data = series(rng, steps=40, sensors=700)
    blocks = blocks_of(data)
    assert sorted(sensor for _, sensors in blocks for sensor in sensors) == list(range(700))
    for steps, sensors in blocks:
        assert len(sensors) <= 256 and 4 <= len(steps) < 40
        assert np.prod(np.ptp(data.predictors.across[:, sensors], axis=1)) < 0.35


def test_a_blend_has_the_moments_of_its_quantiles():
    transforms = [Power(1.0, 2.0), Power(0.5, 5.0, 0.5, 40.0), Power(0.0, 5.0, 0.5, 40.0)]
    blend = Blend(transforms, [0.2, 0.3, 0.5], np.array([[3.0], [2.2], [0.2]]), np.array([[1.0], [0.3], [0.4]]))
    draws = blend.at(ndtri((np.arange(200_000) + 0.5) / 200_000))
    assert np.all(np.diff(draws) > 0)
    assert_allclose(np.ravel(blend.moments()), [draws.mean(), draws.std()], 1e-3)


def test_the_rivals_by_hand():
    values, positions = np.array([[1.0, 2.0, 6.0], [3.0, np.nan, np.nan]]), np.array([[0.0], [1.0], [3.0]])
    found = rival_errors(values, np.zeros((2, 3)), positions, np.arange(3))
    interpolated = [2.4, (1 + 6 / 4) / 1.25, (1 / 9 + 2 / 4) / (1 / 9 + 1 / 4), 2.4]
    assert found["interpolation"] == pytest.approx(np.sqrt(np.mean((np.array([1, 2, 6, 3]) - interpolated) ** 2)))
    each_step, overall = np.array([-3, -1.5, 4.5, -1]), np.array([-3, 2 - 10 / 3, 4, -1])
    assert found["model_without_bias"] == pytest.approx(np.sqrt(min(np.mean(each_step**2), np.mean(overall**2))))
    assert found["model"] == pytest.approx(12.5**0.5)
    assert rival_errors(values, values, positions, np.zeros(3, int))["interpolation"] is None


def test_clusters_are_found_only_where_sites_crowd(rng):
    towns = np.array([[0.0, 0.0], [50, 5], [20, 60], [90, 80]])
    labels = clusters(np.repeat(towns, 6, axis=0) + rng.normal(size=(24, 2)))
    assert np.ptp(labels.reshape(4, 6), axis=1).max() == 0 and len(set(labels)) == 4
    assert [clusters(rng.random((count, size))) for count in (30, 200) for size in (2, 3)] == [None] * 4
    assert clusters(np.arange(20.0)[:, None]) is None
