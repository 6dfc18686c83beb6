"""The local solver: conjugate gradients on a stand-in for B, and the variance from tiles."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar._warnings import ConvergenceWarning, warn
from hyvar.covariance import Pairwise, batches
from hyvar.innovations import NeighbourFactor, Neighbourhoods
from hyvar.solvers._local_covariance import LocalCovariance
from hyvar.solvers._tiles import LocalVariance

_NEIGHBOURS = 24
_MOST_ITERATIONS = 1000
# The root mean square residual that is left, as a share of each reading's error.
_RESIDUAL = 5e-4


def _dots(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ki,ki->k", left, right))


def _only(places: Pairwise, terms: Indices) -> Pairwise:
    """With some of the terms that have a correlation."""
    return places.with_terms(places.local.terms[number] for number in terms)


def conjugate_rows(
    product: Callable[[Array], Array],
    nearly_solve: Callable[[Array], Array],
    rows: Array,
    done: Callable[[Array, Array, Array], Mask],
    limit: int = _MOST_ITERATIONS,
    polish: bool = False,
) -> tuple[Array, Indices, Mask]:
    """Flexible conjugate gradients for each row: the solutions, their iterations and whether they converged.

    A row stops when `done` says so of its residual, that residual's squared norm through `nearly_solve`, and the
    solution's through `product`. So it does not depend on the other rows. If `nearly_solve` is very near, `polish`
    adds its last answer, which is then a further digit or two for nothing.
    """
    solution, iterations, converged = np.zeros(rows.shape), np.zeros(len(rows), np.int64), np.asarray(~rows.any(axis=1))
    going = np.flatnonzero(~converged)
    residual, energy = rows[going], np.zeros(len(going))
    direction = nearly_solve(residual)
    while len(going):
        image = product(direction)
        curvature, slope = _dots(direction, image), _dots(direction, residual)
        length = np.divide(slope, curvature, out=np.zeros(len(going)), where=curvature > 0)
        solution[going] += length[:, None] * direction
        residual -= length[:, None] * image
        energy += length * slope
        iterations[going] += 1
        step = nearly_solve(residual)
        converged[going] = done(residual, _dots(residual, step), energy)
        if not (kept := ~converged[going] & (curvature > 0) & (iterations[going] < limit)).all():
            if polish:
                solution[going[~kept]] += step[~kept]
            going, residual, energy, curvature = going[kept], residual[kept], energy[kept], curvature[kept]
            step, image, direction = step[kept], image[kept], direction[kept]
        direction *= -(_dots(step, image) / curvature)[:, None]
        direction += step
    return solution, iterations, converged


class LocalSystem:
    """H B Hᵀ plus (p,) variances of `noise`, which are infinite where a reading is missing."""

    def __init__(self, covariance: LocalCovariance, noise: Array) -> None:
        self.covariance, self._size = covariance, len(noise)
        present = np.isfinite(noise)
        self._present = slice(None) if present.all() else np.flatnonzero(present)
        local = covariance.sensors.local
        self._sensors, self._noise = local if present.all() else local[self._present], noise[self._present]
        self._low_rank = covariance.low_rank[:, self._present]
        # Rounding hides any error that is smaller than this.
        self._noise = np.maximum(self._noise, kernels.JITTER * self._sensors.centred.variance())
        self.limit, self.residual = _MOST_ITERATIONS, _RESIDUAL
        #: Of each row in the latest solve.
        self.iterations, self.converged = np.zeros(0, np.int64), np.ones(0, bool)

    def _whole(self, rows: Array) -> Array:
        if isinstance(self._present, slice):
            return rows
        whole = np.zeros((len(rows), self._size))
        whole[:, self._present] = rows
        return whole

    @cached_property
    def _factor(self) -> NeighbourFactor:
        return NeighbourFactor(self._sensors, self._noise, Neighbourhoods.earlier(self._sensors, _NEIGHBOURS))

    @cached_property
    def _guessed(self) -> tuple[Array, Array]:
        """With F the features of low rank and A the rest, as the factor has it: W with W (I + F A⁻¹ Fᵀ) Wᵀ = I, and
        W F A⁻¹.
        """
        solved = self._factor.solve(self._low_rank)
        inner = solved @ self._low_rank.T
        values, vectors = scipy.linalg.eigh((inner + inner.T) / 2)
        whitener = (vectors / np.sqrt(1 + np.maximum(values, 0))).T
        return whitener, whitener @ solved

    def _solve(self, rows: Array, low_rank: bool) -> Array:
        def product(weights: Array) -> Array:
            return self.covariance.product(self._whole(weights), low_rank)[:, self._present] + self._noise * weights

        def nearly_solve(residual: Array) -> Array:
            found = self._factor.solve(residual)
            return (
                found - residual @ self._guessed[1].T @ self._guessed[1] if low_rank and len(self._low_rank) else found
            )

        def done(residual: Array, left: Array, energy: Array) -> Mask:
            squares = _dots(residual, residual / self._noise)
            if low_rank:
                return np.asarray(squares <= self.residual**2 * energy)
            # These are the rows of low rank. They serve only the variance, and each has an energy of 1 or less.
            return np.asarray((squares <= 1e-5 * len(self._noise)) & (left <= 1e-6 * energy))

        if not len(self._noise):
            self.iterations, self.converged = np.zeros(len(rows), np.int64), np.ones(len(rows), bool)
            return rows
        with kernels.serial_blas:
            found = [
                conjugate_rows(product, nearly_solve, rows[span], done, self.limit)
                for span in batches(len(rows), self._size)
            ]
        solution, self.iterations, self.converged = map(np.concatenate, zip(*found, strict=True))
        return solution

    def solve(self, rows: Array) -> Array:
        """The weights (H B Hᵀ + noise)⁻¹ d for each row d. They are zero where a reading is missing."""
        return self._whole(self._solve(rows[:, self._present], True))

    @cached_property
    def _tiles(self) -> list[tuple[Indices, LocalVariance | None]]:
        """Each set of terms that shares no sensor with the others, such as one field's, and the variance left of it."""
        covariance, found = self.covariance, []
        seen = np.array([term.features.any(axis=0) for term in self._sensors.centred.terms], bool)
        count, sets = connected_components(seen @ seen.T, directed=False) if len(seen) else (0, None)
        for terms in (np.flatnonzero(sets == number) for number in range(count)):
            own, places = seen[terms].any(axis=0), _only(covariance.places, terms)
            sensors = _only(self._sensors if own.all() else self._sensors[own], terms)
            shared = covariance.gather, covariance.tiling if len(self._noise) == self._size else None
            found.append((terms, LocalVariance(sensors, self._noise[own], places, *shared) if own.any() else None))
        return found

    @cached_property
    def _woodbury(self) -> tuple[Array, Array]:
        """As `_guessed`, with A itself. Its rows are solved for, since the errors of F's own need not cancel."""
        guess = self._guessed[0]
        solved = self._solve(rows := guess @ self._low_rank, False)
        if not self.converged.all():
            warn("the local solver did not converge for the standard deviation, which may be wrong", ConvergenceWarning)
        inner = solved @ rows.T
        values, vectors = scipy.linalg.eigh(guess @ guess.T + (inner + inner.T) / 2)
        further = (vectors / np.sqrt(np.abs(values))).T
        return further @ guess, further @ solved

    def local_variance(self, places: Pairwise | None = None, cells: int | None = None) -> Array:
        """The posterior variance if the terms of low rank were known, perhaps from so many `cells` for each tile."""
        own, total = self.covariance.places if places is None else places, None
        for terms, tiles in self._tiles:
            part = _only(own, terms)
            found = part.variance() if tiles is None else tiles(None if places is None else part, cells)
            total = found if total is None else total + found
        return np.zeros(len(own)) if total is None else total

    def variance(self, places: Pairwise | None = None, cells: int | None = None) -> Array:
        """The posterior variance at the covariance's own places, or at some of them."""
        own, total = self.covariance.places if places is None else places, self.local_variance(places, cells)
        if len(self._low_rank):
            with kernels.serial_blas:
                (whitener, weights), features = self._woodbury, own.low_rank()
                for span in batches(len(weights), len(own)):
                    left = whitener[span] @ features - self.covariance.spread(self._whole(weights[span]), places, False)
                    total += np.einsum("rn,rn->n", left, left)
        return total
