"""The results of the methods that span several steps or carry an ensemble."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar._labelled import Form
from hyvar.covariance import slivers
from hyvar.methods._result import Analysis, Errors, Uncertainty


@dataclass(frozen=True, eq=False)
class WindowAnalysis(Analysis):
    """An `Analysis` at a window's step 0, with the trajectory that follows from it.

    Attributes
    ----------
    trajectory : (steps + 1, n) array
        The analysis at every step up to the last one observed, or at every step of a stored series.
    model_errors : (steps, n) array or None
        With a weak constraint, these are the errors η that were added after each of the model's steps.
    inner_iterations : tuple of int
        For `var4d`, it counts the inner iterations of each outer loop. Other methods leave it empty.
    rejected : dict or None
        It maps each observed step to a boolean array, which is True at the readings that the background check threw
        out. It is None if there was no check.

    Examples
    --------
    >>> B, doubling = hv.DiagonalCovariance([1.0]), np.array([[2.0]])
    >>> hv.var4d([0.0], {1: hv.Observations([5.0], sigma=1.0)}, B, doubling).trajectory.round(3)
    array([[2.],
           [4.]])
    """

    trajectory: Any = None
    model_errors: Array | None = None
    inner_iterations: tuple[int, ...] = ()
    _stored: tuple[Uncertainty, Form, tuple[int, ...]] | None = field(default=None, repr=False)

    def trajectory_std(self) -> Any:
        """The standard deviation of the analysis error at every step of a window that was given as a stored series.

        If the window was analysed with a model, run the draws from `members` through that model instead.

        Returns
        -------
        (steps + 1, n) array or xarray object
            It has the form and the unit of `trajectory`.
        """
        if self._stored is None:
            raise ValueError("only a stored series has this; with a model, run result.members(size) through it")
        uncertainty, form, shape = self._stored
        return form.restore(np.ma.filled(uncertainty.spread(None, False), np.nan).reshape(shape))


@dataclass(frozen=True, eq=False)
class EnsembleAnalysis(Analysis):
    """An `Analysis` whose `state` and `std` are an ensemble's mean and spread. `cost` is NaN.

    Attributes
    ----------
    ensemble : like the members given
        These are the analysed members, after inflation and any clipping. `members` draws from this very array, so call
        it before changing the array in place.
    clipped : int
        The number of values that were moved into the bounds, summed over the members.

    Examples
    --------
    >>> hv.letkf([[-1.0], [0.0], [1.0]], hv.Observations([2.0], sigma=1.0)).ensemble.round(2).ravel()
    array([0.29, 1.  , 1.71])
    """

    ensemble: Any = None


@dataclass(frozen=True, eq=False)
class CycledAnalysis(Analysis):
    """An `Analysis` with a row of `state` for every step of a cycled run, from step 0.

    `increment` is `state` less the forecast that had not yet seen those observations, and so is zero
    between analyses. `cost`, `iterations` and `clipped` have one entry for each analysis. `std` is known
    where the method carries it: for the Kalman filter and for ensembles. At each step it has seen the same readings as
    `state` has.

    Attributes
    ----------
    ensemble : like the members given, or None
        The members at the last step, from which a later run can go on. It is None if no members were given.
    covariance : DenseCovariance or None
        The Kalman filter's covariance at the last step, from which a later run can go on. It is None for `cycle`.
    rejected : dict or None
        It maps each observed step to a boolean array, which is True at the readings that the background check threw
        out. It is None if there was no check.

    Examples
    --------
    >>> readings = {2: hv.Observations([4.0], sigma=1.0)}
    >>> hv.cycle([0.0], readings, hv.DiagonalCovariance([1.0]), np.eye(1), steps=3).state.round(3).ravel()
    array([0., 0., 2., 2.])
    """

    ensemble: Any = None
    covariance: Any = None


class Leading:
    """The errors of the first `size` entries of a longer state."""

    def __init__(self, errors: Errors, size: int) -> None:
        self._errors, self._size, self.exact = errors, size, errors.exact

    def variance(self, steps: Indices) -> Array:
        return self._errors.variance(steps)[:, : self._size]

    def draw(self, step: int, size: int, rng: np.random.Generator) -> Array:
        return self._errors.draw(step, size, rng)[:, : self._size]

    def gain(self, step: int) -> Array:
        return self._errors.gain(step)[: self._size]


class Spread:
    """Errors known by their variance at each step, and at the last one by the rows of a root."""

    exact = True

    def __init__(self, variances: Array, root: Array) -> None:
        self._variances, self._root = variances, root

    def variance(self, steps: Indices) -> Array:
        return self._variances[steps]

    def draw(self, step: int, size: int, rng: np.random.Generator) -> Array:
        if step != len(self._variances) - 1:
            raise ValueError("a cycled run keeps its covariance for the last step only; pass step=-1")
        return rng.standard_normal((size, len(self._root))) @ self._root

    def gain(self, step: int) -> Array:
        raise ValueError("a filter keeps no gain matrix; hv.blue gives one")


class MembersSpread(Spread):
    """Errors known by the members of one analysis. They are the very array that the user gets, and not a copy."""

    def __init__(self, variances: Array, members: Array) -> None:
        super().__init__(variances, members)
        self._checksums = members.view(np.uint64).sum(axis=1)

    def draw(self, step: int, size: int, rng: np.random.Generator) -> Array:
        members = self._root
        if not np.array_equal(members.view(np.uint64).sum(axis=1), self._checksums):
            raise ValueError(
                "result.ensemble has been changed in place, so it no longer describes the analysis's errors; "
                "call members() first, or change a copy"
            )
        weights = rng.standard_normal((size, len(members))) / math.sqrt(len(members) - 1)
        draws = np.empty((size, members.shape[1]))
        for span in slivers(*members.shape[::-1]):
            np.matmul(weights, members[:, span] - members[:, span].mean(axis=0), out=draws[:, span])
        return draws
