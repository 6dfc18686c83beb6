"""The direct solver: factor the Hessian αI + GᵀG once, in control space, where G = R^-½ H V."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from hyvar import kernels
from hyvar._checks import Array, Indices, require_memory
from hyvar._warnings import option
from hyvar.covariance import EPSILON, SINGLE_RANGE, Root, batches, unit_rows
from hyvar.solvers._factors import (
    WELL_CONDITIONED,
    CholeskyFactor,
    Factor,
    PartialFactor,
    StaircaseFactor,
    dense_is_cheap,
    finite,
    lighter,
    spectral_factor,
    spread_of,
    well_conditioned_factor,
)
from hyvar.solvers._options import Gap, Solution

# With fewer steps, checking single precision would cost more than it saves.
_SERIES = 16
# The error that single precision may leave in an increment or a cost, relative to its size.
_SINGLE_ERROR = 1e-4


def without_gaps(values: Array, predicted: Array, precision: Array) -> tuple[Array, Array]:
    """One step's innovation and precision, both zero where a value is missing."""
    innovation = np.subtract(values, predicted, dtype=np.float64)
    missing = np.isnan(innovation)
    return np.where(missing, 0, innovation), np.where(missing, 0, precision)


def _factor(root: Root, precision: Array, alpha: float) -> Factor:
    """The quickest factor that loses no reading's weight."""
    gram = finite(root.gram(precision))
    with kernels.blas_for(root.size**3 / 2):
        if gram.trace() <= WELL_CONDITIONED * alpha / 100 and (factor := well_conditioned_factor(gram, alpha)):
            return factor
        spread, count = spread_of(root), int(root.total(root.nodes))
        light = lighter(ratios := spread * precision / np.sqrt(alpha), root.stacked)
        mixed, cheap = root.total(np.count_nonzero(light)), dense_is_cheap(count, root.size)
        # Rounding in two precise readings that disagree can pass for information, with no sign in the condition.
        unsafe = mixed and gram.trace() > WELL_CONDITIONED * alpha and (cheap or root.resolution > EPSILON)
        if not unsafe and (factor := well_conditioned_factor(gram, alpha)):
            return factor
        # Rounding puts the increment out by about the square of each ratio, times the machine's precision.
        mild = root.total(np.sum(np.minimum(ratios, 1e6) ** 4)) < 1e20
        if not cheap and (mild or not mixed or count > 2 * root.size):
            # This is several times quicker. It also does if the surest readings see all that the light ones see.
            whole = spectral_factor(root, precision, gram, alpha)
            unseen = spread_of(root, whole.vectors[:, whole.values > 1e-8 * whole.values.max(initial=0)])
            if mild or not root.total(np.count_nonzero(light & (unseen > max(1e-7, 10 * root.resolution) * spread))):
                return whole
        what = f"weighing {count:,} observations of very unequal precision"
        require_memory(80.0 * count * root.size, what, f"use {option('solver', 'cg')}, or raise the smallest sigma")
        return StaircaseFactor(root.dense() * precision[:, None], root, alpha)


