"""The Huber cost, minimised by reweighting a linear solver."""

import numpy as np
from scipy.optimize import brentq

from hyvar._checks import Array
from hyvar.solvers._options import Solution
from hyvar.solvers._series import SeriesSolver

_ROUNDS, _PLAIN_ROUNDS = 500, 3


def robust_sigma(residual: Array, sigma: Array, huber: float) -> Array:
    """The sigma under which the ordinary cost pulls as hard at these residuals as the Huber cost does."""
    return np.asarray(sigma * np.sqrt(np.fmax(np.abs(residual) / sigma / huber, 1)))


def reweight(solver: SeriesSolver, solution: Solution, innovation: Array, sigma: Array) -> Array:
    """Turn the ordinary solution into the Huber one in place, and give the `robust_sigma` of its residuals."""
    huber, fitted = solver.settings.huber, solver.fitted(solution)
    assert huber is not None
    if solution.solver != "lbfgs":  # which minimises the Huber cost itself
        for k, (d, scale) in enumerate(zip(innovation, np.broadcast_to(sigma, innovation.shape), strict=True)):
            if solver.observed.total(np.count_nonzero(np.abs(d - fitted[k]) > huber * scale)):
                _minimise(solver, solution, k, d, fitted[k], scale, huber)
        fitted = solver.fitted(solution)
    return robust_sigma(innovation - fitted, sigma, huber)


def _minimise(
    solver: SeriesSolver, solution: Solution, k: int, d: Array, fitted: Array, sigma: Array, huber: float
) -> None:
    total, alpha, own = solver.observed.total, solver.settings.alpha, solution.coefficients[k]

    def prior(left: Array, right: Array, right_fitted: Array) -> float:
        """α δxᵀ B⁻¹ δx', for two sets of coefficients."""
        return alpha * float(left @ (right if solution.in_control_space else right_fitted))

    def slope(length: float, change: Array, moved: Array) -> float:
        pull = np.clip(np.nan_to_num(d - fitted - length * moved) / sigma, -huber, huber)
        return prior(change, own + length * change, fitted + length * moved) - float(total(pull @ (moved / sigma)))

    rounds, settled = 0, False
    while not settled and rounds < _ROUNDS:
        rounds, residual = rounds + 1, d - fitted
        # Plain reweighting finds the outliers, but then creeps. Newton's step keeps their pull and takes
        # away their curvature, and a search along it keeps the cost falling.
        flatten = np.where((np.abs(residual) > huber * sigma) & (rounds > _PLAIN_ROUNDS), 1e3, 1.0)
        values, errors = d + (flatten**2 - 1) * residual, flatten * robust_sigma(residual, sigma, huber)
        trial = solver.solve(values[None], np.zeros((1, len(d))), errors, name=solution.solver)[0]
        change, moved = trial.coefficients[0] - own, solver.fitted(trial)[0] - fitted
        settled = bool(np.linalg.norm(change) <= max(solver.settings.tolerance, 1e-7) * np.linalg.norm(own))
        length = 1.0
        if not settled and slope(1.0, change, moved) > 0:
            settled = slope(0.0, change, moved) >= 0  # only rounding is left
            length = 0.0 if settled else brentq(slope, 0, 1, (change, moved), rtol=1e-6)
        own += length * change
        fitted += length * moved
    z = np.nan_to_num(d - fitted) / sigma
    pull = np.clip(z, -huber, huber)
    solution.cost[k] = total(pull @ (z - pull / 2)) + prior(own, own, fitted) / 2
    solution.iterations[k], solution.converged[k] = rounds, settled and trial.converged[0]
