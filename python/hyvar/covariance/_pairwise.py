"""A covariance as a value between two places, which is all that the kernels for many readings need of it."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hyvar import kernels
from hyvar._checks import Array, Indices

# A reading may count as one blurred point if its footprint matters by less than this share of its error. That moves the
# analysis by up to about 0.03 of its standard deviation, and the standard deviation by 0.5%.
_HARMLESS = 0.042
# Blurring keeps a mixture of Gaussians positive definite.
_MIXTURES = (kernels.AUTO_REGRESSIVE, kernels.INVERSE_QUADRATIC)


class PairTerm(NamedTuple):
    """The dot product of two places' (f, n) features, times correlations. With none, the term has a low rank.

    A correlation is a function of the horizontal distance (None), or of that along one of the further axes.
    """

    features: Array
    correlations: tuple[tuple[kernels.TaperSpec, int | None], ...] = ()


class Footprints(NamedTuple):
    """Reading i is the sum over layers l of weights[l, i] times the field at points[l, i]."""

    points: Indices
    weights: Array


def _direction(axis: int | None) -> int:
    return 0 if axis is None else axis + 1


class Pairwise:
    """A sum of terms at n places, or at n readings that each have a footprint of a few places.

    `coordinates` has three horizontal rows, and then those of the further axes, which have one each unless `widths`
    gives them three. `blur` has a row for each direction: a mean square distance that is added to each place's squared
    distance from any other, in the kernels for neighbours only.
    """

    def __init__(
        self,
        coordinates: Array,
        terms: Iterable[PairTerm],
        widths: Sequence[int] | None = None,
        footprints: Footprints | None = None,
        blur: Array | None = None,
    ) -> None:
        self.blur = blur
        self.coordinates, self.footprints = np.ascontiguousarray(coordinates), footprints
        self.terms = [term._replace(features=np.ascontiguousarray(term.features)) for term in terms if len(term[0])]
        self.widths = (1,) * (len(coordinates) - 3) if widths is None else tuple(widths)

    def __len__(self) -> int:
        return (self.coordinates if self.footprints is None else self.footprints.points).shape[1]

    def with_terms(self, terms: Iterable[PairTerm]) -> "Pairwise":
        return Pairwise(self.coordinates, terms, self.widths, self.footprints, self.blur)

    @property
    def points(self) -> "Pairwise":
        """The places that the readings are made of."""
        return self if self.footprints is None else Pairwise(self.coordinates, self.terms, self.widths)

    def __getitem__(self, places: Any) -> "Pairwise":
        footprints = self.footprints
        if footprints is not None:
            points = footprints.points[:, places]
            weights, (places, within) = footprints.weights[:, places], np.unique(points, return_inverse=True)
            footprints = Footprints(within.reshape(points.shape), weights)

        def cut(rows: Array) -> Array:
            is_indices = isinstance(places, np.ndarray) and places.dtype != bool
            return np.asarray(rows.take(places, axis=1) if is_indices else rows[:, places])

        terms = [term._replace(features=cut(term.features)) for term in self.terms]
        blur = None if self.blur is None else cut(self.blur)
        return Pairwise(cut(self.coordinates), terms, self.widths, footprints, blur)

    @staticmethod
    def joined(parts: "Sequence[Pairwise]") -> "Pairwise":
        """One covariance's places, from several sets of them."""
        each = zip(*(part.terms for part in parts), strict=True)
        terms = [own[0]._replace(features=np.hstack([term.features for term in own])) for own in each]
        return Pairwise(np.hstack([part.coordinates for part in parts]), terms, parts[0].widths)

    def through(self, operator: Any) -> "Pairwise":
        """As the rows of a sparse matrix see these places."""
        matrix = scipy.sparse.csr_matrix(operator)
        sizes = np.diff(matrix.indptr)
        if np.all(sizes == 1) and np.all(matrix.data == 1):
            return self[matrix.indices]
        # A layer that a reading does not need repeats its first point, with no weight.
        used = np.arange(max(sizes.max(initial=0), 1))[:, None] < sizes
        entries = matrix.indptr[:-1] + np.arange(len(used))[:, None] * used
        points, weights = np.append(matrix.indices, 0)[entries], np.append(matrix.data, 0)[entries] * used
        seen = Pairwise(self.coordinates, self.terms, self.widths, Footprints(points.astype(np.int64), weights))
        return seen if np.bincount(points.ravel(), minlength=len(self)).all() else seen[:]

    def read(self, values: Array) -> Array:
        """From a last axis over the points to one over the readings."""
        if self.footprints is None:
            return values
        return np.asarray(
            sum(values.take(own, axis=-1) * weights for own, weights in zip(*self.footprints, strict=True))
        )

    def unread(self, rows: Array) -> Array:
        """The transpose of `read`."""
        if self.footprints is None:
            return rows
        (points, weights), size = self.footprints, self.coordinates.shape[1]
        return np.array([np.bincount(points.ravel(), (weights * row).ravel(), size) for row in rows], float).reshape(
            -1, size
        )

    @cached_property
    def _merged(self) -> "Pairwise":
        """With each reading as one point in the middle of its footprint, blurred by the footprint's size."""
        assert self.footprints is not None
        (points, weights), terms = self.footprints, [own._replace(features=self.read(own[0])) for own in self.terms]
        shares = np.abs(weights) * np.sqrt(self.points.variance())[points]
        shares /= np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
        moves = self.coordinates.take(points, axis=1)
        first = moves[:, 0].copy()
        moves -= first[:, None]
        middle = np.einsum("ln,cln->cn", shares, moves)
        moves -= middle[:, None]
        squares = np.einsum("ln,cln,cln->cn", shares, moves, moves)
        blur = np.add.reduceat(squares, np.cumsum([0, 3, *self.widths])[:-1])
        return Pairwise(first + middle, terms, self.widths, None, blur)

    @property
    def centred(self) -> "Pairwise":
        """With each reading as one point, in the middle of its footprint."""
        return self if self.footprints is None else Pairwise(self._merged.coordinates, self._merged.terms, self.widths)

    def simplified(self, noise: Array) -> "Pairwise":
        """With each reading as one blurred point, if beside this variance of their errors that makes no difference."""
        specs = [spec for term in self.terms for spec, _ in term.correlations]
        if self.footprints is None or any(callable(spec) or spec[0] not in _MIXTURES for spec in specs):
            return self
        if not specs:
            return self.centred
        own, middle = self.local, self.centred.local
        (centre,), at_centre, variance = middle._layers(), middle.variance(), own.variance()
        shared = sum(kernels.covariances(own.model, layer.T, centre.T) for layer in own._layers())
        # The first is the variance of a reading less the field at its centre. That misses what a smooth field loses.
        changes = (
            at_centre + variance - 2 * shared,
            7 * (at_centre - variance) ** 2 / np.where(variance > 0, variance, 1),
        )
        return self._merged if np.all(np.maximum(*changes) <= _HARMLESS**2 * noise) else self

    @property
    def local(self) -> "Pairwise":
        """The terms that have a correlation."""
        return self.with_terms(term for term in self.terms if term.correlations)

    def low_rank(self) -> Array:
        """(r, n): the features of the other terms."""
        parts = [self.read(term.features) for term in self.terms if not term.correlations]
        return parts[0] if len(parts) == 1 else np.vstack([np.zeros((0, len(self))), *parts])

    @property
    def features(self) -> Array:
        return self.terms[0].features if len(self.terms) == 1 else np.vstack([term.features for term in self.terms])

    @property
    def model(self) -> kernels.Model:
        terms = [(len(rows), [(spec, _direction(axis)) for spec, axis in own]) for rows, own in self.terms]
        return (3, *self.widths), terms

    def _layers(self) -> list[Array]:
        """The rows of each layer's points, as the kernels take them."""
        spreads = np.zeros((1 + len(self.widths), self.coordinates.shape[1])) if self.blur is None else self.blur
        rows = np.vstack([self.coordinates, spreads, self.features])
        if self.footprints is None:
            return [rows]
        layers = [rows.take(points, axis=1) for points in self.footprints.points]
        for layer, weights in zip(layers, self.footprints.weights, strict=True):
            layer[len(self.coordinates) + len(spreads) :] *= weights
        return layers

    def readings(self, noise: Array | float) -> kernels.Readings:
        """With this variance of each one's own error."""
        table = np.ascontiguousarray(np.array(self._layers()).transpose(2, 0, 1))
        return kernels.Readings(self.model, table, np.full(len(self), noise, np.float64))

    def variance(self) -> Array:
        total = np.zeros(self.coordinates.shape[1])
        for features, _ in self.terms:
            total += np.einsum("fn,fn->n", features, features)
        if self.footprints is None or not self.terms:
            return self.read(total)
        total, layers = (total[self.footprints.points] * self.footprints.weights**2).sum(axis=0), self._layers()
        for count, layer in enumerate(layers):
            for other in layers[:count]:
                total += 2 * kernels.covariances(self.model, layer.T, other.T)
        return np.asarray(total)

    def direction(self, axis: int | None) -> Array:
        """The rows of the coordinates that make up a direction."""
        edges = np.cumsum([0, 3, *self.widths])
        return self.coordinates[edges[_direction(axis)] : edges[_direction(axis) + 1]]

    def _term_between(self, term: PairTerm, other: "Pairwise", theirs: Array, weights: Array | None) -> Array:
        """A term's matrix between the points, or `weights` times that."""
        ours, size, result = term.features, theirs.shape[1], None
        if not term.correlations:
            return np.asarray((ours.T if weights is None else weights @ ours.T) @ theirs)
        # The kernel takes a direction of up to three coordinates together with a direction of one.
        waiting = sorted(term.correlations, key=lambda own: -len(self.direction(own[1])))
        while waiting:
            taken = [waiting.pop(0)] + ([waiting.pop()] if waiting and len(self.direction(waiting[-1][1])) == 1 else [])
            at, to = np.zeros((4, ours.shape[1])), np.zeros((4, size))
            for row, (_, axis) in zip((0, 3), taken, strict=False):
                for rows, own in ((at, self.direction(axis)), (to, other.direction(axis))):
                    rows[row : row + len(own)] = own
            places, features = (kernels.pack(rows, kernels.allocate(len(rows), size)) for rows in (to, theirs))
            across, up = [*(spec for spec, _ in taken), (kernels.ONE, 1.0, ())][:2]
            whole = weights if result is None and not waiting else None
            found = kernels.correlate(
                kernels.Cloud(places, features, size, None), at.T.copy(), ours.T.copy(), across, up, whole
            )
            if whole is not None:
                return found
            result, ours, theirs = (
                found if result is None else np.multiply(result, found, out=result),
                ours[:0],
                theirs[:0],
            )
        assert result is not None
        return result if weights is None else weights @ result

    def between(self, other: "Pairwise", weights: Array | None = None) -> Array:
        """The exact matrix between these and other places or readings, or (k, n) `weights` times it."""
        weights, total = None if weights is None else self.unread(weights), None
        for term, theirs in zip(self.terms, other.terms, strict=True):
            found = self._term_between(term, other, theirs.features, weights)
            total = found if total is None else np.add(total, found, out=total)
        if total is None:
            return np.zeros((len(self if weights is None else weights), len(other)))
        return other.read(total) if weights is not None else self.read(other.read(total).T).T


def sum_of(size: int, parts: Iterable[tuple[float, Pairwise, Any]]) -> Pairwise:
    """Weighted covariances, each on some of `size` places. Directions that agree are kept once."""
    directions, known, terms = [np.zeros((3, size))], [np.zeros(size, bool)], []

    def axis_of(rows: Array, slot: Any) -> int | None:
        each = enumerate(zip(directions, known, strict=True))
        alike = (
            k for k, (own, filled) in each if len(own) == len(rows) and np.all((own[:, slot] == rows) | ~filled[slot])
        )
        if (number := next(alike, len(directions))) == len(directions):
            directions.append(np.zeros((len(rows), size)))
            known.append(np.zeros(size, bool))
        directions[number][:, slot], known[number][slot] = rows, True
        return number - 1 if number else None

    for weight, part, slot in parts:
        for features, correlations in part.terms:
            rows = np.zeros((len(features), size))
            rows[:, slot] = math.sqrt(weight) * features
            terms.append(PairTerm(rows, tuple((spec, axis_of(part.direction(k), slot)) for spec, k in correlations)))
    return Pairwise(np.vstack(directions), terms, [len(own) for own in directions[1:]])
