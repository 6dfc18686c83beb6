"""The direct solver: factor the Hessian αI + GᵀG once, in control space, where G = R^-½ H V."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from hyvar import kernels
from hyvar._checks import Array, Indices, require_memory
from hyvar._warnings import option
from hyvar.covariance import Root, batches, unit_rows, whitened
from hyvar.solvers._factors import SpectralFactor, from_root, spectral_factor, svd_is_cheap, well_conditioned_factor
from hyvar.solvers._options import Gap, Solution


def without_gaps(values: Array, predicted: Array, precision: Array) -> tuple[Array, Array]:
    """One step's innovation and precision, both zero where a value is missing."""
    innovation = values - predicted
    missing = np.isnan(innovation)
    return np.where(missing, 0, innovation), np.where(missing, 0, precision)


class Direct:
    """Solves any number of steps with two matrix products."""

    def __init__(self, root: Root, precision: Array, alpha: float) -> None:
        advice = f"use {option('solver', 'cg')}, or fewer members or modes"
        require_memory(32.0 * root.size**2, f"the Hessian of {root.size:,} control variables", advice)
        self._root, self._precision, self._alpha = root, precision, alpha
        self._whitened: Array | None = None  # G F, where it is known better than its product would be
        gram = root.gram(precision)
        with kernels.blas_for(root.size**3 / 2):
            factor: Any = well_conditioned_factor(gram, alpha)
            if factor is None and svd_is_cheap(root.nodes, root.size) and root.is_whole:
                factor, self._whitened = from_root(root, precision, alpha, dual=False)
            self.factor = factor or spectral_factor(gram, alpha, lambda x: root.normal(x, precision), root.resolution)

    def gap_rows(self, missing: Indices) -> Array | None:
        """E, such that without these observations the inverse Hessian is F (I + EᵀE) Fᵀ.

        None if they are nearly all that is known of some direction, when this would be inaccurate.
        """
        if self._whitened is not None:
            rows = self._whitened[missing]
        else:
            rows = self._root.rows(missing) * self._precision[missing, None]
            rows = self.factor.forward(rows) if len(rows) else np.zeros((0, self.factor.size))
        if len(rows) > self.factor.size:
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        rows = self._root.stacked(rows)
        rest = np.eye(len(rows)) - rows @ rows.T
        if not len(rest):
            return rows
        if scipy.linalg.lapack.dpotrf(rest - 1e-5 * np.eye(len(rest)))[1]:
            return None
        return np.asarray(scipy.linalg.solve_triangular(np.linalg.cholesky(rest), rows, lower=True))

    def solve(self, values: Array, predicted: Array, gaps: Sequence[Gap]) -> tuple[Solution, list[int]]:
        """The solution, and which of `gaps` it does not hold for."""
        if self._whitened is None:
            pulled, squares = self._root.pull(values, predicted, self._precision)
            plain = self.factor.forward(pulled)
        else:
            z = whitened(values, predicted, self._precision)
            plain, squares = z @ self._whitened, np.einsum("ki,ki->k", z, z)
        corrected, failed = plain.copy(), []
        for k, gap in enumerate(gaps):
            rows = self.gap_rows(gap.missing)
            if rows is None:
                failed.append(k)
            else:
                corrected[gap.steps] += plain[gap.steps] @ rows.T @ rows
        control = np.ascontiguousarray(self.factor.backward(corrected))
        cost = (squares - np.einsum("ki,ki->k", plain, corrected)) / 2
        for k in np.flatnonzero(cost < 1e-8 * squares).tolist():  # a fit this close cancels in the line above
            misfit = self._root.misfit(control[k], *without_gaps(values[k], predicted[k], self._precision))[0]
            cost[k] = misfit + self._alpha * (control[k] @ control[k]) / 2
        return Solution.exact(control, cost), failed

    prior_share = 0.0

    def variance_terms(self) -> Iterator[tuple[float, Array]]:
        """The analysis variance is `prior_share` of B's, plus each weight times its rows' squared increments."""
        for span in batches(self.factor.size, self.factor.size):
            yield 1.0, self.factor.backward(unit_rows(span, self.factor.size))
        if isinstance(self.factor, SpectralFactor):
            yield 1 / self._alpha, self.factor.complement()

    def gap_variance_term(self, rows: Array) -> tuple[float, Array]:
        return 1.0, self.factor.backward(rows)
