"""The mean of a field round any place, at a cost that is linear in the number of nodes."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar.covariance._spatial import SpaceCurve

# The weights reach zero at so many times the radius, which makes the radius their standard deviation.
_REACH = 3.5
_MOST_BOXES = 4096


class Smoother:
    """It adds up the nodes in boxes, and then takes a mean of the boxes that is weighted by a Gaspari-Cohn function.

    Places have a column each: up to three horizontal coordinates, and a vertical one. `thickness` is the vertical
    radius. `join` lists what each share of a divided mesh passes to it.
    """

    def __init__(self, nodes: Array, radius: float, thickness: float, join: Callable[[Array], list[Array]]) -> None:
        self._join, self._radii = join, np.array([radius] * 3 + [thickness])
        low = np.min(join(nodes.min(axis=1, initial=np.inf)), axis=0)
        while True:
            # An odd shift keeps the lines of a regular grid off the boxes' edges, where rounding would decide.
            boxes = np.floor((nodes.T - low) / self._radii + 0.4142).astype(np.int64)
            keys = boxes @ (1 << 15 * np.arange(4))
            filled = np.unique(np.concatenate(join(np.unique(keys))))
            if len(filled) <= _MOST_BOXES and max(join(boxes.max(initial=0))) < 1 << 15:
                break
            self._radii *= 1.5
        box: Indices = np.searchsorted(filled, keys)
        self._boxes = sparse.csr_matrix((np.ones(len(box)), (box, np.arange(len(box)))), (len(filled), len(box)))
        self._counts = self.sums(np.ones((1, len(box))))
        self._centres = np.ascontiguousarray((self.sums(nodes) / self._counts).T)

    def sums(self, rows: Array) -> Array:
        """(k, boxes), from (k, n) values on the nodes."""
        return np.asarray(sum(self._join((self._boxes @ rows.T).T)))

    def at(self, places: Array) -> Callable[[Array], Array]:
        """What turns `sums` into the (k, m) smoothed values at some places. Out of every node's reach they are NaN."""
        count = places.shape[1]
        order = SpaceCurve(places[:3].T).order if count > 256 else None
        packed = kernels.pack(places, kernels.allocate(4, count), order=order)
        cloud = kernels.Cloud(packed, kernels.allocate(0, count), count, order)
        tapers = [(kernels.GASPARI_COHN, _REACH * radius, ()) for radius in self._radii[2:]]

        def spread(rows: Array) -> Array:
            return kernels.correlate(cloud, self._centres, self._centres[:, :0].copy(), tapers[0], tapers[1], rows)

        weights = spread(self._counts)
        weights[weights < 1e-9] = np.nan
        return lambda sums: spread(sums) / weights
