"""A large network as overlapping tiles, in each of which some sensors stand among their real neighbours."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import ObservedCovariance, Pairwise, draws_at
from hyvar.innovations._lattice import Lattice
from hyvar.innovations._sampling import evenly

#: The most sensors in a tile. A network of no more is one tile, and so is treated exactly.
WIDEST = 1000
_NARROWEST = 256
# A sensor's tile always has the first number of its nearest neighbours, and the second if there is room.
_NEAREST = (10, 24)
# Draws from a covariance that has no positions: so many to find neighbours by, and so many to stand in for it.
_DRAWS = (12, 96)
# Beyond this many multiply-adds for each sensor, a tile's exact matrix is too costly to form all over a network.
_COSTLY = 1e6


class Tile(NamedTuple):
    """Some sensors, of which the first `own` are judged, and the steps at which they serve."""

    sensors: Indices
    own: int
    steps: Indices


def in_patches(positions: Array, among: Indices, size: int) -> list[Indices]:
    """These sensors in compact patches of up to `size`, whatever the order in which they come."""
    among = among[np.lexsort(positions[among].T)]
    order = KDTree(positions[among], leafsize=max(size // 2, 1), compact_nodes=False).indices
    parts = 2 ** int(np.ceil(np.log2(max(len(among) / size, 1))))
    return np.split(among[order], np.arange(1, parts) * len(among) // parts)


def some_patches(positions: Array, among: Indices, size: int, count: int, rng: np.random.Generator) -> Indices:
    """About `count` of these sensors, in patches that are spread evenly through them."""
    patches = in_patches(positions, among, size)
    stride = max(len(among) / count, 1.0)
    return np.concatenate(
        [patches[int(k)] for k in np.arange(rng.random() * min(stride, len(patches)), len(patches), stride)]
    )


class Tiling:
    """Where the sensors stand, on a scale on which near means well correlated, and H B Hᵀ for any of them.

    If B has no positions of its own, the sensors' `centres` serve. Without those, its draws do: two sensors that
    read much the same in every draw are neighbours.
    """

    def __init__(self, observed: ObservedCovariance, centres: Array | None = None) -> None:
        self._observed, self._centres = observed, centres
        # A covariance with a root has no positions, and the products of its members and modes may not fit in memory.
        self.pairwise: Pairwise | None = observed.pairwise if observed.controls is None else None
        # A few features make errors that the nearest readings explain. An ensemble's need many readings.
        features = WIDEST if self.pairwise is None else sum(len(term.features) for term in self.pairwise.terms)
        self.width = int(np.clip(32 * features, _NARROWEST, WIDEST))
        self.is_short_sighted = self.width <= WIDEST // 2
        #: Whether each column of a `matrix` takes a product over a large grid.
        self.is_costly = self.pairwise is None and self._at(np.arange(1)).matrix_work > _COSTLY
        self.width = _NARROWEST if self.is_costly else self.width

    def _draws(self, count: int) -> Array:
        """(p, count), with a variance of one at each sensor."""
        rng, observed = np.random.default_rng(0), self._observed
        draws = np.vstack([draws_at(observed, _DRAWS[0], rng) for _ in range(count // _DRAWS[0])])
        size = np.sqrt(observed.variance if count > _DRAWS[0] else np.mean(draws**2, axis=0))
        return np.ascontiguousarray((draws / np.where(size > 0, size, 1.0)).T)

    @cached_property
    def positions(self) -> Array:
        """(p, d), rounded so that ties are broken alike in any unit."""
        if self.pairwise is not None and self.pairwise.local.terms:
            sensors = self.pairwise.centred
            if len(positions := Lattice(sensors)(sensors.coordinates)):
                return positions.T.astype(np.float64)
        return self._draws(_DRAWS[0]).round(6) if self._centres is None else self._centres

    def _at(self, sensors: Indices) -> ObservedCovariance:
        shape = len(sensors), self._observed.count
        return self._observed.through(
            scipy.sparse.csr_matrix((np.ones(shape[0]), sensors, np.arange(shape[0] + 1)), shape)
        )

    def matrix(self, sensors: Indices) -> Array:
        """H B Hᵀ between these sensors."""
        if self.pairwise is None:
            return self._at(sensors).matrix
        own = self.pairwise[sensors]
        return own.between(own)

    @cached_property
    def _sketch(self) -> Array:
        return self._draws(_DRAWS[1])

    def cheap_matrix(self, sensors: Indices) -> Array:
        """As `matrix`, but estimated from draws if that `is_costly`."""
        if not self.is_costly:
            return self.matrix(sensors)
        # Half the mean square difference of two sensors' draws estimates one less their correlation.
        apart = cdist(*[self._sketch[sensors]] * 2, "sqeuclidean") / (2 * _DRAWS[1])
        correlation = np.exp(-apart)
        # The estimate's own error would otherwise let far sensors seem to explain what only the nearest can.
        correlation.flat[:: len(apart) + 1] += (
            np.partition(apart, min(1, len(apart) - 1), axis=1)[:, :2].sum(axis=1) / 4
        )
        spread = np.sqrt(self._observed.variance[sensors])
        return np.asarray(correlation * spread * spread[:, None])

    def tiles(self, present: Mask, wanted: Indices, share: float) -> Iterator[Tile]:
        """Tiles that judge each (K, p) reading of the `wanted` sensors once. They make up about `share` of a tile."""
        counts, reporting = present.sum(axis=1), present.any(axis=0)
        # Steps share tiles unless most of a tile would be missing, as it is in a moving network.
        shared = 4 * counts >= reporting.sum()
        groups = [np.flatnonzero(shared), *np.flatnonzero(~shared & (counts > 0))[:, None]]
        for steps in filter(len, groups):
            available = np.flatnonzero(present[steps].any(axis=0))
            width = min(int(self.width * len(available) / np.median(counts[steps])), WIDEST)
            own = np.intersect1d(wanted, available, assume_unique=True)
            if len(own) and len(available) <= WIDEST:
                yield Tile(np.r_[own, np.setdiff1d(available, own, assume_unique=True)], len(own), steps)
            elif len(own):
                yield from self._around(own, available, steps, width, int(share * width))

    def _around(self, wanted: Indices, available: Indices, steps: Indices, width: int, size: int) -> Iterator[Tile]:
        positions = self.positions
        available = available[np.lexsort(positions[available].T)]
        tree = KDTree(positions[available], balanced_tree=False, compact_nodes=False)
        sparse = available[np.random.default_rng(0).permutation(len(available))[: 3 * width]]
        waiting = in_patches(positions, wanted, size)
        while waiting:
            own = waiting.pop()
            # Among draws, an exact search would look at nearly every sensor.
            ranked = available[tree.query(positions[own], _NEAREST[1] + 1, eps=positions.shape[1] > 4)[1].T]
            if len(np.union1d(own, ranked[: _NEAREST[0] + 1])) > 0.8 * width:
                waiting += in_patches(positions, own, (len(own) + 1) // 2)
                continue
            near = _first_of_each(np.r_[own, ranked.ravel()])[: int(0.8 * width)]
            # The rest of the tile thins out with distance, and stands for the long scales.
            far = sparse[~np.isin(sparse, near)]
            far = far[np.argsort(cdist(positions[far], positions[evenly(own, 16)]).min(axis=1), kind="stable")]
            half = (width - len(near)) // 2
            yield Tile(np.r_[near, far[:half], evenly(far[half:], half)], len(own), steps)


def _first_of_each(items: Indices) -> Indices:
    return items[np.sort(np.unique(items, return_index=True)[1])]
