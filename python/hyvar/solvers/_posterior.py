"""The analysis error: its variance, draws from it, and the gain."""

import dataclasses
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar._memory import require_memory
from hyvar._parallel import SERIAL, Ranks
from hyvar.covariance._roots import batches
from hyvar.solvers._engine import Engine
from hyvar.solvers._patterns import Family

DRAWS = 200
"""The number of draws behind an estimated variance, which puts a standard deviation within 5% or so."""
_LARGEST_FACTOR = 4000


class Posterior:
    """Keeps what a solve knew, and computes nothing until asked."""

    def __init__(self, engine: Engine, families: list[Family], solver: str, ranks: Ranks = SERIAL) -> None:
        if engine.settings.huber is not None:  # the families' sigma already holds the Huber weights
            engine = Engine(engine.projection, dataclasses.replace(engine.settings, huber=None))
        self._engine, self._families, self._solver, self._ranks = engine, families, solver, ranks
        count, size = engine.most_present(families), engine.projection.controls
        by_control = size is not None and (size < count or engine.projection.ranks.many)
        self._factored = (
            solver
            if solver == "dual" or (solver == "direct" and engine.in_control_space(solver))
            else "direct"
            if by_control
            else "dual"
        )
        self.exact = solver in ("direct", "dual") or min(count, size or count) <= _LARGEST_FACTOR

    def _only(self, steps: Indices) -> list[Family]:
        """The families cut down to these steps, which are renumbered from zero."""
        families = []
        for sigma, patterns in self._families:
            own = [p._replace(steps=np.flatnonzero(np.isin(steps, p.steps))) for p in patterns]
            families.append(Family(sigma, [pattern for pattern in own if len(pattern.steps)]))
        return [family for family in families if family.patterns]

    def _squares(self, unit: Any, weight: float, rows: Array) -> Array:
        nodes = self._engine.projection.covariance.shape[0]
        total = np.zeros(nodes)
        for span in batches(len(rows), nodes):
            increments = self._engine.increments(unit.lift(rows[span]), unit.in_control_space)
            total += np.einsum("ki,ki->i", increments, increments)
        return weight * total

    def variance(self, steps: Indices) -> Array:
        """(len(steps), n), or one row if it is the same for all of them."""
        engine, families = self._engine, self._only(steps)
        patterns = [pattern for family in families for pattern in family.patterns]
        prior = engine.projection.covariance.variance()
        uniform = len(patterns) == 1
        require_memory(8.0 * (1 if uniform else len(steps)) * len(prior), "the variance at every step", "pass step=")
        result = np.tile(prior / engine.settings.alpha, (1 if uniform else len(steps), 1))
        if not self.exact:
            for pattern in patterns:
                rng = np.random.default_rng(0)
                draws = (self.draw(int(steps[pattern.steps[0]]), DRAWS // 10, rng) for _ in range(10))
                result[0 if uniform else pattern.steps] = sum(np.square(d).sum(axis=0) for d in draws) / DRAWS
            return result
        with kernels.serial_blas:
            for job in engine.jobs(self._factored, families):
                solver = job.unit.solver
                base = solver.prior_share * prior + sum(
                    self._squares(job.unit, *term) for term in solver.variance_terms()
                )
                for pattern in job.patterns:
                    result[0 if uniform else pattern.steps] = base
                for pattern, missing in job.gaps:
                    rows = solver.gap_rows(np.flatnonzero(missing))
                    if rows is None:
                        job.failed.append(pattern)
                    elif len(rows):
                        result[0 if uniform else pattern.steps] += self._squares(
                            job.unit, *solver.gap_variance_term(rows)
                        )
        return np.maximum(result, 0, out=result)

    def _at(self, step: int) -> tuple[Array, Mask]:
        sigma, (pattern,) = self._only(np.array([step]))[0]
        return sigma, pattern.missing(len(sigma))

    def _correction(self, innovation: Array, sigma: Array, missing: Mask) -> Array:
        innovation = np.where(missing, np.nan, innovation)
        name = self._factored if self.exact else self._solver
        solution = self._engine.solve(innovation, np.zeros_like(innovation), sigma, name=name)[0]
        return self._engine.increments(solution.coefficients, solution.in_control_space)

    def draw(self, step: int, size: int, rng: np.random.Generator) -> Array:
        """Errors of the analysis, found by analysing draws of the background's and the observations' errors."""
        engine, (sigma, missing) = self._engine, self._at(step)
        rng = np.random.default_rng(self._ranks.gather(int(rng.integers(2**62)))[0])
        errors = engine.projection.covariance.sample(size, seed=rng) / np.sqrt(engine.settings.alpha)
        own = np.random.default_rng([int(rng.integers(2**62)), engine.projection.ranks.rank])
        noise = own.standard_normal((size, len(sigma)))
        noise = (
            noise * sigma if engine.error_covariance is None else noise @ np.linalg.cholesky(engine.error_covariance).T
        )
        return errors + self._correction(noise - engine.projection.observe(errors), sigma, missing)

    def gain(self, step: int) -> Array:
        """K, with a column of zeros for each missing observation."""
        projection, (sigma, missing) = self._engine.projection, self._at(step)
        if self._ranks.many:
            raise ValueError("the gain matrix is not available under MPI")
        nodes = projection.covariance.shape[0]
        require_memory(8.0 * len(sigma) * (nodes + 3 * len(sigma)), "the gain matrix", "use std() or members() instead")
        return self._correction(np.eye(len(sigma)), sigma, missing).T