class Direct:
    """Solves any number of steps with two matrix products.

    With `single`, the root must be V itself. The factor is still found in double, but the product with a series'
    innovations is in single precision if that passes a check.
    """

    def __init__(self, root: Root, precision: Array, alpha: float, single: bool = False) -> None:
        advice = f"use {option('solver', 'cg')}, or fewer members or modes"
        require_memory(32.0 * root.size**2, f"the Hessian of {root.size:,} control variables", advice)
        self._root, self._precision, self._alpha = root, precision, alpha
        self.factor = _factor(root, precision, alpha)
        self._single = single and isinstance(self.factor, CholeskyFactor)

    def gap_rows(self, missing: Indices) -> Array | None:
        """E, such that without these observations the inverse Hessian is F (I + EᵀE) Fᵀ.

        None if they are nearly all that is known of some direction, when this would be inaccurate.
        """
        if isinstance(self.factor, StaircaseFactor):
            # These rows cannot be compressed, which would blur the light ones.
            if self._root.total(len(missing)) > max(self.factor.size, 500):
                return None
            rows = self.factor.whitened[missing]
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
        if self._single and len(values) >= _SERIES and (found := self._solve_single(values, predicted, gaps)):
            return found
        factor = self.factor
        if isinstance(factor, StaircaseFactor):
            z = np.subtract(values, predicted, dtype=np.float64) * self._precision
            corrected, failed, _ = self._correct(self._root.total(np.nan_to_num(z) @ factor.whitened), gaps)
            control = np.ascontiguousarray(factor.backward(corrected))
            return Solution.exact(control, factor.costs(z, corrected, self._root.total)), failed
        pulled, squares = self._root.pull(values, predicted, self._precision)
        control, cost, failed, _ = self._solve_pulled(pulled, squares, gaps)
        for k in np.flatnonzero(cost < 1e-8 * squares).tolist():  # the cost of a fit this close has cancelled
            innovation, precision = without_gaps(values[k], predicted[k], self._precision)
            residual = np.abs(self._root.expand(control[k, None])[0] - innovation)
            real = (precision * residual)[residual > 100 * EPSILON * np.abs(innovation)]
            cost[k] = (self._root.total(real @ real) + self._alpha * (control[k] @ control[k])) / 2
        return Solution.exact(control, cost), failed

    def _correct(self, plain: Array, gaps: Sequence[Gap]) -> tuple[Array, list[int], Array]:
        """Rows Fᵀ b corrected for their gaps, the gaps at which that fails, and how much each one may magnify."""
        corrected, failed, growth = plain.copy(), [], np.zeros(len(plain))
        for k, gap in enumerate(gaps):
            rows = self.gap_rows(gap.missing)
            if rows is None:
                failed.append(k)
            else:
                corrected[gap.steps] += plain[gap.steps] @ rows.T @ rows
                growth[gap.steps] = np.vdot(rows, rows)
        return corrected, failed, growth

    def _solve_pulled(
        self, pulled: Array, squares: Array, gaps: Sequence[Gap]
    ) -> tuple[Array, Array, list[int], Array]:
        """The controls and costs from what `Root.pull` gives, and then the rest of what `_correct` does."""
        plain = self.factor.forward(pulled)
        corrected, failed, growth = self._correct(plain, gaps)
        cost = (squares - np.einsum("ki,ki->k", plain, corrected)) / 2
        return np.ascontiguousarray(self.factor.backward(corrected)), cost, failed, growth

    def _solve_single(self, values: Array, predicted: Array, gaps: Sequence[Gap]) -> tuple[Solution, list[int]] | None:
        """As `solve`, or None if the steps that rounding threatens most come out otherwise in double.

        No bound would do: one from the condition number is wider than the real error by orders of magnitude.
        """
        single = self._root.single
        if single is None or (weights := single.weights(self._precision)) is None:
            return None
        pulled, squares = single.pull(values, predicted, weights)
        # Some steps are left to double precision: those with no readings, with readings that are out of range, or
        # with so close a fit that the cost cancels.
        apart = ~((squares > 1 / SINGLE_RANGE) & (squares < SINGLE_RANGE**2) & np.isfinite(pulled).all(axis=1))
        pulled[apart] = squares[apart] = 0
        control, cost, failed, growth = self._solve_pulled(pulled, squares, gaps)
        apart |= cost < 1e-3 * squares
        if np.count_nonzero(apart) > len(values) // 4:
            return None
        squares[apart] = growth[apart] = 0

        # Rounding errors go as the innovation, so these ratios show where they weigh most.
        sizes = np.einsum("kc,kc->k", control, control), squares - 2 * cost, cost
        risks = [*(squares / np.maximum(size, 1e-200) for size in sizes), growth]
        probes = np.unique([np.argmax(risk) for risk in risks])
        steps = np.union1d(probes, np.flatnonzero(apart))
        own = (Gap(np.flatnonzero(np.isin(steps, gap.steps)), gap.missing) for gap in gaps)
        pair = self._root.pull(values[steps], predicted[steps], self._precision)
        exact, exact_cost = self._solve_pulled(*pair, [gap for gap in own if len(gap.steps)])[:2]
        for k in np.flatnonzero(~apart[steps]):
            error, increment = self._root.expand(np.array([control[steps[k]] - exact[k], exact[k]]))
            if not single.is_within(error, increment, _SINGLE_ERROR):
                return None
        close = np.abs(cost[steps] - exact_cost) <= _SINGLE_ERROR * exact_cost
        if not np.all(close | apart[steps]) or np.any(exact_cost < 1e-8 * pair[1]):
            return None
        control[steps], cost[steps] = exact, exact_cost
        return Solution.exact(control, cost), failed

    prior_share = 0.0

    def variance_terms(self) -> Iterator[tuple[float, Array]]:
        """The analysis variance is `prior_share` of B's, plus each weight times its rows' squared increments."""
        for span in batches(self.factor.size, self.factor.size):
            yield 1.0, self.factor.backward(unit_rows(span, self.factor.size))
        if isinstance(self.factor, PartialFactor):
            yield 1 / self._alpha, self.factor.complement()

    def gap_variance_term(self, rows: Array) -> tuple[float, Array]:
        return 1.0, self.factor.backward(rows)
