"""`Observations` takes a `SensorOperator`, and leaves out the values of the sensors that it dropped."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hyvar as hv
from hyvar.io import sensor_operator

VALUES = np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])


@pytest.fixture
def operator():
    with pytest.warns(hv.HyvarWarning, match="dropped 1 of 3"):
        return sensor_operator([0.5, 7.0, 1.75], axes=[[0.0, 1.0, 2.0]])


@pytest.mark.parametrize("columns", [[0, 1, 2], [0, 2]])
def test_the_values_may_be_those_of_all_sensors_or_of_those_kept(operator, columns):
    given = hv.Observations(VALUES[:, columns], np.array([0.1, 0.2, 0.3])[columns], operator)
    assert_array_equal(given.values, [[1, 3], [4, 6]])
    assert_array_equal(given.sigma, [0.1, 0.3])
    assert_array_equal(given.operator.toarray(), [[0.5, 0.5, 0], [0, 0.25, 0.75]])


def test_correlated_errors_lose_the_dropped_sensor_s_row_and_column(operator):
    given = hv.Observations(VALUES, operator=operator, error_covariance=np.diag([1.0, 2.0, 3.0]) + 0.5)
    assert_array_equal(given.error_covariance, [[1.5, 0.5], [0.5, 3.5]])


def test_any_other_count_is_refused(operator):
    with pytest.raises(ValueError, match="4 values a step, but the operator gives 2"):
        hv.Observations(np.ones(4), 1.0, operator)


def test_the_analysis_is_that_of_its_matrix(operator):
    B, background = hv.DiagonalCovariance(1.0, size=3), np.zeros((2, 3))
    expected = hv.var3d(background, hv.Observations(VALUES[:, [0, 2]], 0.1, operator.matrix), B).state
    assert_array_equal(hv.var3d(background, hv.Observations(VALUES, 0.1, operator), B).state, expected)
    assert_array_equal(hv.Analyser(B, 0.1, operator)(background, VALUES[:, [0, 2]]).state, expected)
