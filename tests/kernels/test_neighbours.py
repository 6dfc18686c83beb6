"""The kernels for many readings, against brute force, dense algebra and their NumPy twins."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import hyvar as hv
from hyvar import kernels
from hyvar.kernels import Lists, Readings, Tree, _backend

SIDE = 2**24 - 1
SOAR, EXPONENTIAL = (kernels.AUTO_REGRESSIVE, 0.3, (1.0, 1.0)), (kernels.AUTO_REGRESSIVE, 0.5, (1.0,))
# Two features under a SOAR and a vertical taper, one under an exponential, and one of low rank.
MODEL = (3, 1), [(2, [(SOAR, 0), ((kernels.GASPARI_COHN, 3.0, ()), 1)]), (1, [(EXPONENTIAL, 0)]), (1, [])]


def positions(kind):
    rng = np.random.default_rng(0)
    grid = np.indices((15, 15)).reshape(2, -1) * (SIDE // 14)
    made = {
        "scattered": rng.integers(SIDE, size=(3, 200)),
        "grid with ties": grid,
        "clusters and copies": np.hstack([grid[:, :60] // 5000, np.tile(grid[:, 100:103], 30), grid[:, -40:]]),
        "one place": np.zeros((0, 30)),
        "one point": np.full((4, 1), 7),
    }
    return np.ascontiguousarray(made[kind], np.int32)


def each(lists):
    return np.split(lists.items, lists.starts[1:-1])


def geometry(kind):
    points = positions(kind)
    places = np.ascontiguousarray(np.indices((12,) * 3).reshape(3, -1)[: len(points)] * (SIDE // 11), np.int32)
    tree, whole = Tree(points), np.array([0] * 4 + [SIDE * (axis < len(points)) for axis in range(4)], np.int32)
    tiles = tree.tiles(whole, 40)
    boxes, members = tiles[:, :8], kernels.locate(tiles, places)
    keys, barred = (np.arange(points.shape[1]) % 5).astype(np.int32), np.tile(np.int32([1, 3]), (len(boxes), 1))
    return [
        tree.cells,
        tree.order,
        tiles,
        *members,
        *tree.nearest(boxes, 9, 14),
        *tree.nearest(boxes, 5, 40, tree.far(1), keys, barred, 1.5),
        *tree.nearest(boxes, 30, 100, tree.far(3), spread=0.9),
        *tree.cover(boxes, 12, 6),
        *tree.cover(boxes, 7, 3, tree.counts % 3 == 2),
        kernels.spread_out(boxes, members, places, tree),
        kernels.spread_out(boxes, members, places),
    ]


@cache
def twin(function, *arguments):
    with hv.use_backend("numpy"):
        return function(*arguments)


@pytest.mark.parametrize("kind", ["scattered", "grid with ties", "clusters and copies", "one place", "one point"])
def test_the_geometry_is_that_of_the_twin_exactly(compiled, kind):
    for ours, theirs in zip(geometry(kind), twin(geometry, kind), strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("kind", ["scattered", "clusters and copies"])
def test_neighbours_are_the_nearest_and_a_cover_holds_every_point(build, kind):
    points = positions(kind)
    tree, corners = Tree(points), np.pad(points.T, ((0, 0), (0, 4 - len(points))))[::9]
    keys, distances = np.arange(points.shape[1], dtype=np.int32) // 7, cdist(corners[:, : len(points)], points.T)
    barred = keys[::9, None] + np.int32([0, 1])
    near = tree.nearest(np.hstack([corners, corners]), 11, 11, keys=keys, barred=barred).naming(tree.representatives)
    for own, row, key in zip(each(near), distances, keys[::9], strict=True):
        assert key not in keys[own]
        assert_array_equal(np.sort(row[own]), np.sort(row[keys != key])[:11])
    for cells in each(tree.cover(np.hstack([corners, corners]), 10, 5)):
        assert len(cells) <= 15
        assert_array_equal(kernels.runs(tree.firsts[cells], tree.counts[cells]), np.arange(points.shape[1]))


def table_of(count, layers, rng):
    """Rows of four coordinates, two spreads and four features."""
    table = rng.random((count, 1, 10)) + 0.05 * rng.random((count, layers, 10))
    table[:, :, 4:6] = 0
    return table


def dense(ours, theirs):
    a, b = ours.reshape(-1, 10), theirs.reshape(-1, 10)
    across, up = cdist(a[:, :3], b[:, :3]), np.abs(a[:, 3:4] - b[:, 3])
    total = a[:, 6:8] @ b[:, 6:8].T * (1 + across / 0.3) * np.exp(-across / 0.3) * hv.GaspariCohn(3.0)(up)
    total += np.outer(a[:, 8], b[:, 8]) * np.exp(-across / 0.5) + np.outer(a[:, 9], b[:, 9])
    return total.reshape(len(ours), ours.shape[1], len(theirs), theirs.shape[1]).sum(axis=(1, 3))


@pytest.mark.parametrize("layers", [1, 3])
def test_with_every_earlier_neighbour_the_factor_is_exact(build, rng, layers):
    sizes, count = np.array([5, 1, 17, 8, 33, 3]), 67
    table, noise, order = table_of(count, layers, rng), rng.uniform(0.01, 0.1, count), rng.permutation(count)
    members = Lists.of(sizes, order)
    near = Lists.of(members.starts[:-1], np.concatenate([order[:start] for start in members.starts[:-1]]))
    coefficients = kernels.condition(Readings(MODEL, table, noise), near, members)
    matrix, rows = dense(table, table) + np.diag(noise), rng.normal(size=(11, count))
    kinds = kernels.RESIDUAL, kernels.WHITENED, kernels.PRECISION, kernels.COVARIANCE
    residual, white, solved, product = (kernels.sweep(kind, near, members, coefficients, rows) for kind in kinds)
    assert_allclose(product, rows @ matrix, atol=1e-7)
    assert_allclose(solved, np.linalg.solve(matrix, rows.T).T, atol=1e-6)
    assert_allclose(
        white, np.linalg.solve(np.linalg.cholesky(matrix[np.ix_(order, order)]), rows.T[order]).T, atol=1e-7
    )
    early, last = order[:-3], order[-3:]
    weights = np.linalg.solve(matrix[np.ix_(early, early)], matrix[np.ix_(early, last)])
    assert_allclose(residual[:, -3:], rows[:, last] - rows[:, early] @ weights, atol=1e-7)


@pytest.mark.parametrize(("noise", "tolerance"), [(1e-5, 1e-7), (0.1, 1e-4)], ids=["double", "single"])
@pytest.mark.parametrize(("layers", "unit", "length"), [(1, 1.0, 1.0), (2, 1e-60, 1e40), (1, 1e60, 1e-40)])
def test_a_tile_explains_what_dense_algebra_does(build, rng, noise, tolerance, layers, unit, length):
    table, places = table_of(60, layers, rng), table_of(150, 1, rng)
    near, members = Lists.of([37, 0, 23], rng.permutation(60)), Lists.of([70, 9, 71], rng.permutation(150))
    expected = np.zeros(150)
    for own, within in zip(each(near), each(members), strict=True):
        cross = dense(table[own], places[within])
        expected[within] = (
            cross * np.linalg.solve(dense(table[own], table[own]) + noise * np.eye(len(own)), cross)
        ).sum(0)
    scales = np.repeat([length, 1, unit], [4, 2, 4])
    model = MODEL[0], [(n, [((s, x * length, p), d) for (s, x, p), d in own]) for n, own in MODEL[1]]
    rows = np.ascontiguousarray((places[:, 0] * scales).T)
    found = kernels.explained(
        Readings(model, table * scales, np.full(60, noise * unit**2)), near, members, rows[:4], rows[6:]
    )
    assert_allclose(found / unit**2, expected, atol=tolerance)


def test_interpolation_adds_each_scale_times_the_conditional_mean(build, rng):
    table, places = np.zeros((50, 1, 5)), rng.random((3, 90))
    table[:, 0, :3], table[:, 0, 4] = rng.random((50, 3)), 1
    table[1] = table[0]
    near, members = Lists.of([29, 21], np.arange(50)), Lists.of([75, 15], rng.permutation(90))
    values, scales, found = rng.normal(size=(5, 3, 50)), rng.normal(size=(3, 90)), np.ones((5, 90))
    values[:, :, 1] = values[:, :, 0]
    kernels.interpolate(
        Readings(((3,), [(1, [(SOAR, 0)])]), table, np.zeros(50)), near, members, places, scales, values, found
    )
    for own, within in zip([np.arange(1, 29), np.arange(29, 50)], each(members), strict=True):
        points, soar = table[own, 0, :3], hv.SOAR(0.3)
        weights = np.linalg.solve(soar(cdist(points, points)), soar(cdist(points, places.T[within])))
        assert_allclose(found[:, within], 1 + (values[:, :, own] @ weights * scales[:, within]).sum(axis=1), atol=1e-5)


def test_a_cell_is_the_precision_weighted_mean_of_alike_readings(build, rng):
    table, noise = table_of(40, 2, rng), rng.uniform(0.1, 2, 40)
    table[:, :, 6:], table[0, :, 6:] = 0.25, [1, -1, 0, 0]
    tree = Tree(np.ascontiguousarray(table[:, 0, :3].T * SIDE / 2, np.int32))
    (_, means, errors), mixed = kernels.summarise(Readings(MODEL, table, noise), tree)
    for cell in np.flatnonzero(tree.counts > 1):
        own = tree.order[tree.firsts[cell] :][: tree.counts[cell]]
        assert mixed[cell] == (0 in own)
        if not mixed[cell]:
            points, weights = table[own].reshape(-1, 10), np.repeat(1 / noise[own], 2)
            centre = np.average(points[:, :4], 0, weights)
            spreads = np.add.reduceat(np.average((points[:, :4] - centre) ** 2, 0, weights), [0, 3])
            assert_allclose(means[cell].sum(axis=0), [*centre, *spreads, *[0.5] * 4], atol=1e-9)
            assert_allclose(errors[cell], 1 / np.sum(1 / noise[own]))


def test_the_quick_exponential_is_good_to_the_last_digits(compiled):
    distances = np.append(np.geomspace(1e-9, 599, 3000), [0, 600.1, 1e100])
    found = hv.DistanceCovariance(np.append(0, distances), 1.0, hv.SOAR(1.0)) @ np.eye(1, len(distances) + 1)[0]
    expected = np.where(distances < 600, (1 + distances) * np.exp(-distances), 0)
    assert np.all(np.abs(found[1:] - expected) <= 1e-15 * (2 + distances) * expected)


def test_broken_trees_and_lists_are_refused(compiled, rng):
    module, tree = _backend.backend(), Tree(positions("scattered"))
    boxes, readings, one = tree.boxes[:2].copy(), (MODEL, table_of(5, 1, rng), np.ones(5)), Lists.of([1], [0])
    for row, column, value in (3, 9, 10**6), (0, 10, 200), (5, 8, -1), (7, 0, -4), (1, 9, 0):
        cells = tree.cells.copy()
        cells[row, column] = value
        with pytest.raises(ValueError, match="not a tree|does not fit"):
            module.nearest(cells, None, None, None, boxes, 3, 0, 3, 1)
    for lists in Lists.of([1], [5]), Lists.of([1], [-1]), Lists.of([2], [0]), Lists.of([1, 0], [0]):
        with pytest.raises(ValueError, match="out of range|every group"):
            module.condition(*readings, lists, one, np.empty(2), 1)
    with pytest.raises(ValueError, match="no such direction"):
        module.condition(((3,), [(6, [(SOAR, 1)])]), *readings[1:], one, one, np.empty(2), 1)
    with pytest.raises(ValueError, match="do not fit the lattice"):
        Tree(np.full((1, 3), 2**24, np.int32))
    with pytest.raises(ValueError, match="not a tree"):
        kernels.locate(np.int32([[0] * 10 + [1]]), positions("scattered"))
