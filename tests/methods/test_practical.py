"""Questions 1 and 2 of Gürol and Flayac's practical, "BE: Data Assimilation"."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hyvar as hv

SIGMA_B, SIGMA_O = 1.5, 0.8
ALPHA = SIGMA_O**2 / SIGMA_B**2


@pytest.mark.parametrize("rho", [0.0, 0.6, -0.3, 1.0])
def test_a_reading_at_montpellier_corrects_toulouse(rho):
    covariance = hv.DenseCovariance(SIGMA_B**2 * np.array([[1, rho], [rho, 1]]))
    result = hv.blue([14.0, 17.0], hv.Observations([19.0], SIGMA_O, operator=[1]), covariance)
    gain = np.array([rho, 1]) / (1 + ALPHA)
    assert_allclose(result.gain()[:, 0], gain, atol=1e-12)
    assert_allclose(result.state, [14, 17] + gain * 2)
    assert_allclose(result.variance(), SIGMA_B**2 * (1 - gain * [rho, 1]))


def two_observations(r10, r20, r12):
    covariance = SIGMA_B**2 * np.array([[1, r10, r20], [r10, 1, r12], [r20, r12, 1]])
    return hv.blue([10.0, 11.0, 12.0], hv.Observations([13.0, 11.5], SIGMA_O, operator=[1, 2]), covariance)


@pytest.mark.parametrize(("r10", "r20", "r12"), [(0.7, 0.4, 0.2), (0.6, 0.6, 0.0), (0.6, 0.6, 1.0)])
def test_two_observations_follow_equations_2_and_3(r10, r20, r12):
    result, determinant = two_observations(r10, r20, r12), (1 + ALPHA) ** 2 - r12**2
    weights = np.array([r10 * (1 + ALPHA) - r12 * r20, r20 * (1 + ALPHA) - r12 * r10]) / determinant
    explained = ((1 + ALPHA) * (r10**2 + r20**2) - 2 * r10 * r20 * r12) / determinant
    assert_allclose(result.gain()[0], weights)
    assert result.state[0] == pytest.approx(10 + weights @ [2, -0.5])
    assert result.variance()[0] == pytest.approx(SIGMA_B**2 * (1 - explained))


def test_isolated_observations_tell_more_than_collocated_ones():
    assert two_observations(0.6, 0.6, 0).variance()[0] < two_observations(0.6, 0.6, 1).variance()[0]
