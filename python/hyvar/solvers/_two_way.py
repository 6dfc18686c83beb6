"""A series of departures d, explained by a part u that persists, slopes β on regressors X, and a part that passes.

    d_k = u + X_kᵀ β + v_k,    u ~ N(0, P),    β ~ N(0, T),    v_k ~ N(0, Q + noise), independently at each step

Given θ = (u, β) the steps are independent. So with D_k the inverse covariance of v_k and Z_k = (I, X_kᵀ), the
posterior of θ has the precision diag(P, T)⁻¹ + Σ Z_kᵀ D_k Z_k, and nothing larger than that is ever factored.
"""

from functools import cached_property

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.innovations import identity_outside, log_determinant_from
from hyvar.solvers._step_weights import StepGroup, StepWeights, lower_inverse, lower_root


def _flat(stack: Array) -> Array:
    return stack.reshape(len(stack) * stack.shape[1], stack.shape[2])


class TwoWayPosterior:
    """Of (K, p) departures with NaN where missing. The (K, q, p) regressors are scaled so that T is the identity.

    `persisting` is P, or None if there is no such part. `passing` is Q, and `noise` has (p,) or (K, p) variances.
    """

    def __init__(
        self, departures: Array, regressors: Array, persisting: Array | None, passing: Array, noise: Array
    ) -> None:
        self.weights = weights = StepWeights(passing, noise, ~np.isnan(departures))
        self._departures, self._regressors = np.nan_to_num(departures), regressors
        size, slopes = len(passing), regressors.shape[1]
        #: Σ D_k, and X_k D_k.
        self._total, self.weighted = np.zeros((size, size)), np.empty(regressors.shape)
        self._log_determinant, downdated = 0.0, 0
        for group in weights:
            self._total += group.sign * (_flat(group.columns).T @ _flat(group.columns))
            self.weighted[group.steps] = weights.times(group, regressors[group.steps])
            self._log_determinant += group.log_determinant
            downdated += group.downdated * len(group.steps)
        self._total += downdated * weights.whole

        # θ is whitened by its prior, since P may be nearly singular.
        self.root = np.zeros((size, 0)) if persisting is None else lower_root(persisting)
        cross = self.weighted.sum(axis=0) @ self.root
        own = np.einsum("kap,kbp->ab", self.weighted, regressors)
        precision = np.block([[self.root.T @ self._total @ self.root, cross.T], [cross, own]])
        factor = lower_root(precision + np.eye(len(precision)))
        self._log_determinant += log_determinant_from(factor)
        self.whitener = lower_inverse(factor)
        #: The posterior covariance of θ is FᵀF. These are F's columns for u, and for β.
        self.for_sites = self.whitener[:, : self.root.shape[1]] @ self.root.T
        self.for_slopes = self.whitener[:, len(factor) - slopes :]

        rows = self._departures[:, None]
        hidden = self._hidden(self._each_step(rows))
        explained = hidden @ self.for_sites + hidden @ self.for_slopes @ regressors
        #: The inverse of the departures' covariance times them, and the posterior means of whitened u and of β.
        self.solved = self._each_step(rows - explained)[:, 0]
        self.persisting, self.slopes = np.split(hidden[0] @ self.whitener, [self.root.shape[1]])

    @cached_property
    def root_inverse(self) -> Array:
        return lower_inverse(self.root)

    def persisting_in(self, rows: Array) -> tuple[Array, Array]:
        """For m series of departures as (K, m, p), without regressors: the (m, p) means of u, and their weights."""
        summed = self._each_step(rows).sum(axis=0)
        mean = summed @ self.for_sites.T @ self.for_sites
        return mean, summed - mean @ self._total

    def _each_step(self, rows: Array) -> Array:
        result = np.empty(rows.shape)
        for group in self.weights:
            result[group.steps] = self.weights.times(group, rows[group.steps])
        result *= self.weights.present[:, None]
        return result

    def _hidden(self, weighted: Array) -> Array:
        """F Σ Z_kᵀ times (K, m, p) rows."""
        along = (weighted @ self._regressors.transpose(0, 2, 1)).sum(axis=0)
        return np.asarray(weighted.sum(axis=0) @ self.for_sites.T + along @ self.for_slopes.T)

    def products(self, rows: Array) -> Array:
        """The (m, m) products of m series, given as (K, m, p), through the inverse of the departures' covariance."""
        weighted = self._each_step(rows)
        hidden = self._hidden(weighted)
        return np.asarray((rows @ weighted.transpose(0, 2, 1)).sum(axis=0) - hidden @ hidden.T)

    @property
    def summed(self) -> Array:
        return np.asarray(self.solved.sum(axis=0))

    @property
    def chi_squared(self) -> float:
        return float(np.vdot(self.solved, self._departures))

    @property
    def cost(self) -> float:
        """The negative log likelihood, less a constant."""
        return (self.chi_squared + self._log_determinant) / 2

    def gradients(self) -> tuple[Array, Array]:
        """The derivatives of `cost` with respect to each entry of P and of Q."""
        sites, slopes, weights = self.for_sites, self.for_slopes, self.weights
        summed, through = self.summed, sites @ self._total + slopes @ self.weighted.sum(axis=0)
        persisting = self._total - through.T @ through - np.outer(summed, summed)

        # What θ explains is Σ D_k Z_k FᵀF Z_kᵀ D_k. Half of it is added up, and then its transpose.
        within, between = sites.T @ sites, slopes.T @ sites
        half = _flat(self.weighted).T @ _flat(slopes.T @ slopes @ self.weighted) / 2
        missing, downdated = np.zeros_like(half), 0
        for group in weights:
            columns = group.columns
            half += _flat(self.weighted[group.steps]).T @ _flat(weights.times(group, between))
            inner = (_flat(columns) @ within).reshape(columns.shape) @ columns.transpose(0, 2, 1)
            half += _flat(columns).T @ _flat(inner @ columns) / 2
            if group.downdated:
                missing += _flat(columns).T @ _flat(columns)
                downdated += len(group.steps)
        if self.root.size:
            half += weights.whole @ within @ (downdated * weights.whole / 2 - missing)
        passing = self._total - half - half.T - self.solved.T @ self.solved
        return persisting / 2, passing / 2

    def _through(self) -> Array:
        """(K, r, p): F Z_kᵀ D_k. The inverse covariance is blockdiag(D_k) less the products of these."""
        through = self.for_slopes @ self.weighted
        for group in self.weights:
            through[group.steps] += self.weights.times(group, self.for_sites)
        return np.asarray(through)

    def precisions(self) -> Array:
        """(K, p): the diagonal of the inverse covariance, which is zero where a reading is missing."""
        through = self._through()
        diagonal = -np.einsum("krp,krp->kp", through, through)
        for group in self.weights:
            own = np.einsum("kmp,kmp->kp", group.columns, group.columns)
            diagonal[group.steps] += group.downdated * self.weights.whole.diagonal() + group.sign * own
        return np.asarray(diagonal * self.weights.present)

    def left_out(self, sites: Indices) -> tuple[Array, Array]:
        """The error in predicting each reading with no reading of its site at any step, and the error's variance.

        With W the inverse covariance and g a site's readings, they are (W_gg)⁻¹ (W d)_g and the diagonal of (W_gg)⁻¹.
        """
        _, site, sizes = np.unique(sites, return_inverse=True, return_counts=True)
        order, weights = np.argsort(site, kind="stable"), self.weights
        alike = [order[sizes[site[order]] == size].reshape(-1, size) for size in np.unique(sizes)]
        steps, count = self.solved.shape
        blocks = [np.empty((steps, *rows.shape, rows.shape[1])) for rows in alike]
        for group in weights:
            for rows, block in zip(alike, blocks, strict=True):
                part = group.columns[:, :, rows]
                whole = group.downdated * weights.whole[rows[:, :, None], rows[:, None, :]]
                block[group.steps] = whole + group.sign * np.einsum("kmgi,kmgj->kgij", part, part)
        (errors, variance), through = np.empty((2, steps, count)), self._through()
        for rows, block in zip(alike, blocks, strict=True):
            used = weights.present[:, rows]
            own = through[:, :, rows].transpose(0, 2, 3, 1) * used[..., None]
            errors[:, rows], variance[:, rows] = _solve_sites(identity_outside(block, used), own, self.solved[:, rows])
        return np.where(weights.present, errors, np.nan), np.where(weights.present, variance, np.nan)


