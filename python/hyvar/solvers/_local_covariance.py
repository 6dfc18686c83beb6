"""A stand-in for B whose products cost time linear in the readings and the places.

Each correlation is replaced by that of a field which is built up from coarse to fine, every group of points from its
earlier neighbours. The points are the sensors', and some anchors where those leave gaps. Any other place then follows
from the points round its tile. The field has no noise, so near points screen off far ones whatever the readings' errors
are, and every reading still reaches every place. Schäfer, Katzfuss and Owhadi, "Sparse Cholesky Factorization by
Kullback-Leibler Minimization".
"""

from functools import cache, cached_property
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar.covariance import Pairwise, batches
from hyvar.innovations import NeighbourFactor, Neighbourhoods, coarse_to_fine, evenly
from hyvar.solvers._tiles import Gather, Tiling, alone, enough, with_variance

_SAMPLED_GROUPS = 12
# The share by which a point's variance, given its neighbours, may be too large on average. Its square root is the error
# of the point's mean, in standard deviations.
_EXCESS = 1.5e-5
# The same at the worst of a few places, and the number of neighbours beyond which no more are tried.
_WORST_EXCESS, _MOST = 1e-4, 600


def _matches(points: Array, places: Array) -> Indices:
    """For each column of `places`, an equal one of `points`, or -1."""
    ours, theirs = keys = [np.zeros(rows.shape[1], np.uint64) for rows in (points, places)]
    for key, rows in zip(keys, (points, places), strict=True):
        for row in rows:
            key[:] = kernels.split_mix(0, key ^ (row + 0.0).view(np.uint64))
    order = np.argsort(ours, kind="stable")
    found = order[np.minimum(np.searchsorted(ours[order], theirs), len(order) - 1)]
    return np.where((points[:, found] == places).all(axis=0), found, -1)


class _Field:
    """One term, at the points that sensors read and at some places."""

    def __init__(self, points: Pairwise, places: Pairwise, gather: Gather, noise: float, left: float) -> None:
        every, (read, points) = np.arange(len(points)), with_variance(points)
        self._active, places = with_variance(places)
        self._tiling = tiling = Tiling(points, places, gather)
        # In the tree's order, neighbours lie together in memory.
        self._read, points = every[read][tiling.tree.order], points[tiling.tree.order]
        self._features, coordinates = points.features, np.hstack([points.coordinates, tiling.anchors.coordinates])
        tree = kernels.Tree(tiling.lattice(coordinates))
        unit = Pairwise(coordinates, [points.terms[0]._replace(features=np.ones_like(coordinates[:1]))], points.widths)
        if points.blur is not None:
            unit.blur = np.pad(points.blur, ((0, 0), (0, len(tiling.anchors))))
        groups, self._size = coarse_to_fine(tree), len(unit)
        (spec, _), *others = points.terms[0].correlations
        is_usual = not (others or callable(spec) or spec[0] != kernels.AUTO_REGRESSIVE)
        # Under a product of correlations, a level of sensors looks like a cluster, though each speaks for its column.
        self._far = tree.far(3) * (1 if is_usual else 1000)
        search: Any = {"far": self._far, "spread": tiling.spread}
        sample = evenly(np.arange(len(groups[0])), _SAMPLED_GROUPS)
        floor = max(1e4 * kernels.JITTER, left / float(points.variance().mean()))

        @cache
        def variances(count: int) -> Array:
            used, own = Neighbourhoods.within(tree, *groups, count, sample, **search).compact()
            return NeighbourFactor(unit[used], 0.0, own).pivots ** 2 + floor

        count = enough(variances, lambda found, better: np.mean(found / better) <= 1 + _EXCESS)
        # Noise smooths the analysis. Without enough of it, the field must follow every turn of the readings.
        usual = np.median(variances(count))
        for_groups, for_tiles = (int(count * (1.44 if noise < share * usual else 1)) for share in (0.25, 4))
        # Products are bound by reading the factor. Single precision suits it unless the field is very smooth.
        dtype = np.float32 if usual > 1e-6 and count < 250 else np.float64
        self._factor = NeighbourFactor(unit, 0.0, Neighbourhoods.within(tree, *groups, for_groups, **search), dtype)
        self._is_dense = points.blur is None and 4 * len(points) > sum(gather(len(places)))
        self._tree, self._unit, self._count = tree, unit.readings(0.0), max(for_tiles, 120)
        # Near points screen less well in three dimensions, and under other correlations.
        if not is_usual or 4 * np.sort(tiling.lattice.whole)[-3] > tiling.lattice.whole.max():
            self._count = self._enough_for_tiles(floor + min(noise, 1.0) / 4)

    def _enough_for_tiles(self, floor: float) -> int:
        """The number of neighbours that a sample of the tiles needs, where errors in a variance of `floor` matter."""
        tiles = self._tiling.sample(_SAMPLED_GROUPS)
        probes, members = self._tiling.probes(tiles)
        ones = np.ones((1, len(probes)))

        def variances(count: int) -> Array:
            near = self._neighbours(tiles, count)
            return 1 + floor - kernels.explained(self._unit, near, members, probes.coordinates, ones)

        count, found = self._count, variances(self._count)
        while count < _MOST and np.any(found > (found := variances(int(1.5 * count))) * (1 + _WORST_EXCESS)):
            count = int(1.5 * count)
        return count

    def _neighbours(self, tiles: Indices, count: int) -> kernels.Lists:
        cells = self._tree.nearest(self._tiling.boxes[tiles], count, 4 * count, self._far, spread=self._tiling.spread)
        return cells.naming(self._tree.representatives)

    def _values(self, weights: Array) -> Array:
        """(k, f, points): the correlation times each feature times each row of weights."""
        (count, size), total = self._features.shape, self._size
        rows = np.zeros((len(weights), count, total))
        np.multiply(weights.take(self._read, axis=1)[:, None], self._features, out=rows[:, :, :size])
        return self._factor.product(rows.reshape(-1, total)).reshape(rows.shape)

    def add_product(self, weights: Array, out: Array) -> None:
        for span in batches(len(weights), self._features.size):
            values = self._values(weights[span])[:, :, : self._features.shape[1]]
            out[span, self._read] += np.einsum("kfn,fn->kn", values, self._features)

    def _tiles(self, places: Pairwise | None = None) -> tuple[kernels.Lists, kernels.Lists, Indices, Indices]:
        """The neighbours and the members of each run of places, and then the places that are points, and which."""
        known = same = np.zeros(0, np.int64)
        wanted = None
        if self._is_dense:
            coordinates = (self._tiling.places if places is None else places).coordinates
            same = _matches(self._unit.table[:, 0, : len(coordinates)].T, coordinates)
            known, wanted, same = np.flatnonzero(same >= 0), same < 0, same[same >= 0]
        tiles, members = self._tiling.runs(places, wanted)
        return self._neighbours(tiles, self._count), members, known, same

    _own_tiles = cached_property(_tiles)

    def add_spread(self, weights: Array, places: Pairwise | None, out: Array) -> None:
        active, own = (self._active, self._tiling.places) if places is None else with_variance(places)
        near, members, known, same = self._own_tiles if places is None else self._tiles(own)
        for span in batches(len(weights), self._features.size):
            values = self._values(weights[span])
            found = out[span] if isinstance(active, slice) else np.zeros((len(values), len(own)))
            kernels.interpolate(self._unit, near, members, own.coordinates, own.features, values, found)
            found[:, known] += np.einsum("kfn,fn->kn", values[:, :, same], own.features[:, known])
            if not isinstance(active, slice):
                out[span, active] += found


