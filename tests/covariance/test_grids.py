"""The diffusion and recursive-filter covariances against dense formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

import hyvar as hv

shapes = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple)


def dense(operator):
    return operator @ np.eye(operator.shape[1])


def dense_diffusion(shape, length, order, periodic, mask):
    """The root, from explicit Laplacians, matrix powers and row norms."""
    root = np.diag(1.0 * ~mask.ravel())
    cells = np.arange(mask.size).reshape(shape)
    for axis, wraps in enumerate(periodic):
        step = np.eye(mask.size)
        for here in np.ndindex(*shape):
            i, j = cells[here], np.roll(cells, -1, axis)[here]
            if (wraps or here[axis] + 1 < shape[axis]) and i != j and not (mask.flat[i] or mask.flat[j]):
                step[np.ix_([i, j], [i, j])] += length**2 / (2 * order - 3) * np.array([[1, -1], [-1, 1]])
        factor = np.linalg.matrix_power(np.linalg.inv(step), order // 2)
        root = root @ (factor / np.linalg.norm(factor, axis=1, keepdims=True))
    return root


def check_root_variance_and_inverse(covariance, sigma):
    matrix, root = dense(covariance), dense(covariance.sqrt)
    np.testing.assert_allclose(dense(covariance.sqrt.T), root.T, atol=1e-11)
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-11)
    np.testing.assert_allclose(np.diag(matrix), sigma.ravel() ** 2, atol=1e-11)
    np.testing.assert_allclose(covariance.variance(), sigma.ravel() ** 2)
    np.testing.assert_allclose(root.T @ (covariance.inverse @ root), np.diag(sigma.ravel() > 0), atol=1e-7)


@given(shapes, st.sampled_from([2, 4, 6]), st.floats(0.2, 1.5), st.sampled_from([0, 0.25]), st.integers(0, 99))
def test_diffusion_equals_the_dense_formula(shape, order, length, blocked, seed):
    rng = np.random.default_rng(seed)
    mask, periodic = rng.random(shape) < blocked, tuple(rng.random(len(shape)) < 0.5)
    mask.flat[rng.integers(mask.size)] = False
    sigma = np.ma.array(rng.uniform(0.5, 2, shape), mask=mask)
    covariance = hv.DiffusionCovariance(shape, sigma, length=length, order=order, periodic=periodic, mask=mask)
    expected = sigma.filled(0).reshape(-1, 1) * dense_diffusion(shape, length, order, periodic, mask)
    np.testing.assert_allclose(dense(covariance.sqrt), expected, atol=1e-12)
    check_root_variance_and_inverse(covariance, sigma.filled(0))


@given(shapes, st.floats(0.01, 1.2))
def test_the_filter_has_a_root_an_inverse_and_the_right_variance(shape, length):
    sigma = np.random.default_rng(0).uniform(0.5, 2, shape)
    check_root_variance_and_inverse(hv.RecursiveFilterCovariance(shape, sigma, length=length), sigma)


@pytest.mark.parametrize("shape", [(101,), (101, 61), (101, 9, 8)])
@pytest.mark.parametrize("periodic", [False, True])
def test_diffusion_gives_the_autoregressive_function(shape, periodic):
    impulse = np.zeros(shape)
    impulse[(50, *(length // 2 for length in shape[1:]))] = 1
    covariance = hv.DiffusionCovariance(shape, 1.0, length=5, order=4, periodic=periodic)
    along = (covariance @ impulse.ravel()).reshape(shape)[:, impulse[50] > 0].ravel()
    np.testing.assert_allclose(along[[52, 55, 60]], [0.924853, 0.639282, 0.222004], atol=0.006)


def test_correlation_does_not_cross_a_wall_and_masked_values_do_not_leak():
    wall = np.zeros((12, 15), dtype=bool)
    wall[:, 7] = True
    field = np.where(wall, np.nan, np.arange(15) < 7)
    result = (hv.DiffusionCovariance(wall.shape, 1.0, length=6, mask=wall) @ field.ravel()).reshape(12, 15)
    assert result[:, :7].min() > 1
    assert not result[:, 7:].any()


@pytest.mark.parametrize("length", [0.05, 0.5, 1, 1.3, 2, 5, 40, 3000])
def test_the_filter_is_gaussian_up_to_the_edges(length):
    size = round(6 * length) + 5
    covariance = hv.RecursiveFilterCovariance(size, 1.0, length=length)
    for node in 0, size // 2, size - 1:
        column = covariance @ (1.0 * (np.arange(size) == node))
        gaussian = np.exp(-0.5 * ((np.arange(size) - node) / length) ** 2)
        np.testing.assert_allclose(column, gaussian, atol=0.01 if length >= 5 else 0.025)
        assert column[node] == pytest.approx(1, abs=1e-6)


def test_the_filter_is_a_product_of_stationary_axes():
    matrix = dense(hv.RecursiveFilterCovariance((9, 11), 1.0, length=(30, 8), spacing=(10, 4)))
    rows = [dense(hv.RecursiveFilterCovariance(n, 1.0, length=cells))[0] for n, cells in [(9, 3), (11, 2)]]
    np.testing.assert_allclose(matrix, np.kron(*map(toeplitz, rows)), atol=1e-12)


@pytest.mark.parametrize("kind", [hv.DiffusionCovariance, hv.RecursiveFilterCovariance])
def test_noise_has_the_covariance(kind):
    covariance = kind((4, 5), 2.0, length=2)
    np.testing.assert_allclose(np.cov(covariance.sample(20_000, seed=0).T), dense(covariance), atol=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": (2, 2, 2, 2)}, "one to three"),
        ({"shape": (4, 0)}, "shape"),
        ({"sigma": np.ones((5, 4))}, r"sigma has shape \(5, 4\)"),
        ({"sigma": -1.0}, "sigma"),
        ({"sigma": np.nan}, "sigma"),
        ({"length": (1, 2, 3)}, "length has 3"),
        ({"length": 0}, "length"),
        ({"length": 2e5}, "spacing"),
        ({"order": 3}, "even"),
        ({"periodic": "no"}, "periodic"),
        ({"mask": np.ones((4, 5))}, "bool"),
        ({"mask": np.ones((4, 5), dtype=bool)}, "everywhere"),
    ],
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        hv.DiffusionCovariance(**{"shape": (4, 5), "sigma": 1.0, "length": 2.0, **change})
