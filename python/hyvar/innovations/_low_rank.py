"""Leaving sites out where B is a few patterns and independent errors, so that every reading bears on every other."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from hyvar._checks import Array, Indices
from hyvar.covariance import Covariance, ObservedCovariance, controls_of, split_diagonal
from hyvar.innovations._sampling import alike_steps
from hyvar.observations import MatrixMap

#: With more patterns than this, a covariance is a localised one, and a reading's neighbours speak for the rest.
MOST_PATTERNS = 2000
#: So many readings fix the patterns' amplitudes well enough that more would lower the error by 5% at most.
ENOUGH = 10 * MOST_PATTERNS


def is_low_rank(covariance: Covariance) -> bool:
    """Whether B is a few patterns, but for a diagonal part."""
    size = controls_of(split_diagonal(covariance)[0])
    return size is not None and size <= MOST_PATTERNS


class LowRank(NamedTuple):
    """H B Hᵀ = patterns patternsᵀ + diag(own), for sensors that share no node."""

    patterns: Array
    own: Array

    @classmethod
    def of(cls, covariance: Covariance, operator: MatrixMap, alpha: float) -> "LowRank":
        rest, variance = split_diagonal(covariance)
        patterns = ObservedCovariance(rest, operator).root.dense()
        return cls(patterns / np.sqrt(alpha), operator.sparse().power(2) @ variance / alpha)

    def leave_out(self, sigma: Array, departures: Array, sites: Indices, scored: Indices) -> tuple[Array, Array]:
        """The (K, scored) residuals and their variances, by Woodbury's identity. `scored` must hold whole sites.

        With Q the patterns in units of the noise, W = I - Q (I + QᵀQ)⁻¹ Qᵀ, and a site's residual is (W_gg)⁻¹ (W d)_g.
        """
        present = ~np.isnan(departures)
        alike, sigma = alike_steps(present, sigma), np.broadcast_to(sigma, departures.shape)
        least = 1e-10 * np.einsum("pr,pr->p", self.patterns, self.patterns)
        _, site, sizes = np.unique(sites[scored], return_inverse=True, return_counts=True)
        order = np.argsort(site, kind="stable")
        groups = [order[sizes[site[order]] == size].reshape(-1, size) for size in np.unique(sizes)]
        residuals, variance = np.full((2, len(departures), len(scored)), np.nan)
        for steps in alike:
            seen = present[steps[0]]
            noise = np.sqrt(np.where(seen, sigma[steps[0]] ** 2, 1.0) + self.own + least)
            whitened, values = self.patterns * (seen / noise)[:, None], np.where(seen, departures[steps], 0) / noise
            root = np.linalg.cholesky(whitened.T @ whitened + np.eye(whitened.shape[1]))
            shares, fitted = (
                scipy.linalg.solve_triangular(root, rows.T, lower=True).T
                for rows in (whitened[scored], values @ whitened)
            )
            misfit, units = values[:, scored] - fitted @ shares.T, np.where(seen, noise, np.nan)[scored]
            for rows in groups:
                error = np.linalg.inv(np.eye(rows.shape[1]) - shares[rows] @ shares[rows].transpose(0, 2, 1))
                at = steps[:, None, None], rows
                residuals[at] = np.einsum("gij,kgj->kgi", error, misfit[:, rows]) * units[rows]
                variance[at] = np.maximum(np.einsum("gii->gi", error), 1.0) * units[rows] ** 2
        return residuals, variance
