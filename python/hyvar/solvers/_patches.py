"""Patches: a few hundred sensors or cells of them that stand for a whole network, as it looks from one small region."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import PairTerm, Pairwise
from hyvar.innovations import Lattice, evenly
from hyvar.solvers._cells import halves, over_cells
from hyvar.solvers._two_way import TwoWayPosterior, TwoWayPrediction
from hyvar.solvers._two_way_terms import SlopeRoots, TwoWayTerms

# Sensors are left out in blocks of at most this many.
_BLOCK = 128
# A patch has so many cells outside its block or its tile, and never more than the second number.
_OUTSIDE, _MOST_OUTSIDE = 144, 900
# A tile that holds fewer sensors than this has more, up to so many times as many.
_FULL, _EMPTY = 32, 3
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
# A sample has so many tiles and so many places in each. The patches' width is settled on so many of its steps.
_TILES, _PLACES, _PROBED_STEPS = 4, 48, 8
# Patches are wide enough if doubling them changes the variances by this share, in root mean square.
_SETTLED = 0.01


def enough_width(variances: Callable[[int], Array]) -> int:
    """How many times their usual number of cells the patches need, from the `variances` that each number gives."""
    found = variances(1)
    for wider in (1, 2):
        better = variances(2 * wider)
        if np.nanmean(np.square(found / np.maximum(better, np.finfo(float).tiny) - 1)) <= _SETTLED**2:
            return wider
        found = better
    return 4


def patches_round(
    sensors: Pairwise, groupings: Sequence[Indices], wanted: Mask, wider: int
) -> Iterator[tuple[Indices, list[tuple[int, Mask]]]]:
    """Patches in which each `wanted` sensor, under each grouping, has enough neighbours from other groups.

    With a patch's sensors come the numbers of some groupings, and for each the sensors that this patch serves.
    """
    positions = Lattice(sensors)(sensors.coordinates)
    tree, points = kernels.Tree(positions), np.pad(positions.T, ((0, 0), (0, kernels.AXES - len(positions))))
    far = tree.far(0)
    keys = [np.unique(groups, return_inverse=True)[1].astype(np.int32) for groups in groupings]
    large = [np.bincount(own)[own] > _LARGE_GROUP for own in keys]

    def patch(core: Indices, way: int | None = None) -> Indices:
        box = np.concatenate([points[core].min(axis=0), points[core].max(axis=0)])[None]
        labels = None if way is None else keys[way]
        barred = None if labels is None else (labels[core[:1, None]] + np.arange(2)).astype(np.int32)
        return np.union1d(
            core,
            tree.representatives[
                tree.nearest(
                    box, wider * _OUTSIDE, wider * _OUTSIDE + 2 * _BLOCK, far, keys=labels, barred=barred
                ).items
            ],
        )

    for block in halves(points.astype(np.float64), np.arange(len(points)), _BLOCK, wanted):
        block = block[wanted[block]]
        small = [(way, own) for way in range(len(keys)) if len(own := block[~large[way][block]])]
        if small:
            shared = patch(np.concatenate([own for _, own in small]))
            yield shared, [(way, np.isin(shared, own)) for way, own in small]
        for way, labels in enumerate(keys):
            for label in np.unique(labels[block[large[way][block]]]):
                alone = patch(core := block[labels[block] == label], way)
                yield alone, [(way, np.isin(alone, core))]


Patches: TypeAlias = dict[bytes, "_Patch"]


class PatchTiling:
    """Tiles for places like those of `cover`, and for each tile the cells of the sensors that make up its patch."""

    def __init__(self, sensors: TwoWayTerms, cover: TwoWayTerms) -> None:
        every = np.hstack([sensors.passing.coordinates, cover.passing.coordinates])
        self._lattice = Lattice(sensors.both(), every)
        self.tree = tree = kernels.Tree(self._lattice(sensors.passing.coordinates))
        self._tiles = tree.tiles(self._lattice.whole, _AROUND)
        self._twins = (tree.far(0) == 0) & (tree.counts > 1) & (tree.counts <= _TWINS)

    def tiles(self, places: TwoWayTerms) -> list[tuple[kernels.Ints, kernels.Ints]]:
        """The box and the places of each tile that holds any. A place's tile does not depend on the other places."""
        members = kernels.locate(self._tiles, self._lattice(places.passing.coordinates))
        each = zip(self._tiles[:, : 2 * kernels.AXES], np.split(members.items, members.starts[1:-1]), strict=True)
        return [(box, own) for box, own in each if len(own)]

    def sample(self, places: TwoWayTerms) -> list[tuple[kernels.Ints, Indices]]:
        """The widest of the `tiles` and a few others, each with some of its places."""
        tiles = self.tiles(places)
        widest = np.argmax([np.diff(box.reshape(2, -1), axis=0).sum() for box, _ in tiles])
        chosen = (tiles[number] for number in np.union1d(evenly(np.arange(len(tiles)), _TILES + 1)[1:-1], [widest]))
        return [(box, evenly(members.astype(np.int64), _PLACES)) for box, members in chosen]

    def cells(self, box: kernels.Ints, wider: int = 1) -> kernels.Ints:
        """The emptier a tile is, the more its places depend on sensors all round it, so the more cells it takes."""
        within = len(self.tree.nearest(box[None], 1, _FULL).items)
        wanted = wider * round(_OUTSIDE * _FULL / max(within, _FULL / _EMPTY))
        return self.tree.cover(box[None], min(wanted, _MOST_OUTSIDE), _TWINS * _AROUND, self._twins).items


