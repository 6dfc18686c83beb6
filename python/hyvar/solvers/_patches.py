"""Patches: a few hundred sensors or cells of them that stand for a whole network, as it looks from one small region."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import PairTerm, Pairwise
from hyvar.innovations import Lattice
from hyvar.solvers._cells import halves, over_cells
from hyvar.solvers._two_way import TwoWayPosterior, TwoWayPrediction
from hyvar.solvers._two_way_terms import SlopeRoots, TwoWayTerms

# Sensors are left out in blocks of at most this many.
_BLOCK = 128
# A patch has so many cells outside its block or its tile.
_OUTSIDE = 128
# A cell may stand for its sensors if its squared distance is so many times its squared diagonal.
_FAR = 4
# A group of more sensors would leave too few of the others in a shared patch.
_LARGE_GROUP = 32
# A tile with its margin holds at most so many positions.
_AROUND = 400
# So many sensors at one position stay apart, since they may miss different steps.
_TWINS = 3
# A term averages out within a cell that is wider than so many of its lengths.
_LENGTHS = 8.0
# The places of a tile are taken so many at a time.
_RUN = 1024


def patches_round(
    sensors: Pairwise, groupings: Sequence[Indices], wanted: Mask
) -> Iterator[tuple[Indices, list[tuple[int, Mask]]]]:
    """Patches in which each `wanted` sensor, under each grouping, has enough neighbours from other groups.

    With a patch's sensors come the numbers of some groupings, and for each the sensors that this patch serves.
    """
    positions = Lattice(sensors)(sensors.coordinates)
    tree, points = kernels.Tree(positions), np.pad(positions.T, ((0, 0), (0, kernels.AXES - len(positions))))
    far = tree.far(0, _FAR)
    keys = [np.unique(groups, return_inverse=True)[1].astype(np.int32) for groups in groupings]
    large = [np.bincount(own)[own] > _LARGE_GROUP for own in keys]

    def patch(core: Indices, way: int | None = None) -> Indices:
        box = np.concatenate([points[core].min(axis=0), points[core].max(axis=0)])[None]
        barred = {} if way is None else {"keys": keys[way], "barred": keys[way][core[:1, None]] + np.int32([0, 1])}
        return np.union1d(core, tree.representatives[tree.nearest(box, _OUTSIDE, 3 * _BLOCK, far, **barred).items])

    for block in halves(points, np.arange(len(points)), _BLOCK):
        block = block[wanted[block]]
        small = [(way, own) for way in range(len(keys)) if len(own := block[~large[way][block]])]
        if small:
            shared = patch(np.concatenate([own for _, own in small]))
            yield shared, [(way, np.isin(shared, own)) for way, own in small]
        for way, labels in enumerate(keys):
            for label in np.unique(labels[block[large[way][block]]]):
                alone = patch(core := block[labels[block] == label], way)
                yield alone, [(way, np.isin(alone, core))]


class TwoWayVariance:
    """The two-way posterior variance, from a patch of cells for each tile of places.

    A variance depends on where and how well the field is read, and not on the readings. So a far cell can act as one
    sensor that is as precise as all of its own together. Slopes on features φ are known to the whole network, and not to
    a patch. By Woodbury's identity they add rᵀ V r, where V is their posterior covariance and r is the part of φ at a
    place that the patch cannot predict from φ at its cells.
    """

    def __init__(
        self, terms: TwoWayTerms, regressors: Array, precision: Array, roots: SlopeRoots, cover: TwoWayTerms
    ) -> None:
        """`precision` is (K, p): the inverse of each reading's noise, or zero where it is missing."""
        every = np.hstack([terms.passing.coordinates, cover.passing.coordinates])
        self._lattice = Lattice(terms.both(), np.array([every.min(axis=1), every.max(axis=1)]))
        self._tree = tree = kernels.Tree(self._lattice(terms.passing.coordinates))
        self._roots = roots
        self._is_steady = bool(np.all((precision == precision.max(axis=0)) | (precision == 0)))
        self._precision = over_cells(tree, np.ascontiguousarray(precision.T))
        self._slopes, self._shared = self._means(terms.passing_slopes), self._means(roots.shared(terms, regressors))

        across = np.ascontiguousarray(terms.passing.coordinates[:3].T)
        sizes = np.linalg.norm(over_cells(tree, across, np.maximum) - over_cells(tree, across, np.minimum), axis=1)
        self._far = np.where((sizes == 0) & (tree.counts <= _TWINS), 2**59, tree.far(0, _FAR))
        counts = over_cells(tree, np.count_nonzero(precision, axis=0)) / np.count_nonzero(self._precision, axis=1)
        coordinates = self._means(terms.passing.coordinates)
        self._parts = [self._averaged(part, coordinates, sizes, counts) for part in terms.parts]

    def _means(self, values: Array) -> Array:
        return np.asarray(over_cells(self._tree, np.ascontiguousarray(values.T)).T / self._tree.counts)

    def _averaged(self, part: Pairwise, coordinates: Array, sizes: Array, counts: Array) -> Pairwise:
        """A part at the centre of each cell, without what averages out over the cell's readings."""
        terms = []
        for features, correlations in part.terms:
            reach = _LENGTHS * min((spec[1] for spec, axis in correlations if axis is None), default=sizes[0] + 1)
            left = np.minimum(1 / counts + np.square(reach / np.maximum(sizes, reach)), 1.0)
            terms.append(PairTerm(self._means(features) * np.sqrt(left), correlations))
        return Pairwise(coordinates, terms)

    def tiles(self, places: TwoWayTerms) -> list[tuple[kernels.Ints, Indices]]:
        """The box and the places of each tile that holds any. A place's tile does not depend on the other places."""
        boxes, members = self._tree.tiles(self._lattice.whole, _AROUND, self._lattice(places.passing.coordinates))
        each = zip(boxes, np.split(members.items, members.starts[1:-1]), strict=True)
        return [(box, own) for box, own in each if len(own)]

    def cells(self, box: kernels.Ints, wider: int = 1) -> Indices:
        outside = wider * _OUTSIDE
        return self._tree.nearest(box[None], outside, outside + _TWINS * _AROUND, wider * self._far).items

    def sensors(self, box: kernels.Ints) -> Indices:
        """A sensor from each cell of a tile's patch."""
        return np.asarray(self._tree.representatives[self.cells(box)])

    def __call__(self, places: TwoWayTerms, steps: Indices, regressors: Array, wider: int = 1) -> Array:
        """(k, n) at some steps in order, from the places' (k, q, n) regressors at them. `wider` enlarges the patches."""
        variance = np.empty((len(steps), regressors.shape[2]))
        for box, members in self.tiles(places):
            patch = _Patch(self, self.cells(box, wider), steps)
            for run in np.array_split(members, math.ceil(len(members) / _RUN)):
                variance[:, run] = patch.variance(places.take(run), regressors[:, :, run])
        return variance


