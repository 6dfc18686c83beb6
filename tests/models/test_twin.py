import numpy as np
import pytest

import hyvar as hv
from hyvar.models import Lorenz96, twin_experiment


def test_the_truth_is_the_model_s_run_and_errors_have_the_stated_sizes():
    model, covariance = Lorenz96(), hv.DiagonalCovariance(0.5, size=40)
    twin = twin_experiment(model, model.initial_state(), 1000, sigma=[0.1, 2.0], operator=[3, 9])
    np.testing.assert_array_equal(twin.truth[1:], model.step(twin.truth[:-1]))
    errors = [readings.values - twin.truth[step, [3, 9]] for step, readings in twin.observations.items()]
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(errors), axis=0)), [0.1, 2], rtol=0.08)
    members = twin.members(covariance, 200)
    np.testing.assert_allclose(members.mean(axis=0), twin.background(covariance))
    assert np.std(members - members.mean(axis=0)) == pytest.approx(0.5, rel=0.05)
    assert twin.error(twin.background(covariance)) == pytest.approx(0.5, rel=0.35)


def test_model_error_drives_the_truth_and_the_seed_repeats_it():
    def truth(seed):
        return twin_experiment(np.eye(50), np.zeros(50), 100, sigma=1.0, model_error=4 * np.eye(50), seed=seed).truth

    assert np.diff(truth(0), axis=0).std() == pytest.approx(2, rel=0.05)
    assert np.array_equal(truth(0), truth(0)) and not np.array_equal(truth(0), truth(1))


@pytest.mark.parametrize(
    ("change", "message"), [({"every": [9]}, "step 9"), ({"every": 0}, "every"), ({"sigma": 0}, "sigma")]
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        twin_experiment(np.eye(2), [0, 0], 5, **{"sigma": 1.0, **change})
