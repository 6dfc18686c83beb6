"""Sensors in compact blocks, and sums over the cells of a tree of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hyvar._checks import Array, Indices, Mask
from hyvar.kernels import Tree


def halves(positions: Array, sensors: Indices, count: int, wanted: Mask | None = None) -> Iterator[Indices]:
    """Compact blocks of equal size, each with at most `count` of some sensors. `positions` is (p, d).

    With `wanted`, it leaves out the blocks that have none of those.
    """
    if wanted is not None and not wanted[sensors].any():
        return
    if len(sensors) <= count:
        yield sensors
        return
    own = np.ascontiguousarray(positions[sensors].T)
    spans = np.ptp(own, axis=1)
    order = np.lexsort(own[np.argsort(spans, kind="stable")[-max(np.count_nonzero(spans), 1) :]])
    for half in np.array_split(sensors[order], 2):
        yield from halves(positions, half, count, wanted)


def halves_of(tree: Tree, cells: Indices) -> Indices:
    """(2, c): the two parts of cells that hold several sensors."""
    return np.array([cells + 1, cells + 2 * tree.counts[cells + 1]])


def over_cells(tree: Tree, values: NDArray[Any], join: np.ufunc = np.add) -> NDArray[Any]:
    """The sum over each cell, or the like, of values that have a row for each sensor."""
    result, levels, cells = values[tree.representatives], [], np.zeros(1, np.int64)
    while len(cells := cells[tree.counts[cells] > 1]):
        levels.append(cells)
        cells = halves_of(tree, cells).ravel()
    for cells in reversed(levels):
        result[cells] = join(*result[halves_of(tree, cells)])
    return result
