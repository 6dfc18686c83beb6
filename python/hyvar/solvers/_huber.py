"""The Huber cost, minimised by reweighting a linear solver."""

import dataclasses

import numpy as np
from scipy.optimize import brentq

from hyvar._checks import Array
from hyvar.solvers._options import Solution
from hyvar.solvers._series import SeriesSolver

_ROUNDS, _PLAIN_ROUNDS = 500, 3
_FLATTEN, _FLATTEST = 1e3, 1e9


def robust_sigma(residual: Array, sigma: Array, huber: float) -> Array:
    """The sigma under which the ordinary cost pulls as hard at these residuals as the Huber cost does."""
    return np.asarray(sigma * np.sqrt(np.fmax(np.abs(residual) / sigma / huber, 1)))


def reweight(solver: SeriesSolver, solution: Solution, innovation: Array, sigma: Array) -> Array:
    """Turn the ordinary solution into the Huber one in place, and give the `robust_sigma` of its residuals."""
    huber, fitted = solver.settings.huber, solver.fitted(solution)
    assert huber is not None
    if not solution.is_robust:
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
        pull = np.clip(residual_of(fitted + length * moved) / sigma, -huber, huber)
        return prior(change, own + length * change, fitted + length * moved) - float(total(pull @ (moved / sigma)))

    def residual_of(fitted: Array) -> Array:
        """Without the rounding error, which beside a tiny sigma would pass for an outlier."""
        return np.where(np.abs(d - fitted) > 1e-13 * np.abs(d), d - fitted, 0)

    def sides(residual: Array) -> Array:
        return np.asarray(np.sign(residual) * (np.abs(residual) > huber * sigma))

    # L-BFGS would apply the Huber cost a second time. Conjugate gradients work in the same space.
    name, tolerance = solution.solver.replace("lbfgs", "cg"), max(solver.settings.tolerance, 1e-7)
    rounds, settled, flatten, before = 0, False, 1.0, np.inf
    # Outliers that cancel can leave no increment at all to measure a step against.
    least = 1e-4 * min(abs(prior(own, own, fitted)), 1)
    while not settled and rounds < _ROUNDS:
        rounds, residual = rounds + 1, residual_of(fitted)
        if (
            not solution.in_control_space
            and name != "local"
            and len(d) <= 4000
            and (np.abs(residual) > 1e6 * sigma).any()
        ):
            name = "reduced"  # in the dual system such pulls would be weights that cancel, and their digits with them
        # Plain reweighting finds the outliers, but then creeps. Newton's step keeps their pull and takes
        # away their curvature, and a search along it keeps the cost falling.
        outside = sides(residual)
        wider = np.where(outside, flatten, 1.0)
        values, errors = d + (wider**2 - 1) * residual, wider * robust_sigma(residual, sigma, huber)
        trial = solver.solve(values[None], np.zeros((1, len(d))), errors, name=name)[0]
        change = trial.coefficients[0] - own
        moved = solver.fitted(dataclasses.replace(trial, coefficients=change[None]))[0]
        # The norm of B⁻¹ has no unit, and so weighs all fields alike.
        size = abs(prior(change, change, moved))
        small = size <= tolerance**2 * max(prior(own, own, fitted), least)
        # While the outliers stay the same, the whole step is sure to lower the cost.
        same = not total(np.count_nonzero(sides(residual_of(fitted + moved)) != outside))
        length = 1.0
        if flatten > 1 and not (small or same) and slope(1.0, change, moved) > 0:
            small = slope(0.0, change, moved) >= 0  # only rounding is left
            length = 0.0 if small else brentq(slope, 0, 1, (change, moved), xtol=1e-300, rtol=1e-12, disp=False)
        own += length * change
        fitted += length * moved
        settled = small and flatten > 1
        if flatten > 1 and same and size > before / 100:  # precise outliers have more curvature to take away
            flatten = min(flatten * 30, _FLATTEST)
        elif small or (rounds >= _PLAIN_ROUNDS and (flatten == 1 or not same)):
            flatten, size = _FLATTEN, np.inf
        before = size
    z = residual_of(fitted) / sigma
    pull = np.clip(z, -huber, huber)
    solution.cost[k] = total(pull @ (z - pull / 2)) + prior(own, own, fitted) / 2
    solution.iterations[k], solution.converged[k] = rounds, settled and trial.converged[0]
