"""A tree of ever smaller cells over some sensors, so that any place can see the near ones singly and the far in groups.

The idea is that of Barnes and Hut, "A hierarchical O(N log N) force-calculation algorithm".
"""

from collections.abc import Iterator

import numpy as np

from hyvar._checks import Array, Indices, Mask

# A cut just off the middle keeps clear of the lines of a regular grid, where rounding would decide.
_CUT = 0.5004142
# How sharply a patch prefers near cells to far ones that look as large.
_NEAR = 1.0
# A cell counts as at least this share of a tile wide, and as at least this share of a tile away from it.
_NARROWEST, _NEAREST = 0.1, 0.1


def halves(positions: Array, sensors: Indices, count: int) -> Iterator[Indices]:
    """Compact blocks of equal size, each with at most `count` of some sensors. `positions` is (p, d)."""
    if len(sensors) <= count:
        yield sensors
        return
    own = positions[sensors].T
    order = np.lexsort(own[np.argsort(np.ptp(own, axis=1), kind="stable")])
    for half in np.array_split(sensors[order], 2):
        yield from halves(positions, half, count)


class CellTree:
    """Cell 0 holds all the (p, d) positions. A cell with several is cut across its longest side, into two cells."""

    def __init__(self, positions: Array) -> None:
        self._corner, self.span = positions.min(axis=0), float(np.ptp(positions, axis=0).max()) or 1.0
        self.points = points = self.scaled(positions)
        members, counts, levels = np.arange(len(points)), np.array([len(points)]), []
        while len(counts):
            starts, cell, own = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), counts), points[members]
            low, high = np.minimum.reduceat(own, starts), np.maximum.reduceat(own, starts)
            off = np.square(own - ((low + _CUT * (high - low)))[cell]).sum(axis=1)
            nearest = np.where(off == np.minimum.reduceat(off, starts)[cell], members, len(points))
            levels.append((low, high, counts, np.minimum.reduceat(nearest, starts)))
            rank = np.arange(len(cell))
            axis = np.argmax(high - low, axis=1)[cell]
            bottom, top = low[cell, axis], high[cell, axis]
            upper = own[rank, axis] > bottom + _CUT * (top - bottom)
            upper |= (top == bottom) & (2 * (rank - starts[cell]) >= counts[cell])
            half = (2 * cell + upper)[counts[cell] > 1]
            members = members[counts[cell] > 1][np.argsort(half, kind="stable")]
            counts = np.bincount(half)
            counts = counts[counts > 0]
        #: Each cell's corners, its number of sensors, and the sensor nearest to its middle.
        self.low, self.high, self.counts, self.middle = map(np.concatenate, zip(*levels, strict=True))
        self.sizes = np.linalg.norm(self.high - self.low, axis=1)
        #: The first of a cell's two halves, if it has several sensors. The second follows it.
        self.halves = 2 * np.cumsum(self.counts > 1) - 1
        self._bounds = np.cumsum([0] + [len(level[2]) for level in levels])

    def scaled(self, positions: Array) -> Array:
        """In the tree's own coordinates, which are the same in any unit."""
        return np.asarray(((positions - self._corner) / self.span).round(9))

    def reduce(self, values: Array, join: np.ufunc = np.add) -> Array:
        """The sum over each cell, or the like, of values that have a row for each sensor."""
        result = values[self.middle]
        for start, stop in zip(self._bounds[-2::-1], self._bounds[:0:-1], strict=True):
            cells = start + np.flatnonzero(self.counts[start:stop] > 1)
            result[cells] = join(result[self.halves[cells]], result[self.halves[cells] + 1])
        return result

    def gaps(self, cells: Indices, low: Array, high: Array) -> Array:
        """The distance from each cell to a box, or to a box of its own."""
        outside = np.maximum(np.maximum(self.low[cells] - high, low - self.high[cells]), 0.0)
        return np.asarray(np.sqrt(np.einsum("cd,cd->c", outside, outside)))

    def around(self, low: Array, high: Array, count: int, barred: Mask | None = None) -> Indices:
        """At most `count` cells that hold every sensor between them, and are smallest near a box.

        `barred` marks the cells that are to be left out.
        """
        width = max(float(np.linalg.norm(high - low)), 1e-9)

        def urgency(cells: Indices) -> Array:
            gap, counts = self.gaps(cells, low, high) / width + _NEAREST, self.counts[cells]
            size = self.sizes[cells] / width + _NARROWEST / counts / (0.2 + gap) ** 2
            return np.asarray((counts > 1) * size / gap / (1 + gap) ** _NEAR)

        cells = np.zeros(1, np.int64)
        urgencies = urgency(cells)
        while (room := count - len(cells)) and (most := urgencies.max(initial=0.0)):
            order = np.argsort(-urgencies, kind="stable")
            cut, kept = np.split(order, [min(room, np.count_nonzero(urgencies > most / 2))])
            new = np.concatenate([self.halves[cells[cut]], self.halves[cells[cut]] + 1])
            new = new if barred is None else new[~barred[new]]
            cells, urgencies = np.concatenate([cells[kept], new]), np.concatenate([urgencies[kept], urgency(new)])
        return cells

    def tiles(self, places: Array, count: int) -> Iterator[tuple[Indices, Array, Array]]:
        """The (n, d) places in each box that has at most `count` sensors in or near it, with the box's corners.

        A place's box does not depend on the other places.
        """
        points, side = self.scaled(places), np.maximum(self.high[0], 1e-3)
        # The boxes of a lattice are halved in turn. A place beyond the sensors is in a box as wide as it is far away.
        reach = np.abs(points / side - 0.5).max(axis=1) / 0.55
        rings = np.ceil(np.log2(np.maximum(reach, 1.0)))
        stack = []
        for ring in np.unique(rings):
            half = 0.55 * 2**ring * side
            stack.append((np.flatnonzero(rings == ring), side / 2 - half, side / 2 + half, self.points))
        while stack:
            inside, low, high, near = stack.pop()
            margin = (high - low).max() / 4
            near = near[np.all((near > low - margin) & (near < high + margin), axis=1)]
            if len(near) <= count or margin < 1e-7:
                yield inside, low, high
                continue
            along = np.arange(len(low)) == (axis := np.argmax(high - low))
            middle = low[axis] + _CUT * (high - low)[axis]
            upper = points[inside, axis] > middle
            if not upper.all():
                stack.append((inside[~upper], low, np.where(along, middle, high), near))
            if upper.any():
                stack.append((inside[upper], np.where(along, middle, low), high, near))
