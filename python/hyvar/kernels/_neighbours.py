"""The kernels for many readings, as functions that allocate their results. cpp/neighbours.hpp states what each does."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hyvar._checks import Array, Indices, Mask
from hyvar.kernels import _numpy, _numpy_systems, _numpy_trees
from hyvar.kernels._backend import backend
from hyvar.kernels._numpy_systems import Model
from hyvar.kernels._numpy_trees import AXES, PARTS, Ints
from hyvar.kernels._threads import threads


class Lists(NamedTuple):
    """List i is items[starts[i]:starts[i + 1]]."""

    starts: Indices
    items: Ints

    @classmethod
    def of(cls, sizes: Indices, items: Any) -> "Lists":
        return cls(np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64), np.ascontiguousarray(items, np.int32))

    @property
    def sizes(self) -> Indices:
        return np.diff(self.starts)

    def take(self, lists: Indices) -> "Lists":
        sizes = self.sizes[lists]
        return Lists.of(sizes, self.items[runs(self.starts[lists], sizes)])

    def naming(self, names: Any) -> "Lists":
        """With each item replaced by its entry in `names`."""
        names, items = np.ascontiguousarray(names, np.int32), np.empty_like(self.items)
        for start in range(0, len(items), 2**16):  # NumPy widens all the indices that it is given at once
            names.take(self.items[start : start + 2**16], out=items[start : start + 2**16], mode="clip")
        return Lists(self.starts, items)


def runs(firsts: Any, sizes: Any) -> Indices:
    """`sizes` consecutive numbers from each of `firsts`, joined."""
    return np.repeat(firsts - np.cumsum(sizes) + sizes, sizes) + np.arange(np.sum(sizes))


def _trees() -> Any:
    return _numpy_trees if backend() is _numpy else backend()


def _systems(model: Model | None = None) -> Any:
    own = model and any(callable(spec) for _, correlations in model[1] for spec, _ in correlations)
    return _numpy_systems if own or backend() is _numpy else backend()


class Tree:
    """A binary tree of (axes, p) integer positions. A box is a row of AXES least coordinates and AXES greatest."""

    def __init__(self, positions: Ints) -> None:
        count = positions.shape[1]
        self.cells, self.order = np.empty((2 * count - 1, 2 * AXES + 4), np.int32), np.empty(count, np.int32)
        _trees().build_tree(positions, self.cells, self.order, threads())

    boxes = property(lambda self: self.cells[:, : 2 * AXES])
    firsts = property(lambda self: self.cells[:, 2 * AXES])
    counts = property(lambda self: self.cells[:, 2 * AXES + 1])
    representatives = property(lambda self: self.cells[:, 2 * AXES + 2])

    @cached_property
    def _squares(self) -> tuple[Indices, Indices]:
        """Each cell's squared diagonal, and its parent."""
        sides = (self.cells[:, AXES : 2 * AXES] - self.cells[:, :AXES]).astype(np.int64)
        inner, parents = np.flatnonzero(self.counts > 1), np.zeros(len(self.cells), np.int64)
        parents[inner + 1] = parents[inner + 2 * self.counts[inner + 1]] = inner
        return np.einsum("ca,ca->c", sides, sides), parents

    def far(self, generations: int) -> Indices:
        """For each cell, the squared distance from which it may stand for its points, which is twice the diagonal of an
        ancestor. So a distant cluster is seen as 2^generations cells, and not as thousands of points.
        """
        squares, parents = self._squares
        for _ in range(generations):
            squares = squares[parents]
        return 4 * squares * (self._squares[0] > 0)

    @cached_property
    def weights(self) -> Array:
        """What halving each cell is worth: more if it or its parent is wide, and if it holds many points."""
        squares, parents = self._squares
        return np.sqrt(1.0 * squares * squares[parents] * self.counts)

    def nearest(
        self,
        boxes: Ints,
        outside: int,
        most: int,
        far: Indices | None = None,
        keys: Ints | None = None,
        barred: Ints | None = None,
        spread: float = 0.0,
    ) -> Lists:
        """For each box, the cells within it and the `outside` nearest others. It takes more until they lie in
        `spread` times as many separate clumps.
        """
        boxes, spread = np.ascontiguousarray(boxes), int(spread * outside)
        return Lists(*_trees().nearest(self.cells, far, keys, barred, boxes, outside, spread, most, threads()))

    def cover(self, boxes: Ints, wanted: Any, within: int, mixed: Mask | None = None) -> Lists:
        """For each box, about the `wanted` number of cells that hold every point, and are smaller near the box."""
        weights = self.weights if mixed is None else np.maximum(self.weights, mixed)
        boxes, wanted = np.ascontiguousarray(boxes), np.full(len(boxes), wanted, np.int32)
        return Lists(*_trees().cover(self.cells, weights, mixed, boxes, wanted, within, threads()))

    def tiles(self, whole: Ints, most: int) -> Ints:
        """Rows of a box, its crowd and its halves. `whole` is cut until each has `most` points round it or fewer."""
        return np.asarray(_trees().cut_tiles(self.cells, whole[None], most, threads()))


