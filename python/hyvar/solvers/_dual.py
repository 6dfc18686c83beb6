"""The dual solver: factor αI + D H B Hᵀ D once, in observation space, where D = R^-½."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar.covariance import ObservedCovariance, batches, unit_rows, whitened
from hyvar.solvers._factors import SpectralFactor, from_root, spectral_factor, svd_is_cheap, well_conditioned_factor
from hyvar.solvers._options import Gap, Solution


class Dual:
    """Needs no root of B. An observation of zero precision has no effect."""

    def __init__(self, observed: ObservedCovariance, precision: Array, alpha: float) -> None:
        self._precision, self._alpha, self.prior_share = precision, alpha, 1 / alpha
        matrix = observed.matrix * precision
        matrix *= precision[:, None]
        with kernels.blas_for(len(matrix) ** 3 / 2):
            factor: Any = well_conditioned_factor(matrix, alpha)
            if factor is None and observed.controls and svd_is_cheap(len(matrix), observed.controls):
                factor = from_root(observed.root, precision, alpha, dual=True)[0]
            self.factor = factor or spectral_factor(matrix, alpha)

    def gap_rows(self, missing: Indices) -> Array | None:
        """E, such that without these observations the inverse is F (I - EᵀE) Fᵀ; None if that is unsafe."""
        if isinstance(self.factor, SpectralFactor):
            return None
        units = np.zeros((len(missing), self.factor.size))
        units[np.arange(len(missing)), missing] = 1
        return np.asarray(np.linalg.qr(self.factor.forward(units).T)[0].T)

    def solve(self, values: Array, predicted: Array, gaps: Sequence[Gap]) -> tuple[Solution, list[int]]:
        """The solution, and which of `gaps` it does not hold for."""
        z = whitened(values, predicted, self._precision)
        reduced, failed = self.factor.forward(z), []
        for k, gap in enumerate(gaps):
            rows = self.gap_rows(gap.missing)
            if rows is None:
                failed.append(k)
            else:
                reduced[gap.steps] -= reduced[gap.steps] @ rows.T @ rows
        weights = self.factor.backward(reduced) * self._precision
        for gap in gaps:
            weights[np.ix_(gap.steps, gap.missing)] = 0
        cost = self._alpha * np.einsum("ki,ki->k", reduced, reduced) / 2
        if isinstance(self.factor, SpectralFactor) and self.factor.size < np.count_nonzero(self._precision):
            unexplained = z - z @ self.factor.vectors @ self.factor.vectors.T
            cost += np.einsum("ki,ki->k", unexplained, unexplained) / 2
        return Solution.exact(weights, cost), failed

    def variance_terms(self) -> Iterator[tuple[float, Array]]:
        """The analysis variance is `prior_share` of B's, plus each weight times its rows' squared increments."""
        for span in batches(self.factor.size, self.factor.size):
            yield -1 / self._alpha, self.factor.backward(unit_rows(span, self.factor.size)) * self._precision

    def gap_variance_term(self, rows: Array) -> tuple[float, Array]:
        return 1 / self._alpha, self.factor.backward(rows) * self._precision
