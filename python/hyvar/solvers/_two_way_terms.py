"""The two parts of a series' covariance, in the form that the local solver takes."""

from typing import NamedTuple

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar.covariance import PairTerm, Pairwise


class TwoWayTerms(NamedTuple):
    """P and Q at n places. Each is a `Pairwise`, plus the products of (f, n) features whose slopes are unknown."""

    persisting: Pairwise
    passing: Pairwise
    persisting_slopes: Array
    passing_slopes: Array

    @property
    def parts(self) -> tuple[Pairwise, Pairwise]:
        return self.persisting, self.passing

    @property
    def whole(self) -> list[Pairwise]:
        """The two parts with their slopes."""
        each = zip(self.parts, (self.persisting_slopes, self.passing_slopes), strict=True)
        return [part.with_terms([*part.terms, PairTerm(slopes)]) for part, slopes in each]

    @property
    def slopes(self) -> Array:
        return np.vstack([self.persisting_slopes, self.passing_slopes])

    def both(self, steps: int = 1) -> Pairwise:
        """The covariance of a mean over so many steps, without the slopes."""
        passing = [term._replace(features=term.features / np.sqrt(steps)) for term in self.passing.terms]
        return self.passing.with_terms([*self.persisting.terms, *passing])

    def take(self, places: Indices | kernels.Ints) -> "TwoWayTerms":
        slopes = self.persisting_slopes[:, places], self.passing_slopes[:, places]
        return TwoWayTerms(self.persisting[places], self.passing[places], *slopes)


class SlopeRoots(NamedTuple):
    """For each set of slopes, F such that FᵀF is about their posterior covariance. `passing` has one for each step.

    `persisting` is for the slopes of both parts, since the passing ones have a mean over the steps.
    """

    persisting: Array
    regressors: Array
    passing: Array

    def shared(self, places: TwoWayTerms, regressors: Array) -> Array:
        """(k, f, n): what the slopes that all steps share multiply, scaled so that they have a variance of 1."""
        slopes = self.persisting @ places.slopes
        every = np.broadcast_to(slopes, (len(regressors), *slopes.shape))
        return np.concatenate([every, self.regressors @ regressors], axis=1)
