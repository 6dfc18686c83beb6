"""The two-way posterior variance near a tile of places, from a patch of cells that stands for all the sensors.

A variance depends on where and how well the field is read, and not on the readings. So a far cell can act as one
sensor that is as precise as all of its own together. The slopes φ are known to the whole network, and not to a patch.
By Woodbury's identity they add rᵀ V r, where V is their posterior covariance and r is the part of φ at a place that
the patch cannot predict from φ at its cells.
"""

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.covariance import Pairwise
from hyvar.solvers._cells import CellTree
from hyvar.solvers._two_way import TwoWayPosterior, TwoWayPrediction
from hyvar.solvers._two_way_local import LocalTwoWay, TwoWayTerms

# A term averages out within a cell that is wider than so many of its lengths.
_LENGTHS = 8.0


class CellReadings:
    """What the sensors of each cell amount to. Every array has a row for each cell."""

    def __init__(self, tree: CellTree, posterior: LocalTwoWay) -> None:
        self.tree, self.posterior, present = tree, posterior, posterior.present
        self.precision = tree.reduce(np.ascontiguousarray((present / posterior.noise).T))
        #: The number of readings at a step that has any.
        self.counts = tree.reduce(present.sum(axis=0)) / np.count_nonzero(self.precision, axis=1)
        self.slopes = self._means(posterior.terms.passing_slopes.T)
        self.shared = self._means(posterior.shared(posterior.terms, posterior.regressors).transpose(2, 0, 1))

    def _means(self, values: Array) -> Array:
        return np.asarray((self.tree.reduce(np.ascontiguousarray(values)).T / self.tree.counts).T)

    def averaged(self, part: Pairwise, cells: Indices) -> Pairwise:
        """A part at the middle of each cell, without what averages out over the cell."""
        own, sizes = part[self.tree.middle[cells]], np.maximum(self.tree.sizes[cells], 1e-12) * self.tree.span
        terms = []
        for term in own.terms:
            length = min((spec[1] for spec, axis in term.correlations if axis is None), default=np.inf)
            left = np.minimum(1 / self.counts[cells] + np.square(_LENGTHS * length / sizes), 1.0)
            terms.append(term._replace(features=term.features * np.sqrt(left)))
        return own.with_terms(terms)


class Patch:
    """The posterior given some cells' readings."""

    def __init__(self, readings: CellReadings, cells: Indices) -> None:
        self._whole = whole = readings.posterior
        precision = readings.precision[cells].T
        present = precision > 0
        if whole.noise.ndim == 1:
            noise = present.sum(axis=0) / precision.sum(axis=0)
        else:
            noise = 1 / np.where(present, precision, 1.0)
        self._parts = [readings.averaged(part, cells) for part in whole.terms.parts]
        passing, *persisting = (part.between(part) for part in self._parts)
        none = np.zeros((len(present), 0, len(cells)))
        self._posterior = TwoWayPosterior(np.where(present, 0.0, np.nan), none, *persisting or [None], passing, noise)
        self._slopes = self._posterior.each_step(whole.passing_roots @ readings.slopes[cells].T)
        self._shared = self._posterior.solve(readings.shared[cells].transpose(1, 2, 0))

    def variance(self, places: TwoWayTerms, steps: Indices, regressors: Array) -> Array:
        """(k, n) at some steps in order, from the places' (k, q, n) regressors at them."""
        passing, *persisting = (ours.between(theirs) for ours, theirs in zip(self._parts, places.parts, strict=True))
        prior = sum(part.variance() for part in places.parts)
        prediction = TwoWayPrediction(self._posterior, *persisting or [None], passing, np.asarray(prior))
        variance = np.empty((len(steps), passing.shape[1]))
        for group in self._posterior.weights.some(steps):
            rows = np.searchsorted(steps, group.steps)
            variance[rows] = prediction.variance(group, regressors[rows, :0])

        whole = self._whole
        rest = np.concatenate([whole.passing_roots[steps] @ places.passing_slopes, whole.shared(places, regressors)], 1)
        weights = np.concatenate([self._slopes[steps], self._shared[steps]], axis=1)
        rest -= (weights.reshape(-1, len(passing)) @ passing).reshape(rest.shape)
        for cross in persisting:
            rest[:, self._slopes.shape[1] :] -= self._shared.sum(axis=0) @ cross
        return np.asarray(variance + np.einsum("kqn,kqn->kn", rest, rest))