class _Patch:
    """The posterior at some steps, given some cells' readings."""

    def __init__(self, network: TwoWayVariance, cells: Indices, steps: Indices) -> None:
        precision = network._precision[cells].T
        present = precision > 0
        # One noise for all steps lets them share a factor.
        noise = present.sum(0) / precision.sum(0) if network._is_steady else 1 / np.where(present, precision, 1.0)
        self._parts, self._roots, self._steps = [part[cells] for part in network._parts], network._roots, steps
        matrices, none = (
            [part.between(part) if part.terms else None for part in self._parts],
            np.zeros((len(present), 0, len(cells))),
        )
        self._posterior = posterior = TwoWayPosterior(np.where(present, 0.0, np.nan), none, *matrices, noise)
        self._groups = list(posterior.weights.some(steps))
        passing = posterior.each_step(self._roots.passing @ network._slopes[:, cells])
        shared = posterior.solve(network._shared[:, :, cells])
        self._weights, self._summed = np.concatenate([shared[steps], passing[steps]], axis=1), shared.sum(axis=0)

    def variance(self, places: TwoWayTerms, regressors: Array) -> Array:
        persisting, passing = (ours.between(theirs) for ours, theirs in zip(self._parts, places.parts, strict=True))
        prior = places.persisting.variance() + places.passing.variance()
        prediction = TwoWayPrediction(self._posterior, persisting if places.persisting.terms else None, passing, prior)
        variance = np.empty((len(self._steps), len(prior)))
        for group in self._groups:
            rows = np.searchsorted(self._steps, group.steps)
            variance[rows] = prediction.variance(group, regressors[rows, :0])

        shared = self._roots.shared(places, regressors) - self._summed @ persisting
        rest = np.concatenate([shared, self._roots.passing[self._steps] @ places.passing_slopes], axis=1)
        rest -= (self._weights.reshape(-1, len(passing)) @ passing).reshape(rest.shape)
        return np.asarray(variance + np.einsum("kqn,kqn->kn", rest, rest))
