"""Iterating in single precision, between points whose cost and gradient are found in double."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hyvar._checks import Array
from hyvar.covariance import SINGLE_RANGE, Root, SingleRoot
from hyvar.solvers._factors import Factor, is_stiff
from hyvar.solvers._minimisers import Done, Point, Problem
from hyvar.solvers._problems import ControlProblem

# One run in single precision can shrink the gradient by about this much before rounding takes over.
_GAIN = 1e-5


def single_weights(root: Root, precision: Array, alpha: float) -> Array | None:
    """`precision` for the root's `single` products, or None if it has none or the readings are too precise for them."""
    weights = None if root.single is None else root.single.weights(precision)
    return None if weights is None or is_stiff(lambda rows: root.normal(rows, precision), root.size, alpha) else weights


class SingleRuns:
    """Runs a minimiser on a `ControlProblem`'s products in single precision. This is iterative refinement.

    A quadratic cost is expanded about the run's first point, so rounding errors are in proportion to the step and
    each run gains as many digits as the last. Huber's cost has no such form, so only its first digits are found here.
    """

    def __init__(self, problem: ControlProblem, root: SingleRoot, weights: Array) -> None:
        self._problem, self._root, self._weights = problem, root, weights
        self.alpha, self.quadratic = problem.alpha, problem.quadratic
        self._zeros = np.zeros_like(weights)

    @classmethod
    def of(cls, problem: Problem) -> "SingleRuns | None":
        """None if single precision does not suit this problem."""
        if not isinstance(problem, ControlProblem) or (root := problem._root.single) is None:
            return None
        weights = single_weights(problem._root, problem.precision, problem.alpha)
        return None if weights is None else cls(problem, root, weights)

    def product(self, rows: Array) -> Array:
        (row,), length = rows, np.linalg.norm(rows) or 1.0
        return np.asarray(length * self._root.misfit(row / length, self._zeros, self._weights)[1][None])

    def evaluate(self, x: Array, innovation: Array) -> tuple[float, Array]:
        if not self.quadratic:
            value, gradient = self._root.misfit(x, innovation, self._weights, self._problem._huber)
            return value + self.alpha * float(x @ x) / 2, gradient + self.alpha * x
        start, step = self._start, x - self._start.x
        change = self.product(step[None])[0] + self.alpha * step
        return start.value + float(step @ (start.gradient + change / 2)), start.gradient + change

    def run(
        self,
        minimise: Callable[..., tuple[Point, int]],
        innovation: Array,
        factor: Factor,
        start: Point,
        origin: Point,
        limit: int,
        done: Done,
    ) -> tuple[Point, int] | None:
        """As `minimise`, or None if there is nothing to gain. The `origin` is the point of the background."""
        slope, first = (np.linalg.norm(factor.forward(point.gradient[None])) for point in (start, origin))
        enough = _GAIN * slope if self.quadratic else 10 * _GAIN * first
        narrow: Any = None
        if not self.quadratic:
            if slope < 10 * enough or np.abs(innovation * self._problem.precision).max(initial=0) > SINGLE_RANGE:
                return None
            narrow = innovation.astype(np.float32)

        def finished(x: Array, reduced: Array, gradient: Array) -> bool:
            return done(x, reduced, gradient) or bool(np.linalg.norm(reduced) <= enough)

        self._start = start
        point, taken = minimise(self, narrow, factor, start, limit, finished)
        return Point(point.x, *self._problem.evaluate(point.x, innovation)), taken