class StepVariance(NamedTuple):
    """The variance at k steps and n places, but for what depends on the places' own regressors."""

    #: (k, n), without β. The (k, q, n) regressors as the patches predict them are multiplied by `root`, which is β's F.
    rest: Array
    predicted: Array
    root: Array

    def total(self, rows: Indices, regressors: Array) -> Array:
        missed = self.root @ regressors - self.predicted[rows]
        return np.asarray(self.rest[rows] + np.einsum("kqn,kqn->kn", missed, missed))


class TwoWayVariance:
    """The two-way posterior variance, from a patch of cells for each tile of places.

    A variance depends on where and how well the field is read, and not on the readings. So a far cell can act as one
    sensor that is as precise as all of its own together. Slopes on features φ are known to the whole network, not to a
    patch. By Woodbury's identity they add rᵀ V r, where V is their posterior covariance and r is the part of φ at a
    place that the patch cannot predict from φ at its cells.
    """

    def __init__(
        self,
        tiling: PatchTiling,
        terms: TwoWayTerms,
        regressors: Array,
        precision: Array,
        roots: SlopeRoots,
        cover: TwoWayTerms,
    ) -> None:
        """`precision` is (K, p): the inverse of each reading's noise, or zero where it is missing."""
        self._tiling, self._tree = tiling, (tree := tiling.tree)
        self._roots = roots
        self._is_steady = bool(np.all((precision == precision.max(axis=0)) | (precision == 0)))
        self._precision = over_cells(tree, np.ascontiguousarray(precision.T))
        self._slopes, self._shared = self._means(terms.passing_slopes), self._means(roots.shared(terms, regressors))

        across = np.ascontiguousarray(terms.passing.coordinates[:3].T)
        sizes = np.linalg.norm(over_cells(tree, across, np.maximum) - over_cells(tree, across, np.minimum), axis=1)
        counts = over_cells(tree, np.count_nonzero(precision, axis=0)) / np.count_nonzero(self._precision, axis=1)
        coordinates = self._means(terms.passing.coordinates)
        self._parts = [self._averaged(part, coordinates, sizes, counts) for part in terms.parts]

        steps = evenly(np.arange(len(precision)), _PROBED_STEPS)
        probes = cover.take(np.concatenate([members for _, members in tiling.sample(cover)]))
        self._width = 1
        self._width = enough_width(lambda wider: self(probes, steps, wider).rest)

    def _means(self, values: Array) -> Array:
        return np.asarray(over_cells(self._tree, np.ascontiguousarray(values.T)).T / self._tree.counts)

    def _averaged(self, part: Pairwise, coordinates: Array, sizes: Array, counts: Array) -> Pairwise:
        """A part at the centre of each cell, without what averages out over the cell's readings."""
        terms = []
        for features, correlations in part.terms:
            lengths = [spec[1] for spec, axis in correlations if axis is None and isinstance(spec, tuple)]
            reach = _LENGTHS * min(lengths, default=sizes[0] + 1)
            left = np.minimum(1 / counts + np.square(reach / np.maximum(sizes, reach)), 1.0)
            terms.append(PairTerm(self._means(features) * np.sqrt(left), correlations))
        return Pairwise(coordinates, terms)

    def __call__(
        self, places: TwoWayTerms, steps: Indices, wider: int = 1, kept: Patches | None = None
    ) -> StepVariance:
        """At some steps in order. `wider` enlarges the patches, and `kept` holds on to them for other steps."""
        roots, size = self._roots, len(places.passing)
        found = StepVariance(
            np.empty((len(steps), size)), np.empty((len(steps), len(roots.regressors), size)), roots.regressors
        )
        for box, members in self._tiling.tiles(places):
            patch = (kept or {}).get(box.tobytes()) or _Patch(self, self._tiling.cells(box, wider * self._width))
            predict = patch.at_steps(steps)
            for run in np.array_split(members, math.ceil(len(members) / _RUN)):
                found.rest[:, run], found.predicted[:, :, run] = predict(places.take(run))
            if kept is not None:
                patch.posterior.weights.forget()
                kept[box.tobytes()] = patch
        return found


