import numpy as np
import pytest

import hyvar as hv
from dense import close

methods = pytest.mark.parametrize("method", ["coherent", "independent", "mean"])


class Lazy:
    def __init__(self, array):
        self.array, self.shape, self.longest = array, array.shape, 0

    def __getitem__(self, steps):
        self.longest = max(self.longest, len(self.array[steps]))
        return self.array[steps]


def test_groups_are_those_of_array_split(rng):
    history = rng.normal(size=(47, 11))
    close(hv.sample_ensemble(history, 9, "mean"), [group.mean(axis=0) for group in np.array_split(history, 9)])


@pytest.mark.parametrize("method", ["coherent", "independent"])
def test_draws_have_the_groups_mean_and_spread(rng, method):
    group = 3 + rng.normal(size=(7, 1)) * [1, 2, -3] + 0.2 * rng.normal(size=(7, 3))
    members = hv.sample_ensemble(np.tile(group, (3000, 1)), 3000, method)
    covariance, spread = np.cov(group.T, ddof=0), group.std(axis=0)
    expected = covariance if method == "coherent" else np.diag(spread**2)
    assert np.abs((members.mean(axis=0) - group.mean(axis=0)) / spread).max() < 4 / np.sqrt(3000)
    assert np.abs((np.cov(members.T) - expected) / np.outer(spread, spread)).max() < 4 * np.sqrt(2 / 3000)


@methods
def test_draws_depend_on_seed_member_and_node_alone(rng, method):
    history, some = 1e5 + rng.normal(size=(90, 3001)), rng.permutation(3001)[:500]
    members = hv.sample_ensemble(history, 4, method, seed=7)
    for backend in hv.kernels.AVAILABLE:
        with hv.use_backend(backend):
            close(hv.sample_ensemble(history[:, some], 4, method, seed=7, ids=some), members[:, some], 1e-15)
    close(hv.sample_ensemble(lazy := Lazy(history), 4, method, seed=7), members, 1e-15)
    assert lazy.longest <= 16
    assert np.array_equal(hv.sample_ensemble(history, 4, method, seed=8), members) == (method == "mean")


@methods
@pytest.mark.parametrize("wrap", [np.asarray, Lazy])
def test_masks_and_constants_survive_and_other_nan_is_refused(rng, method, wrap):
    history = rng.normal(size=(20, 5))
    history[:, 1], history[:, 2] = np.nan, 0.1
    members = hv.sample_ensemble(wrap(history), 3, method)
    assert np.isnan(members[:, 1]).all() and np.all(members[:, 2] == 0.1) and np.isfinite(members[:, 2:]).all()
    for bad in (np.nan, np.inf):
        history[13, 4] = bad
        with pytest.raises(ValueError, match="at step 13, (node|index) 4"):
            hv.sample_ensemble(wrap(history), 3, method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 11}, "11 members.*has 10"),
        ({"size": 1}, "at least 2"),
        ({"method": "random"}, "'coherent', 'independent', 'mean'"),
        ({"seed": -1}, "seed"),
        ({"history": np.ones(10)}, r"\(steps, n\)"),
        ({"method": "independent", "ids": [1, 2]}, "3 integers"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        hv.sample_ensemble(**{"history": np.ones((10, 3)), "size": 2, **options})
