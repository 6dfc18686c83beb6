"""The NumPy twins of the kernels that solve small systems of neighbours. cpp/neighbours.hpp states what each does."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from scipy.linalg import lapack, solve_triangular

from hyvar._checks import Array, Mask
from hyvar.kernels._numpy import TaperSpec, taper
from hyvar.kernels._numpy_trees import AXES, Ints, Pair

RESIDUAL, WHITENED, PRECISION, COVARIANCE = range(4)
JITTER, _ALIKE = 1e-12, 0.98
#: The number of coordinates in each direction, and for each term that of its features, with its correlations.
Model: TypeAlias = tuple[Sequence[int], Sequence[tuple[int, Sequence[tuple[TaperSpec, int]]]]]


def covariances(model: Model, ours: Array, theirs: Array) -> Array:
    """Between points, whose rows are along the last axis. The other axes are broadcast."""
    (widths, terms), edges = model, np.cumsum([0, *model[0]])
    distances: dict[int, Array] = {}
    total, first = np.zeros(()), edges[-1] + len(widths)
    for count, correlations in terms:
        own = np.einsum("...f,...f->...", ours[..., first : first + count], theirs[..., first : first + count])
        for spec, direction in correlations:
            if direction not in distances:
                squared = ours[..., edges[-1] + direction] + theirs[..., edges[-1] + direction]
                for row in range(edges[direction], edges[direction + 1]):
                    squared += np.square(ours[..., row] - theirs[..., row])
                distances[direction] = np.sqrt(squared)
            own *= taper(spec, distances[direction])
        total, first = total + own, first + count
    return total


def between(model: Model, ours: Array, theirs: Array) -> Array:
    """The matrix between the readings of two tables."""
    layers = ((a, b) for a in range(ours.shape[1]) for b in range(theirs.shape[1]))
    return np.asarray(sum(covariances(model, ours[:, None, a], theirs[None, :, b]) for a, b in layers))


def _groups(neighbours: Pair, members: Pair) -> Iterator[tuple[Ints, Ints]]:
    for (a, b), (c, d) in zip(pairwise(neighbours[0]), pairwise(members[0]), strict=True):
        yield neighbours[1][a:b], members[1][c:d]


def _factor(model: Model, table: Array, noise: Array) -> tuple[Array, Mask]:
    """Cholesky's lower factor, and which readings have a pivot that can be trusted."""
    matrix = between(model, table, table)
    floor = noise + JITTER * matrix.diagonal()
    matrix += np.diag(floor)
    lower, failed = lapack.dpotrf(matrix, lower=True) if len(matrix) else (matrix, 0)
    if not failed and (sound := lower.diagonal() ** 2 > floor / 2).all():
        return lower, sound
    lower, sound = np.zeros(matrix.shape), np.empty(len(matrix), bool)
    for k in range(len(matrix)):
        column = matrix[k:, k] - lower[k:, :k] @ lower[k, :k]
        sound[k] = column[0] > floor[k] / 2
        lower[k:, k] = column / np.sqrt(column[0]) if sound[k] else np.sqrt(floor[k]) * np.eye(1, len(column))
    return lower, sound


def _solved(lower: Array, sound: Mask, columns: Array, transposed: bool = False) -> Array:
    result = np.zeros(columns.shape)
    if sound.any() and columns.size:
        result[sound] = solve_triangular(lower[np.ix_(sound, sound)], columns[sound], int(transposed), lower=True)
    return result


