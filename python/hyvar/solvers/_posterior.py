"""The analysis error: its variance, draws from it, and the gain."""

import dataclasses
from functools import partial

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask, require_memory
from hyvar._parallel import SERIAL, Ranks
from hyvar.covariance import batches
from hyvar.solvers._patterns import SameSigma
from hyvar.solvers._series import Factorisation, SeriesSolver

DRAWS = 200
"""The number of draws behind an estimated variance, which puts a standard deviation within 5% or so."""
_LARGEST_FACTOR = 4000


class Posterior:
    """Keeps what a solve knew, and computes nothing until asked."""

    def __init__(self, solver: SeriesSolver, groups: list[SameSigma], name: str, ranks: Ranks = SERIAL) -> None:
        if solver.settings.huber is not None:  # the groups' sigma already holds the Huber weights
            solver = SeriesSolver(solver.observed, dataclasses.replace(solver.settings, huber=None))
        self._solver, self._groups, self._name, self._ranks = solver, groups, name, ranks
        count, size = solver.most_present(groups), solver.observed.controls
        by_control = size is not None and (size < count or solver.observed.ranks.many)
        self._factored = "direct" if by_control else "dual"
        if name == "dual" or (name == "direct" and solver.in_control_space(name)):
            self._factored = name
        self.exact = name in ("direct", "dual") or min(count, size or count) <= _LARGEST_FACTOR

    def _only(self, steps: Indices) -> list[SameSigma]:
        """The groups cut down to these steps, which are renumbered from zero."""
        groups = []
        for sigma, patterns in self._groups:
            own = [p._replace(steps=np.flatnonzero(np.isin(steps, p.steps))) for p in patterns]
            groups.append(SameSigma(sigma, [pattern for pattern in own if len(pattern.steps)]))
        return [group for group in groups if group.patterns]

    def _squares(self, factorisation: Factorisation, weight: float, rows: Array) -> Array:
        observed = self._solver.observed
        total = np.zeros(observed.covariance.shape[0])
        for span in batches(len(rows), len(total)):
            increments = observed.increments(factorisation.lift(rows[span]), factorisation.in_control_space)
            total += np.einsum("ki,ki->i", increments, increments)
        return weight * total

    def variance(self, steps: Indices) -> Array:
        """(len(steps), n), or one row if it is the same for all of them."""
        solver, groups = self._solver, self._only(steps)
        patterns = [pattern for group in groups for pattern in group.patterns]
        prior = solver.observed.covariance.variance()
        uniform = len(patterns) == 1
        require_memory(8.0 * (1 if uniform else len(steps)) * len(prior), "the variance at every step", "pass step=")
        result = np.tile(prior / solver.settings.alpha, (1 if uniform else len(steps), 1))
        if not self.exact:
            for pattern in patterns:
                rng = np.random.default_rng(0)
                draws = (self.draw(int(steps[pattern.steps[0]]), DRAWS // 10, rng) for _ in range(10))
                result[0 if uniform else pattern.steps] = sum(np.square(d).sum(axis=0) for d in draws) / DRAWS
            return result
        with kernels.serial_blas:
            for batch in solver.batches(self._factored, groups):
                method, squares = batch.factorisation.method, partial(self._squares, batch.factorisation)
                base = method.prior_share * prior + sum(squares(*term) for term in method.variance_terms())
                for pattern in batch.patterns:
                    result[0 if uniform else pattern.steps] = base
                for pattern, missing in batch.gaps:
                    rows = method.gap_rows(np.flatnonzero(missing))
                    if rows is None:
                        batch.failed.append(pattern)
                    elif len(rows):
                        result[0 if uniform else pattern.steps] += squares(*method.gap_variance_term(rows))
        return np.maximum(result, 0, out=result)

    def _at(self, step: int) -> tuple[Array, Mask]:
        sigma, (pattern,) = self._only(np.array([step]))[0]
        return sigma, pattern.missing(len(sigma))

    def _correction(self, innovation: Array, sigma: Array, missing: Mask) -> Array:
        innovation = np.where(missing, np.nan, innovation)
        name = self._factored if self.exact else self._name
        solution = self._solver.solve(innovation, np.zeros_like(innovation), sigma, name=name)[0]
        return self._solver.observed.increments(solution.coefficients, solution.in_control_space)

    def draw(self, step: int, size: int, rng: np.random.Generator) -> Array:
        """Errors of the analysis, found by analysing draws of the background's and the observations' errors."""
        solver, (sigma, missing) = self._solver, self._at(step)
        rng = np.random.default_rng(self._ranks.gather(int(rng.integers(2**62)))[0])
        errors = solver.observed.covariance.sample(size, seed=rng) / np.sqrt(solver.settings.alpha)
        own = np.random.default_rng([int(rng.integers(2**62)), solver.observed.ranks.rank])
        noise = own.standard_normal((size, len(sigma)))
        noise = noise * sigma if (R := solver.error_covariance) is None else noise @ np.linalg.cholesky(R).T
        return errors + self._correction(noise - solver.observed.observe(errors), sigma, missing)

    def gain(self, step: int) -> Array:
        """K, with a column of zeros for each missing observation."""
        observed, (sigma, missing) = self._solver.observed, self._at(step)
        if self._ranks.many:
            raise ValueError("the gain matrix is not available under MPI")
        nodes = observed.covariance.shape[0]
        require_memory(8.0 * len(sigma) * (nodes + 3 * len(sigma)), "the gain matrix", "use std() or members() instead")
        return self._correction(np.eye(len(sigma)), sigma, missing).T
