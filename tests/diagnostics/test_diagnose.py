import dataclasses
import json

import numpy as np
import pytest

import hyvar as hv
import twin_series as twins
from hyvar.diagnostics import diagnose

TWIN, MATRIX = twins.gaussian(nodes=150, steps=200)
OBSERVED = TWIN.observe(40, 0.3, 0)
NODES, SIGMA = OBSERVED.operator, OBSERVED.sigma[0]


def departures(values=OBSERVED.values, sigma=SIGMA, matrix=MATRIX):
    state = hv.var3d(TWIN.background, hv.Observations(values, sigma, NODES), matrix).state
    return values - TWIN.background[:, NODES], values - state[:, NODES]


def test_equals_the_dense_formulas(rng):
    values = np.where(rng.random(OBSERVED.values.shape) < 0.2, np.nan, OBSERVED.values)
    values[:, 7], values[3] = np.nan, np.nan
    sigma = SIGMA * rng.uniform(0.5, 2, 40)
    before, after = departures(values, sigma, MATRIX / 2)
    found = diagnose(before, after, sigma, MATRIX, NODES, alpha=2.0)

    chi_squared = signal = 0.0
    for row in before:
        seen = ~np.isnan(row)
        own = MATRIX[np.ix_(NODES[seen], NODES[seen])] / 2
        inverse = np.linalg.inv(own + np.diag(sigma[seen] ** 2))
        chi_squared, signal = chi_squared + row[seen] @ inverse @ row[seen], signal + np.trace(own @ inverse)
    assert found.chi_squared == pytest.approx(chi_squared / np.isfinite(values).sum())
    assert diagnose(before, after, sigma).chi_squared == pytest.approx(found.chi_squared, rel=1e-5)
    assert found.degrees_of_freedom == pytest.approx(signal / 199)
    assert found.desroziers_sigma == pytest.approx(np.sqrt(np.nanmean(before * after)))
    first = found.sites[0]
    assert first.before_mean == pytest.approx(np.nanmean(before[:, 0]))
    assert first.after_rms == pytest.approx(np.sqrt(np.nanmean(after[:, 0] ** 2)))
    assert first.spread == pytest.approx(np.sqrt(MATRIX[NODES[0], NODES[0]] / 2))
    assert (found.sites[7].readings, found.sites[7].after_rms) == (0, None)
    assert json.loads(json.dumps(dataclasses.asdict(found), allow_nan=False))["steps"] == 199


def test_the_right_errors_draw_no_remark():
    found, rough = diagnose(*departures(), SIGMA, MATRIX, NODES), diagnose(*departures(), SIGMA)
    assert found.remarks == rough.remarks == ()
    assert found.chi_squared == pytest.approx(1, abs=0.05)
    assert found.desroziers_sigma == pytest.approx(SIGMA, rel=0.03)
    assert rough.degrees_of_freedom == pytest.approx(found.degrees_of_freedom, rel=0.05)


@pytest.mark.parametrize(
    ("shift", "sigma", "scale", "words"),
    [
        (0, 0.3, 0.1, "uncertainty is too small"),
        (0, 3, 10, "uncertainty is too large"),
        (0, 4, 1, "Desroziers"),
        (0, 1e-4, 1, "follows every sensor"),
        (0, 1e-5, 1, "taken as exact"),
        (0, 1, 1e-4, "hardly change the background"),
        (0, 1, 1e-4, "far below the observation error"),
        (3, 1, 1, "above the background on average"),
        (10 * (np.arange(40) == 4), 1, 1, "at site S4."),
    ],
)
def test_each_fault_gets_its_sentence(shift, sigma, scale, words):
    sigma, matrix = sigma * SIGMA, scale * MATRIX
    before, after = departures(OBSERVED.values + shift, sigma, matrix)
    found = diagnose(before, after, sigma, matrix, NODES, names=[f"S{i}" for i in range(40)])
    assert any(words in remark for remark in found.remarks)
    assert words in str(found)


def test_a_site_made_worse_is_named(rng):
    before = rng.standard_normal((50, 5))
    after = before * [0.8, 0.8, 1.5, 0.8, 0.8]
    assert any("than the background was at site 2" in remark for remark in diagnose(before, after, 0.5).remarks)


def test_a_full_field_needs_no_matrix(rng):
    spread = rng.uniform(1, 2, 5000)
    before = np.hypot(spread, 1) * rng.standard_normal((4, 5000))
    found = diagnose(before, before / (1 + spread**2), 1.0, hv.DiagonalCovariance(spread))
    assert found.background_spread == pytest.approx(np.sqrt(np.mean(spread**2)))
    assert found.degrees_of_freedom == pytest.approx(np.sum(spread**2 / (1 + spread**2)), rel=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 2.0], [1.0], 1.0), "must both have shape"),
        (([np.nan], [1.0], 1.0), "no readings"),
        (([np.inf], [1.0], 1.0), "infinity"),
        (([1.0], [1.0], 0.0), "sigma must be positive"),
        (([1.0], [1.0], None), "sigma is needed"),
        (([1.0], [1.0], 1.0, np.eye(3)), "operator gives 3"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        diagnose(*arguments)