def locate(tiles: Ints, positions: Ints) -> Lists:
    """Which of the positions lie in each tile. A tile that was halved holds none."""
    return Lists(*_trees().locate(tiles, positions, threads()))


def spread_out(boxes: Ints, members: Lists, positions: Ints, apart_from: Tree | None = None) -> Ints:
    """For each sixteenth of each box, -1 or a member: in its middle and apart from a tree, or else at its edge."""
    chosen, cells = np.empty((len(boxes), PARTS), np.int32), apart_from and apart_from.cells
    _trees().spread_out(np.ascontiguousarray(boxes), members, positions, cells, chosen, threads())
    return chosen


class Readings(NamedTuple):
    """A covariance's terms, a (p, layers, row) table of the points that make up each reading, and their noise."""

    model: Model
    table: Array
    noise: Array


def summarise(readings: Readings, tree: Tree) -> tuple[Readings, Mask]:
    """A mean reading for each cell, and which cells have none because their readings are unlike."""
    total = len(tree.cells)
    means, errors, mixed = np.empty((total, *readings.table.shape[1:])), np.empty(total), np.empty(total, bool)
    _systems(readings.model).summarise(*readings, tree.cells, tree.order, means, errors, mixed, threads())
    return Readings(readings.model, means, errors), mixed


def condition(readings: Readings, neighbours: Lists, members: Lists, dtype: Any = np.float64) -> Array:
    """Each group's [B, L], row by row: its members are B times its neighbours plus L times standard normals."""
    coefficients = np.empty(int(members.sizes @ (members.sizes + neighbours.sizes)), dtype)
    _systems(readings.model).condition(*readings, neighbours, members, coefficients, threads())
    return coefficients


def sweep(kind: int, neighbours: Lists, members: Lists, coefficients: Array, rows: Array) -> Array:
    """Each row's RESIDUAL or its WHITENED form at the members, or the row times the PRECISION or the COVARIANCE."""
    result = np.empty((len(rows), rows.shape[1] if kind >= _numpy_systems.PRECISION else len(members.items)))
    _systems().sweep(kind, neighbours, members, coefficients, np.ascontiguousarray(rows), result, threads())
    return result


def explained(readings: Readings, neighbours: Lists, members: Lists, coordinates: Array, features: Array) -> Array:
    """The variance that each tile's neighbours explain at its members, which are places."""
    result = np.zeros((1, coordinates.shape[1]))
    _systems(readings.model).predict(*readings, neighbours, members, coordinates, features, None, result, threads())
    return result[0]


def interpolate(
    readings: Readings, neighbours: Lists, members: Lists, coordinates: Array, scales: Array, values: Array, out: Array
) -> None:
    """Add to out[k] the sum over f of scales[f] times the mean at the places, where the readings are values[k, f]."""
    _systems(readings.model).predict(*readings, neighbours, members, coordinates, scales, values, out, threads())
