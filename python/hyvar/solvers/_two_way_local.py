"""The two-way posterior's mean for any number of sensors, by an iteration whose cost is linear in the readings.

In the notation of `_two_way.py`, with S_k = Q + noise at step k's readings, the weights w and their sum a solve

    S_k w_k + P a + X_kᵀ β = d_k,    a = Σ w_k,    β = Σ X_k w_k.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import Pairwise
from hyvar.innovations import NeighbourFactor, Neighbourhoods
from hyvar.solvers._local import LocalCovariance
from hyvar.solvers._step_weights import lower_inverse, lower_root

_NEIGHBOURS = 30
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 500
# The least noise, as a share of a sensor's variance, so that sensors at one position can be told apart.
_JITTER = 1e-10


class TwoWayTerms(NamedTuple):
    """P and Q at n places. Each is a `Pairwise`, plus the products of (f, n) features whose slopes are unknown."""

    persisting: Pairwise | None
    persisting_slopes: Array
    passing: Pairwise
    passing_slopes: Array

    @property
    def parts(self) -> list[Pairwise]:
        """The passing part, and then any that persists."""
        return [self.passing] + ([] if self.persisting is None else [self.persisting])

    def take(self, places: Indices | slice) -> "TwoWayTerms":
        persisting = None if self.persisting is None else self.persisting[places]
        slopes = self.persisting_slopes[:, places], self.passing_slopes[:, places]
        return TwoWayTerms(persisting, slopes[0], self.passing[places], slopes[1])


def _root_of_posterior(information: Array) -> Array:
    """F such that FᵀF is the posterior covariance of slopes whose prior covariance is the identity."""
    return lower_inverse(lower_root(information + np.eye(len(information)))) if len(information) else information


class _Inverse:
    """About the inverse of a covariance with slopes and noise: a neighbour factor, and Woodbury's identity."""

    def __init__(self, part: Pairwise, slopes: Array, noise: Array) -> None:
        self._factor = NeighbourFactor(part, noise, Neighbourhoods.earlier(part, _NEIGHBOURS))
        solved = self._factor.solve(slopes)
        self.root = _root_of_posterior(solved @ slopes.T)
        self._explained = self.root @ solved

    def __call__(self, rows: Array) -> Array:
        return np.asarray(self._factor.solve(rows) - rows @ self._explained.T @ self._explained)


class _StepInverses:
    """About each D_k. Steps that have the same readings and the same noise share a factor."""

    def __init__(self, terms: TwoWayTerms, noise: Array, present: Mask) -> None:
        noise, alike = np.broadcast_to(noise, present.shape), dict[bytes, list[int]]()
        for step in np.flatnonzero(present.any(axis=1)):
            alike.setdefault(np.where(present[step], noise[step], 0.0).tobytes(), []).append(step)
        self.roots, self._each = np.tile(np.eye(len(terms.passing_slopes)), (len(present), 1, 1)), []
        for steps in alike.values():
            read = np.flatnonzero(present[steps[0]])
            inverse = _Inverse(terms.passing[read], terms.passing_slopes[:, read], noise[steps[0], read])
            self.roots[steps] = inverse.root
            self._each.append((steps, read, inverse))

    def __call__(self, rows: Array) -> Array:
        """Of (K, p) or (K, m, p) rows."""
        result = np.zeros(rows.shape)
        for steps, read, inverse in self._each:
            own = rows[steps].take(read, axis=-1)
            for step, solved in zip(steps, inverse(own.reshape(-1, len(read))).reshape(own.shape), strict=True):
                result[step][..., read] = solved
        return result


def _with_slopes(product: Callable[[Array], Array], ours: Array, theirs: Array) -> Callable[[Array], Array]:
    return lambda rows: product(rows) + rows @ ours.T @ theirs


class LocalTwoWay:
    """As `TwoWayPosterior`, of which it has `solved`, `slopes` and `chi_squared`. Every sensor needs a reading."""

    def __init__(self, departures: Array, regressors: Array, terms: TwoWayTerms, noise: Array) -> None:
        self.present = present = ~np.isnan(departures)
        self.departures, self.regressors, self.terms = np.nan_to_num(departures), regressors, terms
        self.noise = noise = np.where(present.any(axis=0) if noise.ndim == 1 else present, noise, 1.0) + _JITTER * sum(part.variance() for part in terms.parts)
        self._covariances = [LocalCovariance(part, part[:0]) for part in terms.parts]
        self._each_step = _StepInverses(terms, noise, present)
        #: Roots of the slopes' posterior covariances: of those at each step, of those that persist, and of β.
        self.passing_roots, self._persisting_root = self._each_step.roots, np.zeros((0, 0))
        self._root = _root_of_posterior(np.einsum("kap,kbp->ab", self._each_step(regressors), regressors))
        self._passing = _with_slopes(self._covariances[0].product, terms.passing_slopes, terms.passing_slopes)
        if terms.persisting is not None:
            self._persisting = _with_slopes(self._covariances[1].product, *[terms.persisting_slopes] * 2)
            self._steps = steps = np.count_nonzero(present.any(axis=1))
            self._mean_noise = 1 / (present / noise).sum(axis=0)
            scaled = [term._replace(features=term.features / np.sqrt(steps)) for term in terms.passing.terms]
            both = terms.persisting.with_terms([*terms.persisting.terms, *scaled])
            self._both = _Inverse(both, terms.persisting_slopes, self._mean_noise)
            self._persisting_root = self._both.root
        self._solve()
        self.chi_squared = float(np.vdot(self.solved, self.departures))

    def shared(self, places: TwoWayTerms, regressors: Array) -> Array:
        """(k, f, n): what the slopes that all steps share multiply, scaled to a posterior variance of 1."""
        slopes = self._persisting_root @ places.persisting_slopes
        return np.concatenate([np.broadcast_to(slopes, (len(regressors), *slopes.shape)), self._root @ regressors], 1)
