"""Each kernel against an explicit formula, with sizes that are no multiple of a block."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy import stats

import dense
import hyvar as hv
from dense import close
from hyvar import kernels
from hyvar.covariance._roots import SchurRoot

pytestmark = pytest.mark.usefixtures("build")

SHAPES = [
    (0, 3, 2),
    (1, 1, 1),
    (31, 2, 1),
    (97, 5, 2),
    (2503, 40, 9),
    (1201, 7, 23),
    (333, 43, 11),
    (9001, 13, 1),
]


def problem(rng, nodes, members, modes, dtype=np.float64):
    x, mode = (rng.normal(size=(k, nodes)).astype(dtype).astype(float) for k in (members, modes))
    data = kernels.allocate(members + modes, nodes, dtype)
    kernels.pack(mode, kernels.pack(x, data), members)
    return kernels.Factors(data, nodes, members), dense.schur_root(x, mode)


@pytest.fixture(params=[np.float64, np.float32])
def dtype(request):
    return request.param


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("steps", [1, 3, 13, 25])
def test_root_and_adjoint(rng, shape, steps, dtype):
    factors, V = problem(rng, *shape, dtype)
    control, (values, background) = rng.normal(size=(steps, V.shape[1])), rng.normal(size=(2, steps, len(V)))
    state = np.empty_like(background)
    close(kernels.expand(factors, control, background, state), control @ V.T)
    close(state, background + control @ V.T)
    close(kernels.contract(factors, values)[0], values @ V)

    precision = rng.uniform(0, 2, len(V))
    values[:, 1::7] = np.nan
    z = np.nan_to_num(values - background) * precision
    pulled, squares = kernels.contract(factors, values, background, precision)
    close(pulled, (z * precision) @ V)
    close(squares, (z**2).sum(axis=1))


@pytest.mark.parametrize("steps", [2, 14])
def test_expand_in_place(rng, steps):
    factors, V = problem(rng, 1201, 25, 17)
    control, state = rng.normal(size=(steps, V.shape[1])), rng.normal(size=(steps, len(V)))
    expected = state + control @ V.T
    kernels.expand(factors, control, state, state)
    close(state, expected)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("huber", [np.inf, 1.5])
def test_fused_cost_and_gradient(rng, shape, huber, dtype):
    factors, V = problem(rng, *shape, dtype)
    control, innovation, precision = rng.normal(size=V.shape[1]), rng.normal(size=len(V)), rng.random(len(V))
    z = precision * (V @ control - innovation)
    inside = np.abs(z) <= huber
    value, gradient = kernels.misfit(factors, control, innovation, precision, huber)
    close(value, (z[inside] ** 2 / 2).sum() + (huber * (np.abs(z[~inside]) - huber / 2)).sum())
    close(gradient, V.T @ (precision * np.clip(z, -huber, huber)))
    again = kernels.misfit(factors, control, innovation, precision, huber)
    assert again[0] == value and np.array_equal(again[1], gradient)


@pytest.mark.parametrize("shape", [*SHAPES, (101, 401, 1)])
def test_gram(rng, shape, dtype):
    factors, V = problem(rng, *shape, dtype)
    precision = rng.random(len(V))
    close(kernels.gram(factors, precision), (V.T * precision**2) @ V)


@pytest.mark.parametrize("nodes", [0, 10, 191, 192])
@pytest.mark.parametrize("steps", [9, 10])
def test_a_short_wide_root_on_both_sides_of_the_switch_to_blas(rng, nodes, steps, dtype):
    factors, V = problem(rng, nodes, 23, 9, dtype)
    root, precision = SchurRoot(factors), rng.uniform(0, 2, nodes)
    control, (values, state) = rng.normal(size=(steps, root.size)), rng.normal(size=(2, steps, nodes))
    close(root.contract(values), values @ V)
    close(root.gram(precision), (V.T * precision**2) @ V)
    values[:, 1::7] = np.nan
    z, expected = np.nan_to_num(values - state) * precision, state + control @ V.T
    pulled, squares = root.pull(values, state, precision)
    close(pulled, (z * precision) @ V)
    close(squares, (z**2).sum(axis=1))
    close(root.update(control, state, state), control @ V.T)
    close(state, expected)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("steps", [2, 13])
def test_single_precision_arithmetic(rng, shape, steps):
    factors, V = problem(rng, *shape, np.float32)
    control = rng.standard_normal((steps, V.shape[1]), np.float32)
    values, background = rng.standard_normal((2, steps, len(V)), np.float32)
    precision, state = rng.random(len(V), np.float32), background.copy()
    increment = kernels.expand(factors, control, state, state)
    assert increment.dtype == np.float32 and np.array_equal(state, background + increment)
    close(increment, control @ V.T, 1e-6)

    z = precision * (V @ control[0] - values[0])
    value, gradient = kernels.misfit(factors, control[0], values[0], precision, 1.5)
    close(value, np.where(np.abs(z) < 1.5, z**2 / 2, 1.5 * np.abs(z) - 1.125).sum(), 1e-6)
    close(gradient, V.T @ (precision * np.clip(z, -1.5, 1.5)), 1e-6)

    values[:, 1::7] = np.nan
    z = np.nan_to_num(values.astype(float) - background) * precision
    pulled, squares = kernels.contract(factors, values, background, precision)
    close(pulled, (z * precision) @ V, 1e-6)
    close(squares, (z**2).sum(axis=1), 1e-6)


def test_long_sums_in_single_precision_keep_their_digits():
    """Equal terms of one sign are the worst case, since every rounding goes the same way."""
    nodes = 400_000
    factors = kernels.Factors(kernels.pack(np.ones((2, nodes)), kernels.allocate(2, nodes, np.float32)), nodes, 1)
    values = np.full((10, nodes), 0.1, np.float32)
    for rows in (values, values[:1]):
        close(kernels.contract(factors, rows)[0], np.full((len(rows), 1), nodes * float(values[0, 0])), 3e-6)


def test_float32_is_read_as_its_double(rng):
    history, bounds = rng.standard_normal((9, 5003), np.float32), np.array([0, 2, 9])
    noise = np.arange(2, dtype=np.uint64), np.arange(5003)
    close(kernels.row_sums(history), history.astype(float).sum(axis=1))
    for own in ((), noise):
        members = (kernels.sample(rows, bounds, np.full(9, 0.1), *own) for rows in (history, history.astype(float)))
        assert np.array_equal(*members)


def test_pack_centres_reorders_and_blanks(rng):
    source, order = 1e5 + rng.normal(size=(7, 9001)), rng.permutation(9001)
    source[:, 5], source[:, 6] = np.nan, 0.1
    data = kernels.pack(source, kernels.allocate(7, 9001), order=order, centre=True, scale=0.5)
    rows = kernels.unpack(data, 9001)[:, np.argsort(order)]
    close(rows[:, 7:], ((source - 1e5) - (source - 1e5).mean(axis=0))[:, 7:] / 2)
    assert not rows[:, 5:7].any() and not data[-1, :, 9001 % 32 :].any()


@pytest.mark.parametrize("shape", [(3, 0), (5, 3), (3, 140_001)])
def test_row_sums(rng, shape):
    values = rng.random(shape)
    close(kernels.row_sums(values), values.sum(axis=1))


TAPERS = {
    "gaspari-cohn": ((kernels.GASPARI_COHN, 0.3, ()), lambda d: dense.gaspari_cohn(d, 0.3)),
    "cosine": ((kernels.COSINE, 0.4, ()), lambda d: dense.cosine(d, 0.4)),
    "inverse-quadratic": ((kernels.INVERSE_QUADRATIC, 0.2, ()), lambda d: dense.inverse_quadratic(d, 0.2)),
    "soar": ((kernels.AUTO_REGRESSIVE, 0.001, (1.0, 1.0)), lambda d: dense.soar(d, 0.001)),
    "one": ((kernels.ONE, 1.0, ()), np.ones_like),
}


@pytest.mark.parametrize("horizontal", TAPERS)
@pytest.mark.parametrize(
    ("vertical", "features", "steps"), [("one", 0, 1), ("gaspari-cohn", 7, 8), ("inverse-quadratic", 1, 2)]
)
def test_correlate(rng, horizontal, vertical, features, steps, dtype):
    nodes, sources = 1003, rng.choice(1003, 211)
    at, own = rng.random((nodes, 4)), rng.normal(size=(nodes, features)).astype(dtype).astype(float)
    order = np.argsort(at[:, 0])
    cloud = kernels.Cloud(
        kernels.pack(at.T, kernels.allocate(4, nodes), order=order),
        kernels.pack(own.T, kernels.allocate(features, nodes, dtype), order=order),
        nodes,
        order,
    )
    C = TAPERS[horizontal][1](dense.distances(at[sources, :3], at[:, :3]))
    C *= TAPERS[vertical][1](dense.distances(at[sources, 3], at[:, 3])) * (own[sources] @ own.T if features else 1)
    arguments = (cloud, at[sources], own[sources], TAPERS[horizontal][0], TAPERS[vertical][0])
    weights = rng.normal(size=(steps, len(sources)))
    close(kernels.correlate(*arguments), C)
    close(kernels.correlate(*arguments, weights), weights @ C)


def test_normals_are_normal_independent_and_keyed():
    ids = np.arange(100_003)
    draws, other = kernels.normals(1, ids), kernels.normals(2, ids)
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    assert max(abs(np.corrcoef(draws[1:], x)[0, 1]) for x in (draws[:-1], other[1:])) < 0.015
    close(kernels.normals(1, ids[::-7].copy()), draws[::-7])
    with hv.use_backend("numpy"):
        close(draws, kernels.normals(1, ids))


def test_sample(rng):
    history, bounds = rng.normal(size=(30, 5003)), np.array([0, 1, 3, 6, 10, 15, 30])
    groups = np.split(history, bounds[1:-1])
    weights, keys, ids = (
        np.repeat(1 / np.diff(bounds), np.diff(bounds)),
        np.arange(6, dtype=np.uint64),
        np.arange(5003),
    )
    close(kernels.sample(history, bounds, weights), [g.mean(axis=0) for g in groups])
    expected = [g.mean(axis=0) + g.std(axis=0) * kernels.normals(j, ids) for j, g in enumerate(groups)]
    close(kernels.sample(history, bounds, weights, keys, ids), expected)


@pytest.mark.parametrize("shape", [(1, 1, 1), (0, 4, 2), (7, 50, 1), (901, 33, 3), (3, 41, 1031)])
@pytest.mark.parametrize("reverse", [False, True])
def test_recursive_filter(rng, shape, reverse):
    x, c, size = rng.normal(size=shape), np.array([0.3, 0.9, -0.3, 0.1]), shape[1]
    matrix = c[0] * np.linalg.inv(np.eye(size) - sum(c[k] * np.eye(size, k=-k) for k in (1, 2, 3)))
    expected = (matrix.T if reverse else matrix) @ x
    kernels.recursive_filter(x, c, reverse)
    close(x, expected)


@pytest.mark.parametrize(("members", "scale"), [(2, 1), (3, 1), (7, 0.01), (21, 1), (21, 20)])
def test_letkf(rng, members, scale):
    nodes, count = 61, 30
    anomalies, observed = rng.normal(size=(members, nodes)), scale * rng.normal(size=(count, members))
    innovation, weights = (
        rng.normal(size=count),
        rng.random((nodes, count)) * (rng.random((nodes, count)) < 0.5),
    )
    weights[4] = 0
    table = scipy.sparse.csr_matrix(weights)
    result = kernels.letkf(
        anomalies,
        observed,
        innovation,
        table.indptr.astype(np.int64),
        table.indices.astype(np.int64),
        table.data,
    )
    expected = np.empty_like(result)
    for node in range(nodes):
        P = np.linalg.inv((members - 1) * np.eye(members) + (observed.T * weights[node]) @ observed)
        transform = (
            scipy.linalg.sqrtm((members - 1) * P).real + (P @ (observed.T @ (weights[node] * innovation)))[:, None]
        )
        expected[:, node] = anomalies[:, node] @ transform
    close(result, expected)
