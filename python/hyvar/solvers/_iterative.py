"""Drives an iterative minimiser to a stated accuracy, over a series, with the paper's warm start."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from hyvar._checks import Array, fits
from hyvar.covariance import EPSILON
from hyvar.solvers._cost import LARGEST_FACTOR
from hyvar.solvers._direct import without_gaps
from hyvar.solvers._dual import Reduced
from hyvar.solvers._factors import Factor, SpectralFactor, is_stiff
from hyvar.solvers._minimisers import Point, Problem, conjugate_gradients, lbfgs
from hyvar.solvers._options import Gap, Solution, SolverOptions
from hyvar.solvers._problems import ControlProblem
from hyvar.solvers._single import SingleRuns


class Plain(Factor):
    """No preconditioner beyond the control-variable transform."""

    exact = False

    def __init__(self, size: int, alpha: float) -> None:
        self.size, self.low = size, alpha

    def forward(self, rows: Array) -> Array:
        return rows

    backward = forward


class _Deflation(Factor):
    exact = False

    def __init__(self, vectors: Array, values: Array, alpha: float) -> None:
        self._vectors, self.size = vectors, len(vectors)
        self._rest = 1 / np.sqrt(values[-1] + alpha)
        self._change, self.low = 1 / np.sqrt(values + alpha) - self._rest, alpha * self._rest**2

    def forward(self, rows: Array) -> Array:
        return self._rest * rows + (rows @ self._vectors * self._change) @ self._vectors.T

    backward = forward


def nystrom(product: Callable[[Array], Array], size: int, rank: int, alpha: float) -> Factor:
    """Flatten M's largest eigenvalues, found from `rank` products with it.

    Frangella, Tropp and Udell, "Randomized Nyström Preconditioning".
    """
    test = np.linalg.qr(np.random.default_rng(0).standard_normal((size, rank)))[0]
    sketch = product(np.ascontiguousarray(test.T)).T
    values, vectors = np.linalg.eigh(test.T @ sketch)
    kept = values > 100 * EPSILON * values[-1]
    if not kept.any():
        return Plain(size, alpha)
    vectors, singular, _ = scipy.linalg.svd(sketch @ (vectors[:, kept] / np.sqrt(values[kept])), full_matrices=False)
    # If that exhausted M, and α is lost beside it, the other directions hold nothing but rounding error.
    if not kept.all() and alpha < 1e-12 * singular[0] ** 2:
        return SpectralFactor(vectors, singular**2, alpha)
    return _Deflation(vectors, singular**2, alpha)


_DEFAULT_LIMIT = 5000
# Ratios of the background's spread to sigma: an iteration copes with up to the first, and is easy up to the second.
_SUREST, _ORDINARY = 1e4, 1e3


class Iterative:
    """Starts with no preconditioner but the control-variable transform, and builds a better one each
    time it has spent about as much on iterations as that would cost. Later steps keep it.

    Rounding in the gradient of very precise readings hides that of ordinary ones. So a slow iteration that turns out to
    have both hands over to a factorisation, or to two stages, unless it is `final`. If there is no room for either,
    it goes on, but never says that it has converged.
    """

    def __init__(self, problem: Problem, name: str, settings: SolverOptions, final: bool = False) -> None:
        self._problem, self._name, self._settings = problem, name, settings
        self._examined, self._trusted = final, True
        self._successor: Any = None
        self._minimise = lbfgs if name == "lbfgs" else conjugate_gradients
        self._factor: Factor = Plain(problem.size, problem.alpha)
        self._patience = 300 if name == "lbfgs" else 60
        self._sizes = self._schedule() if settings.deflate else []
        self._single = SingleRuns.of(problem) if settings.single else None
        self.start: Array | None = None

    def _schedule(self) -> list[int]:
        """The rank of each preconditioner to try in turn; the problem's size stands for an exact factor."""
        size, most = self._problem.size, min(self._problem.rank + 10, 2**25 // max(self._problem.size, 1))
        if size <= 600:
            return [size]
        tried = sorted({min(r, most, size // 2) for r in (150, 600, 2000) if r < size / 3 or size > LARGEST_FACTOR})
        return [rank for rank in tried if rank >= 10] + [size] * (size <= LARGEST_FACTOR)

    def _improve(self) -> None:
        problem, rank = self._problem, self._sizes.pop(0)
        self._patience = max(self._patience, rank)
        size = problem.size
        if rank < size:
            self._factor = nystrom(problem.product, size, rank, problem.alpha)
        elif isinstance(method := problem.factored(), Reduced):
            self._successor = method
        else:
            self._factor = method.factor

    def _examine(self) -> None:
        problem, self._examined = self._problem, True
        if not is_stiff(problem.product, problem.size, problem.alpha):
            return
        ratios, mixed = problem.ratios()
        if not (mixed and problem.total(np.count_nonzero(ratios > _SUREST))):
            return
        if problem.size <= LARGEST_FACTOR:
            self._successor = problem.factored()
            return
        chosen = np.flatnonzero(ratios > _ORDINARY)
        count = int(problem.total(len(chosen)))
        entries = count * (problem.size if isinstance(problem, ControlProblem) else count)
        self._trusted = not problem.total(int(not fits(80.0 * entries)))
        if self._trusted:
            stage, rest = problem.after(chosen)
            self._successor = _TwoStages(stage, Iterative(rest, self._name, self._settings, final=True))

    def _solve_one(self, innovation: Array) -> tuple[Point, int, bool]:
        problem, tolerance = self._problem, self._settings.tolerance
        if self._single and self._settings.huber is None:  # Huber's reweighting judges its progress by the tolerance
            tolerance = max(tolerance, 1e-6)
        limit = self._settings.max_iterations or _DEFAULT_LIMIT

        def error(x: Array, reduced: Array, gradient: Array) -> float:
            return problem.error(self._factor, x, reduced, gradient, innovation) if reduced.any() else 0.0

        def done(x: Array, reduced: Array, gradient: Array) -> bool:
            return error(x, reduced, gradient) <= tolerance

        def measure(point: Point) -> tuple[float, float]:
            reduced = self._factor.forward(point.gradient[None])[0]
            return error(point.x, reduced, point.gradient), float(np.linalg.norm(reduced))

        zero = np.zeros(problem.size)
        point = origin = Point(zero, *problem.evaluate(zero, innovation))
        if not np.isfinite(origin.gradient @ origin.gradient):
            raise ValueError("the gradient overflows; rescale the field, raise sigma, or use the direct solver")
        if self.start is not None and self.start.shape == zero.shape and not self._factor.exact:
            warm = Point(self.start, *problem.evaluate(self.start, innovation))
            point = warm if warm.value < origin.value else origin
        used = waited = 0
        previous, rough = math.inf, None
        while True:
            remaining, slope = measure(point)
            if remaining <= tolerance:
                return point, used, self._trusted
            stalled = slope > 0.9 * previous
            slow = stalled or waited >= self._patience
            if slow and not self._examined and used < limit:
                self._examine()
            if used >= limit or self._successor:
                return point, used, False
            if self._sizes and not self._factor.exact and slow:
                self._improve()
                # An exact factor leaves out the directions that hold only rounding, so none may be in x.
                point, waited, previous = origin if self._factor.exact else point, 0, math.inf
                continue
            if stalled and rough:
                self._single = None
            elif stalled:
                # Rounding stops any further progress. That is success only if the gradient is down to it.
                floor = 1e-7 if self._factor.exact else 1e-14 / min(1, self._factor.low / problem.alpha + 1e-2)
                return point, used, self._trusted and bool(remaining <= 1e-6 or slope <= floor * measure(origin)[1])
            may_improve = self._sizes and not self._factor.exact
            budget = min(limit - used, self._patience - waited) if may_improve else limit - used
            rough = None
            if self._single and not self._factor.exact:
                rough = self._single.run(self._minimise, innovation, self._factor, point, origin, budget, done)
            point, taken = rough or self._minimise(problem, innovation, self._factor, point, budget, done)
            used, waited, previous = used + taken, waited + taken, slope

    def solve(self, values: Array, predicted: Array, gaps: Sequence[Gap]) -> tuple[Solution, list[int]]:
        solution = Solution.exact(np.zeros((len(values), self._problem.size)), np.zeros(len(values)))
        for k in range(0 if self._successor else len(values)):
            innovation = without_gaps(values[k], predicted[k], self._problem.precision)[0]
            point, solution.iterations[k], solution.converged[k] = self._solve_one(innovation)
            if self._successor:
                break
            solution.coefficients[k], solution.cost[k] = self._problem.result(point.x, point.value, innovation)
            self.start = point.x
        if self._successor:
            spent, (solution, _) = solution.iterations, self._successor.solve(values, predicted, gaps)
            solution.iterations += spent
        else:
            solution.is_robust = not self._problem.quadratic
        return solution, []


class _TwoStages:
    def __init__(self, stage: Any, rest: Iterative) -> None:
        self._stage, self._rest = stage, rest

    def solve(self, values: Array, predicted: Array, gaps: Sequence[Gap]) -> tuple[Solution, list[int]]:
        innovation = np.nan_to_num(np.subtract(values, predicted, dtype=np.float64))
        first, fitted, cost = map(np.array, zip(*map(self._stage.start, innovation), strict=True))
        solution = self._rest.solve(innovation, fitted, gaps)[0]
        solution.coefficients = first + self._stage.lift(solution.coefficients)
        solution.cost += cost
        return solution, []
