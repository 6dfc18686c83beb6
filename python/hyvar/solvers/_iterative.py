"""Drives an iterative minimiser to a stated accuracy, over a series, with the paper's warm start."""

import math
from collections.abc import Sequence

import numpy as np

from hyvar._checks import Array
from hyvar._wording import option
from hyvar.solvers._direct import without_gaps
from hyvar.solvers._factors import Factor
from hyvar.solvers._minimisers import Point, Problem, conjugate_gradients, lbfgs
from hyvar.solvers._options import Gap, Solution, SolverOptions
from hyvar.solvers._preconditioners import Plain, nystrom

_DEFAULT_LIMIT = 5000
_LARGEST_FACTOR = 4000


class Iterative:
    """Starts with no preconditioner but the control-variable transform, and builds a better one each
    time it has spent about as much on iterations as that would cost. Later steps keep it."""

    def __init__(self, problem: Problem, name: str, settings: SolverOptions) -> None:
        self._problem, self._settings = problem, settings
        self._minimise = lbfgs if name == "lbfgs" else conjugate_gradients
        self._factor: Factor = Plain(problem.size, problem.alpha)
        self._patience = 300 if name == "lbfgs" else 60
        self._sizes = self._schedule() if settings.deflate else []
        self.start: Array | None = None

    def _schedule(self) -> list[int]:
        """The rank of each preconditioner to try in turn; the problem's size stands for an exact factor."""
        size, most = self._problem.size, min(self._problem.rank + 10, 2**25 // max(self._problem.size, 1))
        if size <= 600:
            return [size]
        tried = sorted(
            {min(rank, most, size // 2) for rank in (150, 600, 2000) if rank < size / 3 or size > _LARGEST_FACTOR}
        )
        return [rank for rank in tried if rank >= 10] + [size] * (size <= _LARGEST_FACTOR)

    def _improve(self) -> None:
        problem, rank = self._problem, self._sizes.pop(0)
        self._patience = max(self._patience, rank)
        self._factor = (
            problem.factor() if rank == problem.size else nystrom(problem.product, problem.size, rank, problem.alpha)
        )

    def _solve_one(self, innovation: Array) -> tuple[Point, int, bool]:
        problem, tolerance = self._problem, self._settings.tolerance
        limit = self._settings.max_iterations or _DEFAULT_LIMIT

        def error(x: Array, reduced: Array, gradient: Array) -> float:
            return problem.error(self._factor, x, reduced, gradient, innovation) if reduced.any() else 0.0

        def measure(point: Point) -> tuple[float, float]:
            reduced = self._factor.forward(point.gradient[None])[0]
            return error(point.x, reduced, point.gradient), float(np.linalg.norm(reduced))

        zero = np.zeros(problem.size)
        point = origin = Point(zero, *problem.evaluate(zero, innovation))
        if not np.isfinite(origin.gradient @ origin.gradient):
            raise ValueError(
                f"the gradient overflows; rescale the field, raise sigma, or use {option('solver', 'direct')}"
            )
        if self.start is not None and self.start.shape == zero.shape and not self._factor.exact:
            warm = Point(self.start, *problem.evaluate(self.start, innovation))
            point = warm if warm.value < origin.value else origin
        used = waited = 0
        previous = math.inf
        while True:
            remaining, slope = measure(point)
            if remaining <= tolerance:
                return point, used, True
            stalled = slope > 0.9 * previous
            if used >= limit:
                return point, used, False
            if self._sizes and not self._factor.exact and (stalled or waited >= self._patience):
                self._improve()
                # An exact factor leaves out the directions that hold only rounding, so none may be in x.
                point, waited, previous = origin if self._factor.exact else point, 0, math.inf
                continue
            if stalled:
                # Rounding stops any further progress. That is success only if the gradient is down to it.
                floor = 1e-7 if self._factor.exact else 1e-14 / min(1, self._factor.low / problem.alpha + 1e-2)
                return point, used, bool(remaining <= 1e-6 or slope <= floor * measure(origin)[1])
            budget = (
                min(limit - used, self._patience - waited) if self._sizes and not self._factor.exact else limit - used
            )
            point, taken = self._minimise(
                problem, innovation, self._factor, point, budget, lambda *at: error(*at) <= tolerance
            )
            used, waited, previous = used + taken, waited + taken, slope

    def solve(self, values: Array, predicted: Array, gaps: Sequence[Gap]) -> tuple[Solution, list[int]]:
        solution = Solution.exact(np.zeros((len(values), self._problem.size)), np.zeros(len(values)))
        for k in range(len(values)):
            innovation = without_gaps(values[k], predicted[k], self._problem.precision)[0]
            point, solution.iterations[k], solution.converged[k] = self._solve_one(innovation)
            solution.coefficients[k], solution.cost[k] = self._problem.result(point.x, point.value, innovation)
            self.start = point.x
        return solution, []