def _solve_sites(blocks: Array, through: Array, solved: Array) -> tuple[Array, Array]:
    """For each site, with W = blockdiag(M) - B Bᵀ: W⁻¹ w and the diagonal of W⁻¹. Axes are (step, site, sensor, ...).

    By Woodbury's identity W⁻¹ = M⁻¹ + M⁻¹B (I - BᵀM⁻¹B)⁻¹ BᵀM⁻¹, which is the smaller solve for a long series.
    """
    steps, sites, sensors, rank = through.shape
    count = steps * sensors

    def by_site(array: Array) -> Array:
        return array.swapaxes(0, 1).reshape(sites, count, array.shape[-1])

    own, right = by_site(through), by_site(solved[..., None])
    if count <= rank:
        matrix = -own @ own.transpose(0, 2, 1)
        np.einsum("gkikj->kgij", matrix.reshape(sites, steps, sensors, steps, sensors))[...] += blocks
        inverse = np.linalg.inv(matrix)
        errors, variance = inverse @ right, np.einsum("gii->gi", inverse)
    else:
        inverse = np.linalg.inv(blocks)
        scaled = by_site(inverse @ through)
        gain = scaled @ np.linalg.inv(np.eye(rank) - own.transpose(0, 2, 1) @ scaled)
        errors = by_site(inverse @ solved[..., None]) + gain @ (scaled.transpose(0, 2, 1) @ right)
        variance = by_site(np.einsum("kgii->kgi", inverse)[..., None])[..., 0] + np.einsum("gir,gir->gi", gain, scaled)
    shape = sites, steps, sensors
    return errors.reshape(shape).swapaxes(0, 1), np.abs(variance).reshape(shape).swapaxes(0, 1)