class _Patch:
    """The posterior given some cells' readings."""

    def __init__(self, network: TwoWayVariance, cells: kernels.Ints) -> None:
        self._network, self._cells, precision = network, cells, network._precision[cells].T
        present = precision > 0
        # One noise for all steps lets them share a factor.
        noise = present.sum(0) / precision.sum(0) if network._is_steady else 1 / np.where(present, precision, 1.0)
        self._parts = persisting, passing = [part[cells] for part in network._parts]
        matrices = persisting.between(persisting), passing.between(passing)
        none = np.zeros((len(present), 0, len(cells)))
        self.posterior = posterior = TwoWayPosterior(np.where(present, 0.0, np.nan), none, *matrices, noise)
        self._lasting, self._summed = posterior.persisting_in(network._shared[:, :, cells])

    def at_steps(self, steps: Indices) -> Callable[[TwoWayTerms], tuple[Array, Array]]:
        """What gives the first two parts of a `StepVariance` at any places."""
        network, roots, each_step = self._network, self._network._roots, self.posterior.weights
        groups, slopes = list(each_step.some(steps)), roots.passing[steps]
        rows = [np.searchsorted(steps, group.steps) for group in groups]
        shared = network._shared[:, :, self._cells][steps] - self._lasting
        weights = np.concatenate([slopes @ network._slopes[:, self._cells], shared], axis=1)
        for group, own in zip(groups, rows, strict=True):
            weights[own] = each_step.times(group, weights[own])
        ends = np.cumsum([slopes.shape[1], len(roots.persisting)])

        def predict(places: TwoWayTerms) -> tuple[Array, Array]:
            persisting, passing = (ours.between(theirs) for ours, theirs in zip(self._parts, places.parts, strict=True))
            prior = places.persisting.variance() + places.passing.variance()
            prediction = TwoWayPrediction(self.posterior, persisting, passing, prior)
            variance = np.empty((len(steps), len(prior)))
            for group, own in zip(groups, rows, strict=True):
                variance[own] = prediction.variance(group, np.zeros((len(own), 0, len(prior))))
            predicted = (weights.reshape(-1, len(passing)) @ passing).reshape(*weights.shape[:2], -1)
            predicted[:, ends[0] :] += self._summed @ persisting
            predicted[:, : ends[0]] -= slopes @ places.passing_slopes
            predicted[:, ends[0] : ends[1]] -= roots.persisting @ places.slopes
            missed = predicted[:, : ends[1]]
            return variance + np.einsum("kqn,kqn->kn", missed, missed), predicted[:, ends[1] :]

        return predict
