"""The rivals of real_pairs.py: inverse-distance weighting, and four kinds of kriging with two variogram fits each.

Each takes (K, n) readings, in which the sites to predict are NaN, the model there, and the (n, n) distances.
It gives the mean and the standard deviation of a new reading. One exponential variogram serves all steps.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import least_squares, minimize

Array = NDArray[np.float64]
#: The nugget, the sill above it, and the range.
Variogram = tuple[float, float, float]


def _matrix(variogram: Variogram, distances: Array) -> Array:
    nugget, sill, length = variogram
    return sill * np.exp(-distances / length) + nugget * np.eye(len(distances))


def _steps(values: Array, model: Array, drift: bool) -> Iterator[tuple[int, NDArray[np.intp], Array]]:
    """Each step with readings, its sites, and the trend's columns at all sites."""
    for step, row in enumerate(values):
        if len(seen := np.flatnonzero(~np.isnan(row))):
            sloped = drift and len(seen) > 3 and np.ptp(model[step, seen]) > 0
            yield step, seen, np.column_stack([np.ones(len(row)), model[step] - model[step].mean()][: 1 + sloped])


def _trend(values: Array, model: Array, drift: bool) -> Array:
    fitted = np.full(values.shape, np.nanmean(values))
    for step, seen, columns in _steps(values, model, drift):
        fitted[step] = columns @ np.linalg.lstsq(columns[seen], values[step, seen], rcond=None)[0]
    return fitted


def by_least_squares(values: Array, model: Array, distances: Array, drift: bool) -> Variogram:
    """Fit the empirical variogram in 15 bins, up to half the largest distance, weighting each by its pairs."""
    left = values - _trend(values, model, drift)
    present, left = 1.0 * ~np.isnan(left), np.nan_to_num(left)
    pairs, squares = present.T @ present, (left**2).T @ present
    halves = (squares + squares.T) / 2 - left.T @ left
    upper, reach = np.triu_indices(len(distances), 1), distances.max() / 2
    number, total, lag = (
        np.histogram(distances[upper], 15, (0, reach), weights=x[upper])[0] for x in (pairs, halves, pairs * distances)
    )
    used = number > 0
    number, gamma, lag = number[used], total[used] / number[used], lag[used] / number[used]
    unit = np.array([gamma.mean(), gamma.mean(), reach])

    def misfit(x: Array) -> Array:
        nugget, sill, length = x * unit
        return np.sqrt(number) * (gamma / (nugget - sill * np.expm1(-lag / length)) - 1)

    return tuple(least_squares(misfit, [0.3, 0.7, 0.3], bounds=(1e-4, 20)).x * unit)


def by_likelihood(values: Array, model: Array, distances: Array, drift: bool) -> Variogram:
    """Restricted maximum likelihood, on at most 100 evenly spaced steps."""
    steps = list(_steps(values, model, drift))
    steps = steps[:: -(-len(steps) // 100)]

    def profile(x: Array) -> tuple[float, float]:
        matrix = _matrix((np.exp(x[0]), 1.0, np.exp(x[1]) * distances.max()), distances)
        squares = logs = freedom = 0.0
        for step, seen, columns in steps:
            factor = cho_factor(matrix[np.ix_(seen, seen)], check_finite=False)
            both = np.column_stack([columns[seen], values[step, seen] - values[step, seen].mean()])
            gram = both.T @ cho_solve(factor, both, check_finite=False)
            squares += gram[-1, -1] - gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
            logs += 2 * np.log(np.diag(factor[0])).sum() + np.linalg.slogdet(gram[:-1, :-1])[1]
            freedom += len(seen) - columns.shape[1]
        return np.log(squares / freedom) + logs / freedom, squares / freedom

    x = minimize(lambda x: profile(x)[0], [-1.0, -2.0], method="L-BFGS-B", bounds=[(-9, 5), (-7, 2)], tol=1e-6).x
    sill = profile(x)[1]
    return sill * np.exp(x[0]), sill, np.exp(x[1]) * distances.max()


def krige(kind: str, fit: Callable[..., Variogram], values: Array, model: Array, distances: Array) -> Array:
    base = model if kind == "residuals" else _trend(values, model, True) if kind == "regression" else 0 * model
    left, drift = values - base, kind == "external drift"
    matrix = _matrix(fit(left, model, distances, drift), distances)
    mean, variance = np.full(values.shape, np.nanmean(left)), np.full(values.shape, np.nanvar(left))
    for step, seen, columns in _steps(left, model, drift):
        zeros = np.zeros((columns.shape[1],) * 2)
        system = np.block([[matrix[np.ix_(seen, seen)], columns[seen]], [columns[seen].T, zeros]])
        weights = np.linalg.solve(system, right := np.vstack([matrix[seen], columns.T]))
        mean[step] = left[step, seen] @ weights[: len(seen)]
        variance[step] = np.diag(matrix) - (weights * right).sum(axis=0)
    return np.array([base + mean, np.sqrt(np.maximum(variance, 0))])


def inverse_distance(values: Array, model: Array, distances: Array) -> Array:
    """Its standard deviation is the error of predicting each known site from the others."""
    weights = 1 / (distances / distances.max() + 1e-9) ** 2
    np.fill_diagonal(weights, 0)
    total = ~np.isnan(values) @ weights
    mean = np.where(total > 0, np.nan_to_num(values) @ weights / np.where(total > 0, total, 1), np.nanmean(values))
    return np.array([mean, np.full(mean.shape, np.sqrt(np.nanmean((values - mean) ** 2)))])


VARIANTS: dict[str, Callable[[Array, Array, Array], Array]] = {"inverse distance": inverse_distance} | {
    f"{kind}, {name}": partial(krige, kind, fit)
    for kind in ("readings", "residuals", "regression", "external drift")
    for name, fit in (("least squares", by_least_squares), ("likelihood", by_likelihood))
}