class TwoWayPrediction:
    """The posterior at n other places, from their (p, n) covariances with the sensors and their own variance.

    What does not depend on the step is worked out once.
    """

    def __init__(self, posterior: TwoWayPosterior, persisting: Array | None, passing: Array, variance: Array) -> None:
        self._posterior, self._passing, self._variance = posterior, passing, variance
        self._persisting = np.zeros((0, passing.shape[1]))
        if persisting is not None:
            self._persisting = posterior.root_inverse @ persisting
        self._mean = posterior.persisting @ self._persisting

    def mean(self, steps: Indices, regressors: Array) -> Array:
        """(k, n), from the places' (k, q, n) regressors at those steps."""
        return self._mean + self._posterior.slopes @ regressors + self._posterior.solved[steps] @ self._passing

    @cached_property
    def _alone(self) -> tuple[Array, Array]:
        """With no readings at a step: F times the place's weights on θ, and the variance that θ does not carry."""
        own = self._persisting
        return self._posterior.whitener[:, : len(own)] @ own, self._variance - np.einsum("pn,pn->n", own, own)

    @cached_property
    def _complete(self) -> tuple[Array, Array]:
        """The same with every reading."""
        weighted = self._posterior.weights.whole @ self._passing
        through, rest = self._alone
        return through - self._posterior.for_sites @ weighted, rest - np.einsum("pn,pn->n", weighted, self._passing)

    def variance(self, group: StepGroup, regressors: Array) -> Array:
        """(k, n) for a group of steps, from the places' (k, q, n) regressors at them."""
        posterior, split = self._posterior, len(self._persisting)
        through, rest = self._complete if group.downdated else self._alone
        top, columns, size = through[:split], group.columns, through.shape[1]

        def times(stack: Array, matrix: Array) -> Array:
            return (stack.reshape(len(stack) * stack.shape[1], len(matrix)) @ matrix).reshape(*stack.shape[:2], size)

        # F is triangular, so the slopes reach only the last rows.
        unexplained = regressors - times(posterior.weighted[group.steps], self._passing)
        bottom = through[split:] + posterior.for_slopes[split:] @ unexplained
        variance = np.tile(rest + np.einsum("rn,rn->n", top, top), (len(columns), 1))
        if width := columns.shape[1]:
            seen, shift = times(columns, self._passing), -group.sign * columns @ posterior.for_sites.T
            near = shift[:, :, :split]
            square = near @ near.transpose(0, 2, 1) - group.sign * np.eye(width)
            variance += np.einsum("kmn,kmn->kn", seen, square @ seen + 2 * times(near, top))
            bottom += shift[:, :, split:].transpose(0, 2, 1) @ seen
        return np.maximum(variance + np.einsum("kqn,kqn->kn", bottom, bottom), 0.0)
