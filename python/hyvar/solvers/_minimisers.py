"""L-BFGS-B and conjugate gradients, each run once from a point in preconditioned variables."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.optimize

from hyvar._checks import Array
from hyvar.solvers._factors import Factor
from hyvar.solvers._problems import ControlProblem, DualProblem

Problem: TypeAlias = ControlProblem | DualProblem


class Point(NamedTuple):
    x: Array
    value: float
    gradient: Array


Done: TypeAlias = Callable[[Array, Array, Array], bool]
"""Takes x, Fᵀ times the gradient, and the gradient."""


def lbfgs(
    problem: Problem, innovation: Array, factor: Factor, start: Point, limit: int, done: Done
) -> tuple[Point, int]:
    """SciPy's L-BFGS-B, scaled so that its first trial step is about right whatever the field's units."""
    first = factor.forward(start.gradient[None])[0]
    slope = float(np.linalg.norm(first))
    direction = factor.backward(first[None] / slope)
    image = None if factor.exact else problem.product(direction) + problem.alpha * direction
    curvature = 1.0 if image is None else float(np.vdot(direction, image))
    length = slope / curvature
    latest, finished, iterations = start, False, 0
    accepted = start

    def scaled(u: Array) -> tuple[float, Array]:
        nonlocal latest, finished
        if not u.any():
            return 0.0, first / slope
        step = factor.backward(length * u[None])[0]
        x = start.x + step
        latest = Point(x, *problem.evaluate(x, innovation))
        # Near the minimum J's change is lost in its rounding, and the line search would stall. The
        # trapezoid rule on the gradients has no such loss, and for a quadratic it is exact.
        change = latest.value - start.value
        if problem.quadratic or abs(change) < 1e-8 * abs(start.value):
            change = float((latest.gradient + start.gradient) @ step) / 2
        reduced = factor.forward(latest.gradient[None])[0]
        finished = done(x, reduced, latest.gradient)
        return change / (length * slope), reduced / slope

    def after_iteration(_: Array) -> None:
        nonlocal accepted, iterations
        accepted, iterations = latest, iterations + 1
        if finished:
            raise StopIteration

    options = {"maxiter": limit, "maxfun": 10 * limit + 20, "ftol": 1e-15, "gtol": 0}
    origin = np.zeros(factor.size)
    scipy.optimize.minimize(scaled, origin, jac=True, method="L-BFGS-B", callback=after_iteration, options=options)
    return accepted, max(iterations, 1)


def conjugate_gradients(
    problem: Problem, innovation: Array, factor: Factor, start: Point, limit: int, done: Done
) -> tuple[Point, int]:
    """Preconditioned conjugate gradients."""
    x, gradient = start.x, start.gradient
    reduced = factor.forward(gradient[None])[0]
    direction, previous, first = np.zeros_like(x), np.inf, reduced @ reduced
    iterations = 0
    while iterations < limit:
        iterations += 1
        square = reduced @ reduced
        direction = square / previous * direction - factor.backward(reduced[None])[0]
        # Factorisation length keeps the curvature within range when sigma is tiny.
        unit = direction / np.linalg.norm(direction)
        image = problem.product(unit[None])[0] + problem.alpha * unit
        curvature = unit @ image
        if curvature < -1e-6 * np.linalg.norm(image):
            raise ValueError("the Hessian is not positive definite: check the covariance and the operator's adjoint")
        if not curvature > 0:
            break
        length = -(gradient @ unit) / curvature
        x, gradient, previous = x + length * unit, gradient + length * image, square
        reduced = factor.forward(gradient[None])[0]
        if done(x, reduced, gradient) or reduced @ reduced <= 1e-26 * first:
            break
    return Point(x, *problem.evaluate(x, innovation)), iterations