def summarise(
    model: Model,
    table: Array,
    noise: Array,
    cells: Ints,
    order: Ints,
    means: Array,
    errors: Array,
    mixed: Mask,
    threads: int,
) -> None:
    edges, counts = np.cumsum([0, *model[0]]), cells[:, 2 * AXES + 1]
    size, first = edges[-1], edges[-1] + len(model[0])

    def merged(points: Array, weights: Array, shares: Array) -> Array:
        centre = points[0, :size] + weights @ (points[:, :size] - points[0, :size])
        spreads = points[:, size:first] + np.add.reduceat(np.square(points[:, :size] - centre), edges[:-1], axis=1)
        return np.concatenate([centre, weights @ spreads, shares @ points[:, first:]])

    def as_point(layers: Array) -> Array:
        norms = np.linalg.norm(layers[:, first:], axis=1)
        return merged(layers, norms / (norms.sum() or 1), np.ones(len(layers)))

    leaves = order[cells[counts == 1, 2 * AXES]]
    means[:], errors[:], mixed[:] = 0, 1, False
    means[counts == 1], errors[counts == 1] = table[leaves], noise[leaves]
    for cell in np.flatnonzero(counts > 1)[::-1]:
        halves = [cell + 1, cell + 2 * counts[cell + 1]]
        points = np.array([as_point(own) for own in means[halves]])
        norms = np.linalg.norm(points[:, first:], axis=1)
        mixed[cell] = mixed[halves].any() or not points[0, first:] @ points[1, first:] > _ALIKE * norms.prod()
        if not mixed[cell]:
            variances = errors[halves] / norms**2 + JITTER
            weights = variances[::-1] / variances.sum()
            means[cell, 0], errors[cell] = merged(points, weights, weights / norms), weights[0] * variances[0]


def condition(
    model: Model, table: Array, noise: Array, neighbours: Pair, members: Pair, coefficients: Array, threads: int
) -> None:
    end = 0
    for near, own in _groups(neighbours, members):
        items, count = np.concatenate([near, own]), len(near)
        lower, sound = _factor(model, table[items], noise[items])
        weights = _solved(lower[:count, :count], sound[:count], lower[count:, :count].T, True)
        block = np.hstack([weights.T, lower[count:, count:]]).ravel()
        coefficients[end : end + len(block)], end = block, end + len(block)


def sweep(
    kind: int, neighbours: Pair, members: Pair, coefficients: Array, rows: Array, result: Array, threads: int
) -> None:
    blocks: list[Any] = []
    end, coefficients = 0, np.asarray(coefficients, np.float64)
    for near, own in _groups(neighbours, members):
        start, end = end, end + len(own) * (len(near) + len(own))
        blocks.append(
            (near, own, *np.hsplit(coefficients[start:end].reshape(len(own), len(near) + len(own)), [len(near)]))
        )
    if kind == COVARIANCE:
        result[:] = rows
        for near, own, weights, lower in blocks[::-1]:
            result[:, near] += result[:, own] @ weights
            result[:, own] = result[:, own] @ lower @ lower.T
        for near, own, weights, _ in blocks:
            result[:, own] += result[:, near] @ weights.T
        return
    result[:] = 0
    for (near, own, weights, lower), start in zip(blocks, members[0], strict=False):
        found, sound = rows[:, own] - rows[:, near] @ weights.T, lower.diagonal() > 0
        found = found if kind == RESIDUAL else _solved(lower, sound, found.T).T
        if kind == PRECISION:
            found = _solved(lower, sound, found.T, True).T
            result[:, own] += found
            result[:, near] -= found @ weights
        else:
            result[:, start : start + len(own)] = found


def predict(
    model: Model,
    table: Array,
    noise: Array,
    neighbours: Pair,
    members: Pair,
    coordinates: Array,
    features: Array,
    values: Array | None,
    result: Array,
    threads: int,
) -> None:
    for near, own in _groups(neighbours, members):
        lower, sound = _factor(model, table[near], noise[near])
        places = np.zeros((len(own), 1, table.shape[2]))
        places[:, 0, : len(coordinates)] = coordinates[:, own].T
        places[:, 0, len(coordinates) + len(model[0]) :] = features[:, own].T if values is None else 1
        rows = _solved(lower, sound, between(model, table[near], places))
        if values is None:
            result[0, own] = np.square(rows).sum(axis=0)
        else:
            means = values[:, :, near] @ _solved(lower, sound, rows, True)
            result[:, own] += (means * features[:, own]).sum(axis=1)
