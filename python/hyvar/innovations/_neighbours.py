"""Each reading given a few neighbours: a likelihood, a preconditioner and a leave-out test, all linear in size.

Vecchia, "Estimation and Model Identification for Continuous Spatial Processes", with the groups of Guinness,
"Permutation and Grouping Methods for Sharpening Gaussian Process Approximations".
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar.covariance import Pairwise
from hyvar.innovations._lattice import Lattice
from hyvar.innovations._sampling import evenly
from hyvar.kernels import Ints, Lists, Tree

# The sensors of a cell that holds no more than this, and that earlier groups have left, form one group.
_LAST_GROUP = 40


def coarse_to_fine(tree: Tree) -> tuple[Ints, Lists, Ints]:
    """Groups of about a dozen points, the widely spread ones first: their boxes, their members and each point's group.

    A cell's group has the representatives of the cells five halvings below it, but for those that came earlier.
    """
    counts, cells, stages, total = tree.counts.astype(np.int64), np.zeros(1, np.int64), [], 0
    group = np.full(len(tree.order), -1)

    def halves(own: Indices) -> Indices:
        left = own + (counts[own] > 1)
        return np.stack([left, np.where(left > own, own + 2 * counts[left], own)], axis=1).ravel()

    while len(cells):
        numbers, last = total + np.arange(len(cells)), counts[cells] <= _LAST_GROUP
        below = next_cells = halves(cells[~last])
        for _ in range(4):
            below = halves(below)
        sizes = counts[cells[last]]
        for points, owners in (
            (tree.representatives[below], np.repeat(numbers[~last], 32)),
            (tree.order[kernels.runs(tree.firsts[cells[last]], sizes)], np.repeat(numbers[last], sizes)),
        ):
            new = group[points] < 0
            group[points[new]] = owners[new]
        stages.append(cells)
        cells, total = next_cells, total + len(cells)
    cells, sizes = np.concatenate(stages), np.bincount(group, minlength=total)
    boxes = tree.boxes[cells]
    squares = np.square((boxes[:, kernels.AXES :] - boxes[:, : kernels.AXES]).astype(np.float64)).sum(axis=1)
    turn = np.lexsort((cells, -squares))
    turn = turn[sizes[turn] > 0]
    rank = np.zeros(total, np.int32)
    rank[turn] = np.arange(len(turn))
    keys = rank[group]
    return boxes[turn], Lists.of(sizes[turn], tree.order[np.argsort(keys[tree.order], kind="stable")]), keys


class Neighbourhoods(NamedTuple):
    """Groups of sensors, and the neighbours that each group is judged by. They are indices only."""

    neighbours: Lists
    groups: Lists

    @classmethod
    def earlier(cls, sensors: Pairwise, count: int) -> "Neighbourhoods":
        """Every sensor, from coarse to fine. A group has the earlier sensors among its own, and `count` round them."""
        tree = Tree(Lattice(sensors.centred)(sensors.centred.coordinates))
        return cls.within(tree, *coarse_to_fine(tree), count)

    @classmethod
    def within(
        cls, tree: Tree, boxes: Ints, groups: Lists, keys: Ints, count: int, only: Any = None, **search: Any
    ) -> "Neighbourhoods":
        """`earlier`, for the groups of `coarse_to_fine` or `only` some, and with more options of `Tree.nearest`."""
        numbers = np.arange(len(boxes)) if only is None else only
        barred = np.column_stack([numbers, np.full(len(numbers), len(boxes))]).astype(np.int32)
        most = 4 * count if search else count + _LAST_GROUP
        cells = tree.nearest(boxes[numbers], count, most, keys=keys, barred=barred, **search)
        return cls(cells.naming(tree.representatives), groups if only is None else groups.take(only))

    @classmethod
    def around(cls, sensors: Pairwise, labels: Indices, count: int, wanted: Indices | None = None) -> "Neighbourhoods":
        """A group for each `wanted` sensor, in that order, with the `count` nearest sensors that have other labels."""
        positions = Lattice(sensors.centred)(sensors.centred.coordinates)
        tree, keys = Tree(positions), np.unique(labels, return_inverse=True)[1].astype(np.int32).ravel()
        wanted = np.arange(len(keys)) if wanted is None else np.asarray(wanted)
        # The search is quicker if each sensor follows one that is close to it.
        turn = np.argsort(np.argsort(tree.order)[wanted])
        corners = np.zeros((len(wanted), kernels.AXES), np.int32)
        corners[:, : len(positions)] = positions[:, wanted[turn]].T
        barred = (keys[wanted[turn], None] + np.arange(2)).astype(np.int32)
        cells = tree.nearest(np.hstack([corners, corners]), count, count, keys=keys, barred=barred)
        near = cells.naming(tree.representatives).take(np.argsort(turn))
        return cls(near, Lists.of(np.ones(len(wanted), np.int64), wanted))

    @property
    def members(self) -> Ints:
        """The sensors that are judged, group by group."""
        return self.groups.items

    def take(self, groups: Indices) -> "Neighbourhoods":
        return Neighbourhoods(self.neighbours.take(groups), self.groups.take(groups))

    def sample(self, groups: int) -> "Neighbourhoods":
        """At most so many groups: a third are the first ones, which alone see the long scales."""
        every = np.arange(len(self.groups.sizes))
        if len(every) <= groups:
            return self
        return self.take(np.concatenate([every[: groups // 3], evenly(every[groups // 3 :], groups - groups // 3)]))

    def compact(self) -> "tuple[Indices, Neighbourhoods]":
        """The sensors that are named, and the same groups as indices into those."""
        used = np.unique(np.concatenate([self.neighbours.items, self.members])).astype(np.int64)
        near, own = (Lists(lists.starts, np.searchsorted(used, lists.items).astype(np.int32)) for lists in self)
        return used, Neighbourhoods(near, own)


class NeighbourFactor:
    """Each group's readings given its neighbours', for sensors with these (p,) variances of `noise`.

    Its methods take (K, p) rows, with no NaN at any sensor that is named. The factor is stored as `dtype`.
    """

    def __init__(
        self, sensors: Pairwise, noise: Array | float, neighbourhoods: Neighbourhoods, dtype: Any = np.float64
    ) -> None:
        self.neighbourhoods = neighbourhoods
        self._coefficients = kernels.condition(sensors.readings(noise), *neighbourhoods, dtype)

    def _sweep(self, kind: int, rows: Array) -> Array:
        return kernels.sweep(kind, *self.neighbourhoods, self._coefficients, rows)

    @cached_property
    def _rows(self) -> tuple[Indices, Indices]:
        """Where each member's row of L starts among the coefficients, and the member's place in its group."""
        near, own = (lists.sizes for lists in self.neighbourhoods)
        return np.cumsum(np.repeat(near + own, own)) - np.repeat(own, own), kernels.runs(0, own)

    @property
    def pivots(self) -> Array:
        """Each member's standard deviation, given the neighbours and the members before it."""
        return self._coefficients[self._rows[0] + self._rows[1]]

    @property
    def log_determinant(self) -> float:
        """The members' negative log likelihood is half the sum of this and of the squares that `whiten` gives."""
        return 2 * float(np.log(self.pivots).sum())

    def whiten(self, rows: Array) -> Array:
        """(K, members) values that are independent standard normals if the covariance is right."""
        return self._sweep(kernels.WHITENED, rows)

    def left_out(self, rows: Array) -> tuple[Array, Array]:
        """The (K, members) errors of predicting each group from its neighbours alone, and their variances."""
        starts, places = self._rows
        squares = np.square(self._coefficients[kernels.runs(starts, places + 1)])
        variances = np.bincount(np.repeat(np.arange(len(places)), places + 1), squares, len(places))
        return self._sweep(kernels.RESIDUAL, rows), variances.astype(np.float64)

    def solve(self, rows: Array) -> Array:
        """Rows times the inverse of the covariance that all the `earlier` groups imply, which is nearly B + noise."""
        return self._sweep(kernels.PRECISION, rows)

    def product(self, rows: Array) -> Array:
        """Rows times that covariance itself."""
        return self._sweep(kernels.COVARIANCE, rows)
