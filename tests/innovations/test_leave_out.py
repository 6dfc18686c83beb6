"""The closed forms against really leaving each site out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hyvar.innovations import LeaveOut


@given(
    seed=st.integers(0, 10_000),
    size=st.integers(1, 12),
    missing=st.sampled_from([0.0, 0.2, 0.8]),
    shared=st.booleans(),
    unit=st.sampled_from([1e-9, 1.0, 1e5]),
)
def test_closed_form_equals_solving_without_each_site(seed, size, missing, shared, unit):
    rng = np.random.default_rng(seed)
    scale = unit * 10 ** rng.uniform(-2, 2, size)
    root = rng.standard_normal((size, 2 * size + 3)) * scale[:, None]
    system = root @ root.T
    departures = rng.standard_normal((5, size)) * scale
    departures[rng.random(departures.shape) < missing] = np.nan
    sites = rng.integers(0, size // 2 + 1, size) if shared else np.arange(size)

    fit = LeaveOut(departures, sites)(system)

    residuals, variance = np.full((2, *departures.shape), np.nan)
    chi_squared = log_determinant = 0.0
    for step, row in enumerate(departures):
        seen = ~np.isnan(row)
        chi_squared += row[seen] @ np.linalg.solve(system[np.ix_(seen, seen)], row[seen])
        log_determinant += np.linalg.slogdet(system[np.ix_(seen, seen)])[1]
        for i in np.flatnonzero(seen):
            others = seen & (sites != sites[i])
            gain = np.linalg.solve(system[np.ix_(others, others)], system[others, i])
            residuals[step, i] = row[i] - gain @ row[others]
            variance[step, i] = system[i, i] - gain @ system[others, i]
    np.testing.assert_allclose(fit.residuals / scale, residuals / scale, atol=1e-7)
    np.testing.assert_allclose(fit.variance, variance, rtol=1e-7)
    assert fit.chi_squared == pytest.approx(chi_squared, abs=1e-7)
    assert fit.log_determinant == pytest.approx(log_determinant, abs=1e-6)


def test_coincident_sensors_without_noise_can_be_left_out_together():
    system = np.array([[1.0, 1.0, 0.5], [1.0, 1.0, 0.5], [0.5, 0.5, 1.0]])
    fit = LeaveOut(np.array([[2.0, 2.0, 1.0]]), np.array([0, 0, 1]))(system)
    np.testing.assert_allclose(fit.residuals, [[1.5, 1.5, 0.0]], atol=1e-4)


def test_an_indefinite_system_is_refused():
    with pytest.raises(ValueError, match="not positive semi-definite"):
        LeaveOut(np.ones((1, 2)), np.arange(2))(np.array([[1.0, 2.0], [2.0, 1.0]]))
