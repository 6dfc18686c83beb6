"""The two forms of one step's cost that an iterative solver can minimise. Both have the Hessian αI + M."""

import math

import numpy as np

from hyvar._checks import Array
from hyvar.covariance import ObservedCovariance, Root
from hyvar.solvers._direct import Direct
from hyvar.solvers._dual import Dual
from hyvar.solvers._factors import Factor


class ControlProblem:
    """J(χ) = α/2 ‖χ‖² + the Huber loss of precision · (G χ - d), which by default is half its square."""

    def __init__(self, root: Root, precision: Array, alpha: float, huber: float | None) -> None:
        self._root, self.precision, self.alpha = root, precision, alpha
        self.size, self.quadratic, self._huber = root.size, huber is None, huber or math.inf
        self.rank = min(root.size, int(root.total(np.count_nonzero(precision))))

    def evaluate(self, x: Array, innovation: Array) -> tuple[float, Array]:
        value, gradient = self._root.misfit(x, innovation, self.precision, self._huber)
        gradient += self.alpha * x
        return value + self.alpha * float(x @ x) / 2, gradient

    def product(self, rows: Array) -> Array:
        return self._root.normal(rows, self.precision)

    def factor(self) -> Factor:
        return Direct(self._root, self.precision, self.alpha).factor

    def error(self, factor: Factor, x: Array, reduced: Array, gradient: Array, innovation: Array) -> float:
        """A bound on the relative error of χ, where `reduced` is Fᵀ times the gradient."""
        step, size = factor.backward(reduced[None])[0], math.sqrt(x @ x)
        return math.sqrt(step @ step) / factor.low / size if size else math.inf

    def result(self, x: Array, value: float, innovation: Array) -> tuple[Array, float]:
        return x, value


class DualProblem:
    """½ vᵀ(αI + D H B Hᵀ D) v - vᵀ D d, whose minimum gives the weights w = D v."""

    quadratic = True

    def __init__(self, observed: ObservedCovariance, precision: Array, alpha: float) -> None:
        self._observed, self.precision, self.alpha = observed, precision, alpha
        self.size, self.rank = len(precision), int(np.count_nonzero(precision))

    def evaluate(self, x: Array, innovation: Array) -> tuple[float, Array]:
        z = self.precision * innovation
        gradient = self.alpha * x + self.product(x[None])[0] - z
        return float(x @ (gradient - z)) / 2, gradient

    def product(self, rows: Array) -> Array:
        return self._observed.product(rows * self.precision) * self.precision

    def factor(self) -> Factor:
        return Dual(self._observed, self.precision, self.alpha).factor

    def error(self, factor: Factor, x: Array, reduced: Array, gradient: Array, innovation: Array) -> float:
        """A bound on the relative error of the increment, in the norm of B⁻¹."""
        own = self.alpha * (x @ x)
        size = max(x @ (gradient + self.precision * innovation) - own, 1e-10 * own)
        return math.sqrt(reduced @ reduced / factor.low / size) if size > 0 else math.inf

    def result(self, x: Array, value: float, innovation: Array) -> tuple[Array, float]:
        weights = self.precision * x
        fitted = self._observed.product(weights[None])[0]
        residual = self.precision * (innovation - fitted)
        return weights, float(self.alpha * (weights @ fitted) + residual @ residual) / 2
