"""Ordering points in space, and summarising them by a few weighted landmarks."""

import numpy as np

from hyvar._checks import Array, Indices
from hyvar._parallel import SERIAL, Ranks

_BITS = 20
# The shifts and masks that spread an integer's bits to every second or third place.
_SHIFTS = {1: (), 2: (16, 8, 4, 2, 1), 3: (32, 16, 8, 4, 2)}
_MASKS = {
    2: (0x0000FFFF0000FFFF, 0x00FF00FF00FF00FF, 0x0F0F0F0F0F0F0F0F, 0x3333333333333333, 0x5555555555555555),
    3: (0x1F00000000FFFF, 0x1F0000FF0000FF, 0x100F00F00F00F00F, 0x10C30C30C30C30C3, 0x1249249249249249),
}


class SpaceCurve:
    """Points sorted along a Z-order curve, so that any cell of a quadtree or octree is one run of them.

    Coordinates are rounded to integers. Every sum is then exact, and the landmarks do not depend on
    the order of the points or on how ranks share them.
    """

    def __init__(self, points: Array, ranks: Ranks = SERIAL) -> None:
        axes = np.ascontiguousarray(points.T)
        self._ranks, self._low = ranks, ranks.min(axes.min(axis=1, initial=np.inf))
        extents = ranks.max(axes.max(axis=1, initial=-np.inf)) - self._low
        self._varying = np.flatnonzero(extents > 0)
        self._unit = max(extents.max(), 0) / (2**_BITS - 1)
        self._integers = [((axes[k] - self._low[k]) / self._unit + 0.5).astype(np.int64) for k in self._varying]
        self._codes = np.zeros(len(points), dtype=np.int64)
        for start in range(0, len(points), 2**15):  # in pieces that stay in cache
            codes = self._codes[start : start + 2**15]
            for position, integers in enumerate(self._integers):
                bits = integers[start : start + 2**15].copy()
                for shift, mask in zip(_SHIFTS[self.dimensions], _MASKS.get(self.dimensions, ()), strict=True):
                    bits |= bits << shift
                    bits &= mask
                codes |= bits << position
        self.order: Indices = np.argsort(self._codes).astype(np.int64, copy=False)

    @property
    def dimensions(self) -> int:
        return len(self._varying)

    def total(self, values: Array) -> Array:
        """A sum over these points, completed with the other ranks'."""
        return self._ranks.sum(values)

    def landmarks(self, count: int, length: float) -> tuple[Array, Array]:
        """The centres and populations of up to `count` cells.

        Cells are halved where they hold many points and are wide, up to `length`, beyond which width
        makes no difference. Fewer come back only if there are no more distinct points.
        """
        ranks, codes, top = self._ranks, self._codes[self.order], np.iinfo(np.int64).max
        first_code, last_code = np.append(codes, top), np.append(codes, -1)
        starts = np.zeros(1, dtype=np.int64)
        while True:
            edges = np.append(np.searchsorted(codes, starts), len(codes))
            empty = edges[1:] == edges[:-1]
            population = ranks.sum(np.diff(edges))
            low = ranks.min(np.where(empty, top, first_code[edges[:-1]]))
            high = ranks.max(np.where(empty, -1, last_code[edges[1:] - 1]))
            open_cells = np.flatnonzero(high > low)
            if len(starts) >= count or not len(open_cells):
                break
            differing = (low ^ high)[open_cells]
            bit = np.frexp(differing)[1].astype(np.int64) - 1
            bit -= (1 << bit) > differing  # the conversion to float may have rounded up
            width = np.minimum(self._unit * 2.0 ** (bit / self.dimensions + 1), length)
            wanted = min(count - len(starts), len(starts) // 3 + 1)
            chosen = np.argsort(-population[open_cells] * (width / width.max()) ** 2, kind="stable")[:wanted]
            starts = np.sort(np.append(starts, high[open_cells[chosen]] >> bit[chosen] << bit[chosen]))
        centres = np.tile(self._low, (len(starts), 1))
        for axis, integers in zip(self._varying, self._integers, strict=True):
            running = np.concatenate([[0], np.cumsum(integers[self.order])])
            centres[:, axis] += self._unit * ranks.sum(np.diff(running[edges])) / population
        return centres, population.astype(np.float64)
