"""Leave-one-site-out residuals and the likelihood, in closed form from the sensor-sized system.

With S = H B Hᵀ + R and W = S⁻¹, the error of predicting a site's departures d_g from all the
other sites is (W_gg)⁻¹ (W d)_g, and its covariance is (W_gg)⁻¹ (Rasmussen and Williams,
"Gaussian Processes for Machine Learning", section 5.4.2). Readings m that are missing at a step
are taken out by the downdate W − W_:m (W_mm)⁻¹ W_m:, so one factorisation serves every step.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from hyvar._checks import Array, Indices
from hyvar.innovations._blocks import identity_outside, log_determinant_from

# Added to the unit diagonal, so that coincident sensors with a tiny sigma can still be factored.
_JITTER = 1e-10


@dataclass(frozen=True, eq=False)
class Fit:
    """How well one S explains the departures. Arrays are (steps, readings), NaN where missing."""

    residuals: Array
    variance: Array
    chi_squared: float
    log_determinant: float
    #: Where the likelihood is a product of terms, each one's whitened departure and then the log of each one's scale.
    terms: Array | None = None


def precision(system: Array) -> tuple[Array, Array, float]:
    """The standard deviations of S, and the inverse and log determinant of its correlation matrix."""
    scale = np.sqrt(np.diag(system))
    unit = system / np.outer(scale, scale)
    for jitter in (_JITTER, 1e-7):
        np.fill_diagonal(unit, 1 + jitter)
        root, failed = lapack.dpotrf(unit, lower=True)
        if not failed:
            log_determinant = log_determinant_from(root)
            inverse = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
            return scale, inverse.T @ inverse, log_determinant
    raise ValueError("the covariance is not positive semi-definite at the sensors; check how it was built")


class LeaveOut:
    """Departures (steps, readings) and the site of each reading, ready to be tried against many S."""

    def __init__(self, departures: Array, sites: Indices) -> None:
        self.present = ~np.isnan(departures)
        self.count = int(self.present.sum())
        self._departures = np.where(self.present, departures, 0.0)
        self._complete = self.present.all(axis=1)
        gaps = self.present[~self._complete]
        # Each step's missing readings come first, padded to a common width with unused ones.
        self._missing = np.argsort(gaps, axis=1, kind="stable")[:, : (~gaps).sum(axis=1).max(initial=0)]
        self._used = ~np.take_along_axis(gaps, self._missing, axis=1)
        _, site, sizes = np.unique(sites, return_inverse=True, return_counts=True)
        order = np.argsort(site, kind="stable")
        self._groups = [order[sizes[site[order]] == size].reshape(-1, size) for size in np.unique(sizes)]

    def __call__(self, system: Array) -> Fit:
        scale, inverse, log_determinant = precision(system)
        departures = self._departures / scale
        weights = departures @ inverse
        log_determinant = len(departures) * log_determinant + 2 * self.present.sum(axis=0) @ np.log(scale)
        residuals, variance = np.empty_like(weights), np.empty_like(weights)
        whole, gaps = self._complete, ~self._complete
        if whole.any():
            residuals[whole], variance[whole] = self._by_site(inverse, weights[whole], None)
        if gaps.any():
            block = inverse[self._missing[:, :, None], self._missing[:, None, :]]
            root = np.linalg.cholesky(identity_outside(block, self._used))
            downdate = np.linalg.inv(root) @ (inverse[self._missing] * self._used[:, :, None])
            removed = downdate @ departures[gaps][:, :, None]
            weights[gaps] -= (removed.transpose(0, 2, 1) @ downdate)[:, 0]
            log_determinant += log_determinant_from(root)
            residuals[gaps], variance[gaps] = self._by_site(inverse, weights[gaps], downdate)
        residuals, variance = (np.where(self.present, own, np.nan) for own in (residuals * scale, variance * scale**2))
        return Fit(residuals, variance, float(np.vdot(weights, departures)), float(log_determinant))

    def _by_site(self, inverse: Array, weights: Array, downdate: Array | None) -> tuple[Array, Array]:
        residuals, variance = np.empty_like(weights), np.empty_like(weights)
        for rows in self._groups:
            block = inverse[rows[:, :, None], rows[:, None, :]][None]
            if downdate is not None:
                part = downdate[:, :, rows]
                block = block - np.einsum("kmgi,kmgj->kgij", part, part)
                block = identity_outside(block, self.present[~self._complete][:, rows])
            if rows.shape[1] == 1:
                # Exactly, the diagonal is at least 1; the downdate's rounding can take it below.
                error = 1 / np.maximum(block[..., 0], 1 / (1 + _JITTER))
                residuals[:, rows], variance[:, rows] = error * weights[:, rows], error
            else:
                error = np.linalg.inv(block)
                residuals[:, rows] = (error @ weights[:, rows, None])[..., 0]
                variance[:, rows] = np.maximum(np.einsum("kgii->kgi", error), _JITTER)
        return residuals, variance


def _pooled(departures: Array, signal: Array, sigma: Array, sites: Indices) -> Array:
    """The departures, with those of a site's precise sensors of one quantity replaced by their weighted mean.

    That says the same about every other site, and the jitter would otherwise give these sensors equal weights.
    """
    variance, pooled = signal.diagonal(), departures.copy()
    precise = np.flatnonzero(sigma**2 < 1e6 * _JITTER * variance)
    own = variance[precise]
    apart = own + own[:, None] - 2 * signal[np.ix_(precise, precise)]
    twins = (sites[precise] == sites[precise, None]) & (apart <= 1e-14 * own)
    for group in np.unique(twins[twins.sum(axis=1) > 1], axis=0) if len(precise) else ():
        values = departures[:, precise[group]]
        weights = ~np.isnan(values) / sigma[precise[group]] ** 2
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        pooled[:, precise[group]] = np.nansum(weights * values, axis=1, keepdims=True) + 0 * values
    return pooled


def leave_out_series(system: Array, sigma: Array, departures: Array, sites: Indices) -> Fit:
    """The fit of S = `system` + diag(sigma²) to a series of any length. Sigma may change between steps."""
    present = ~np.isnan(departures)
    counts, reporting = present.sum(axis=1), present.any(axis=0).sum()
    # Where many readings are missing, a step's own small system is cheaper than the downdate.
    shared = (counts > 0) & (reporting - counts <= max(reporting // 4, 16)) & (sigma.ndim == 1)
    groups = [np.array([step]) for step in np.flatnonzero(~shared & (counts > 0))]
    if shared.any():
        size = shared.sum() * (reporting - counts[shared].min() + 1) * reporting
        groups += np.array_split(np.flatnonzero(shared), min(1 + size // 2**21, shared.sum()))
    residuals, variance = np.full((2, *departures.shape), np.nan)
    chi_squared = log_determinant = 0.0
    for steps in groups:
        rows = np.flatnonzero(present[steps].any(axis=0))
        block, noise = np.ix_(steps, rows), np.broadcast_to(sigma, departures.shape)[steps[0], rows]
        signal = system[np.ix_(rows, rows)]
        pooled = _pooled(departures[block], signal, noise, sites[rows])
        fit, scatter = LeaveOut(pooled, sites[rows])(signal + np.diag(noise**2)), departures[block] - pooled
        residuals[block], variance[block] = fit.residuals + scatter, fit.variance
        chi_squared += fit.chi_squared + float(np.nansum((scatter / noise) ** 2))
        log_determinant += fit.log_determinant
    return Fit(residuals, variance, chi_squared, log_determinant)


def leave_out_correlated(signal: Array, errors: Array, departures: Array, sites: Indices) -> tuple[Array, Array]:
    """The residuals and their variance for S = `signal` + R, where R is a full matrix.

    The closed form A d, with A = blockdiag(W)⁻¹ W, also predicts the part of a reading's error that
    the others share. An analysis does not, so that part, (R W - blockdiag(R W) A) d, is put back.
    """
    residuals, variance = np.full((2, *departures.shape), np.nan)
    patterns, which = np.unique(~np.isnan(departures), axis=0, return_inverse=True)
    for number in np.flatnonzero(patterns.any(axis=1)):
        rows = np.flatnonzero(patterns[number])
        pairs, block = np.ix_(rows, rows), np.ix_(which.ravel() == number, rows)
        system, together = signal[pairs] + errors[pairs], sites[rows, None] == sites[rows]
        scale, inverse, _ = precision(system)
        units = np.outer(scale, scale)
        closed, shared = np.linalg.solve(inverse * together, inverse), (errors[pairs] / units) @ inverse
        total = scale[:, None] * (closed + shared - (shared * together) @ closed) / scale
        residuals[block], variance[block] = departures[block] @ total.T, (total @ system * total).sum(axis=1)
    return residuals, variance