class LocalCovariance:
    """B between some sensors, and from them to some places. Terms of low rank are exact.

    `noise` is roughly the variance of the more precise readings' errors, as a share of the background's. `left` is a
    variance that the analysis will leave anywhere, which spares a weak or smooth term many neighbours.
    """

    def __init__(
        self, sensors: Pairwise, places: Pairwise, gather: Gather = alone, noise: float = np.inf, left: float = 0.0
    ) -> None:
        self.sensors, self.places, self.gather = sensors, places, gather
        points, self.low_rank = sensors.points, sensors.low_rank()
        self._fields = {
            number: _Field(points.with_terms([term]), places.with_terms([places.terms[number]]), gather, noise, left)
            for number, term in enumerate(points.terms)
            if term.correlations and term.features.any()
        }

    @property
    def tiling(self) -> Tiling | None:
        """That of the sensors and the places, if there is just one."""
        is_single = len(self.sensors.local.terms) == len(self._fields) == 1 and self.sensors.footprints is None
        return next(iter(self._fields.values()))._tiling if is_single else None

    def product(self, weights: Array, low_rank: bool = True) -> Array:
        """H B Hᵀ w for each row w, with or without the terms of low rank."""
        rows = self.sensors.unread(weights)
        total = np.zeros(rows.shape)
        for field in self._fields.values():
            field.add_product(rows, total)
        total = self.sensors.read(total)
        if low_rank and len(self.low_rank):
            total += weights @ self.low_rank.T @ self.low_rank
        return total

    def spread(self, weights: Array, places: Pairwise | None = None, low_rank: bool = True) -> Array:
        """B Hᵀ w for each row w, at its own places or at some of them."""
        rows, own = self.sensors.unread(weights), self.places if places is None else places
        total = np.zeros((len(rows), len(own)))
        for number, field in self._fields.items():
            field.add_spread(rows, None if places is None else places.with_terms([places.terms[number]]), total)
        if low_rank and len(self.low_rank):
            total += weights @ self.low_rank.T @ own.low_rank()
        return total
