"""Gaussian correlations on a grid from a recursive filter."""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import toeplitz
from scipy.optimize import least_squares

from hyvar import kernels
from hyvar._checks import Array
from hyvar.covariance._grid import GridCovariance, grid_shape, lengths_in_cells


class RecursiveFilterCovariance(GridCovariance, kind="recursive-filter"):
    """The Gaussian correlation ``exp(-r² / 2 length²)`` on a grid, by a compiled recursive filter.

    The root is one sweep of a third-order filter along each axis, so the cost is linear in the
    number of cells and independent of the length. Each sweep starts from its stationary state, so
    the variance is exact and the edges distort nothing. Along an axis the correlation is within
    0.01 of the Gaussian for lengths of five cells or more, and within 0.025 for shorter ones.
    For walls or periodic axes use `DiffusionCovariance`.

    Parameters
    ----------
    shape : int or tuple of int
        The number of cells along each of one to three axes. A state is the field flattened in C order.
    sigma : float or array
        The error's standard deviation, in the field's unit. It is one number, or an array that has the grid's shape or
        is flat.
    length : float or sequence of float
        The Gaussian's length, for all axes or for each. It is in the unit of `spacing`, and at most 10,000 cells.
    spacing : float or sequence of float
        The distance between neighbouring cells, for all axes or for each. By default lengths count cells.

    Examples
    --------
    >>> B = hv.RecursiveFilterCovariance((30, 40), 2.0, length=5)
    >>> (B @ np.eye(1200)[0])[[0, 5, 5 * 40]].round(1)
    array([4. , 2.4, 2.4])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        sigma: ArrayLike,
        *,
        length: float | Sequence[float],
        spacing: float | Sequence[float] = 1.0,
    ) -> None:
        grid = grid_shape(shape)
        lengths = lengths_in_cells(length, spacing, grid)
        self._assemble(grid, sigma, lengths, [_feedback(length) for length in lengths])

    def _assemble(self, shape: Sequence[int], sigma: ArrayLike, length: Any, feedback: Sequence[Any]) -> None:
        # The feedback is stored, because fitting it again on another machine would change its last digits.
        grid = tuple(shape)
        axes = [_Sweep(grid[axis:], tuple(feedback[axis])) for axis in range(len(grid)) if grid[axis] > 1]
        super().__init__(grid, sigma, axes, None, {"length": length, "feedback": feedback})

    @classmethod
    def _restore(cls, values: dict[str, Any]) -> "RecursiveFilterCovariance":
        self = cls.__new__(cls)
        self._assemble(**values)
        return self


class _Sweep:
    """The root ``F T`` along the first of some trailing axes: T starts the filter F in equilibrium."""

    def __init__(self, trailing: tuple[int, ...], feedback: tuple[float, ...]) -> None:
        self._lines = (-1, trailing[0], math.prod(trailing[1:]))
        self._coefficients, start = _design(feedback)
        self._start = start[: trailing[0], : trailing[0]]

    def multiply(self, x: Array, transpose: bool) -> Array:
        lines = np.ascontiguousarray(x).reshape(self._lines)
        if not transpose:
            lines[:, :3] = self._start @ lines[:, :3]
        kernels.recursive_filter(lines, self._coefficients, transpose)
        if transpose:
            lines[:, :3] = self._start.T @ lines[:, :3]
        return lines.reshape(x.shape)

    def solve(self, x: Array, transpose: bool) -> Array:
        lines, undo = x.reshape(self._lines), np.linalg.inv(self._start)
        if transpose:
            lines[:, :3] = undo.T @ lines[:, :3]
            lines = lines[:, ::-1]
        result = lines.copy()
        for lag in 1, 2, 3:
            result[:, lag:] -= self._coefficients[lag] * lines[:, :-lag]
        result /= self._coefficients[0]
        if transpose:
            return result[:, ::-1].reshape(x.shape)
        result[:, :3] = undo @ result[:, :3]
        return result.reshape(x.shape)


@functools.lru_cache(maxsize=256)
def _design(feedback: tuple[float, ...]) -> tuple[Array, Array]:
    """The filter's four coefficients, and the matrix T for its first three inputs."""
    # Levinson's recursion backwards gives the best predictors from 2, 1 and 0 earlier values. Its
    # differences cancel badly at long lengths, so it runs in exact arithmetic.
    predictors, errors = [[Fraction(c) for c in feedback]], [Fraction(1)]
    while predictors[0]:
        *rest, reflection = predictors[0]
        kept = 1 - reflection**2
        predictors.insert(0, [(a + reflection * b) / kept for a, b in zip(rest, rest[::-1], strict=True)])
        errors.insert(0, errors[0] / kept)
    deviations = [math.sqrt(error / errors[0]) for error in errors]
    first = np.zeros((3, 3))
    for i in range(3):
        first[i] = np.array(predictors[i][::-1], dtype=float) @ first[:i]
        first[i, i] = deviations[i]
    start = toeplitz([1, -feedback[0], -feedback[1]], np.zeros(3)) @ first / deviations[3]
    return np.array([deviations[3], *feedback]), start


@functools.lru_cache(maxsize=256)
def _feedback(length: float) -> tuple[float, ...]:
    """The recursion, with one real pole and a complex pair, whose autocorrelation is nearest to the Gaussian."""
    # Below this, neighbours are uncorrelated to double precision.
    length = max(length, 0.1)
    lags = np.arange(48) * max(1, round(length / 6))

    def poles(rates: Array) -> Array:
        return np.exp(-np.array([rates[0], complex(*rates[1:]), complex(*rates[1:]).conjugate()]) / length)

    def misfit(rates: Array) -> Array:
        p = poles(rates)
        residues = p**2 / ((p - np.roll(p, 1)) * (p - np.roll(p, 2)) * (1 - np.outer(p, p)).prod(axis=1))
        covariance = (residues * p ** lags[:, None]).sum(axis=1).real
        return np.asarray(covariance / covariance[0] - np.exp(-0.5 * (lags / length) ** 2))

    best = least_squares(misfit, [1.2, 1.1, 1.4], bounds=([0.3, 0.3, 0.05], [4, 4, 3])).x
    return tuple((-np.poly(poles(best)).real[1:]).tolist())
