"""The analysis error: its variance, draws from it, and the gain."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask, require_memory
from hyvar._parallel import SERIAL, Ranks
from hyvar.covariance import batches, draw_controls
from hyvar.solvers._cost import LARGEST_FACTOR, affords_exact_variance
from hyvar.solvers._distance import distance_from_exact
from hyvar.solvers._options import Solution
from hyvar.solvers._patterns import SameSigma
from hyvar.solvers._series import Factorisation, SeriesSolver

DRAWS = 200
"""The number of draws behind an estimated variance, which puts a standard deviation within 5% or so."""


class Posterior:
    """Keeps what a solve knew, and computes nothing until asked."""

    #: After a local solve: y, H x and the weights.
    solved: tuple[Array, Array, Array]

    def __init__(self, solver: SeriesSolver, groups: list[SameSigma], name: str, ranks: Ranks = SERIAL) -> None:
        if solver.settings.huber is not None:  # the groups' sigma already holds the Huber weights
            solver = solver.without_huber()
        self._solver, self._groups, self._name, self._ranks = solver, groups, name, ranks
        count, size = solver.most_present(groups), solver.observed.controls
        by_control = size is not None and (size < count or solver.observed.ranks.many)
        self._factored = "direct" if by_control else "dual"
        if name == "dual" or (name == "direct" and solver.in_control_space(name)):
            self._factored = name
        self.exact = name in ("direct", "dual") or (name != "local" and min(count, size or count) <= LARGEST_FACTOR)
        if not self.exact and name == "cg" and size is None and solver.observed.pairwise is not None:
            nodes = int(ranks.sum(solver.observed.covariance.shape[0]))
            self.exact = affords_exact_variance(solver.observed, count, nodes)

    @cached_property
    def _local(self) -> SeriesSolver | None:
        """The local solver, if it gives the variance. Its error of 1% is less than that of any affordable sample."""
        if self.exact or self._name == "local":
            return None if self.exact else self._solver
        serves = self._solver.observed.controls is None and self._solver.can_be_local()
        return self._solver.local(np.array([group.sigma for group in self._groups])) if serves else None

    def distance(self, step: int) -> dict[str, Any]:
        """How far the local solver's analysis of one step is from the exact one."""
        solver, (sigma, missing) = self._solver, self._at(step)
        values, predicted, weights = (rows[step] for rows in self.solved)
        innovation = np.subtract(values, predicted, dtype=np.float64)
        noise = np.where(missing, np.inf, solver.settings.alpha * sigma**2)
        for batch in solver.batches("local", self._only(np.array([step]))):
            with kernels.serial_blas:
                found = distance_from_exact(
                    batch.factorisation.method.system, solver.exact_sensors, noise, innovation, weights
                )
            return found | {"mean": found["mean"] * solver.settings.alpha**0.5}
        return {"mean": 0.0, "std": 0.0, "nodes": 0}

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
        uniform, nodes = len(patterns) == 1, solver.observed.covariance.shape[0]
        require_memory(8.0 * (1 if uniform else len(steps)) * nodes, "the variance at every step", "pass step=")
        result = np.empty((1 if uniform else len(steps), nodes))
        if self._local is None or any(pattern.absent == solver.observed.count for pattern in patterns):
            result[:] = (prior := solver.observed.covariance.variance()) / solver.settings.alpha
        if self._local is not None:
            for batch in self._local.batches("local", groups):
                result[0 if uniform else batch.patterns[0].steps] = batch.factorisation.method.variance()
            return result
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

    def _solve(self, values: Array, predicted: Array, sigma: Array, missing: Mask) -> Solution:
        """The analysis of these readings, which are overwritten where the step has none."""
        values[:, missing] = np.nan
        return self._solver.solve(values, predicted, sigma, name=self._factored if self.exact else self._name)[0]

    def _analyse_noise(self, step: int, predicted: Array, rng: np.random.Generator) -> Solution:
        """The analysis of draws of one step's observation errors, from backgrounds that the sensors see as given."""
        solver, (sigma, missing) = self._solver, self._at(step)
        own = np.random.default_rng([int(rng.integers(2**62)), solver.observed.ranks.rank])
        noise = own.standard_normal(predicted.shape)
        if solver.error_covariance is None:
            noise *= sigma
        else:
            noise = noise @ np.linalg.cholesky(solver.error_covariance).T
        return self._solve(noise, np.ascontiguousarray(predicted), sigma, missing)

    def draw(self, step: int, size: int, rng: np.random.Generator) -> Array:
        return self.draw_steps(np.array([step]), size, rng)[:, 0]

    def draw_steps(self, steps: Indices, size: int, rng: np.random.Generator) -> Array:
        """(size, len(steps), n) errors of the analysis, from analysing draws of the background's and readings' errors.

        The draws of all the steps share one pass over the nodes.
        """
        observed = self._solver.observed
        seeds = self._ranks.gather([int(rng.integers(2**62)) for _ in steps])[0]
        streams = {int(step): np.random.default_rng(seed) for step, seed in zip(steps, seeds, strict=True)}
        nodes = observed.covariance.shape[0]
        # Under MPI all ranks must choose alike, and any root that they can share is narrow.
        narrow = observed.controls is not None and (self._ranks.many or observed.controls < nodes)
        with kernels.blas_for(self._solver.setup_work):
            draws = self._through_root(streams, size) if narrow else self._on_nodes(streams, size)
        return draws.reshape(size, len(steps), nodes)

    def _through_root(self, streams: dict[int, np.random.Generator], size: int) -> Array:
        """A draw V z and its correction V χ are added as z + χ, so that V is applied once."""
        observed, controls = self._solver.observed, []
        for step, rng in streams.items():
            z = draw_controls(observed.covariance, size, rng) / np.sqrt(self._solver.settings.alpha)
            found = self._analyse_noise(step, observed.root.expand(z), rng)
            z += found.coefficients if found.in_control_space else observed.root.contract(found.coefficients)
            controls.append(z)
        return observed.increments(np.stack(controls, axis=1).reshape(size * len(streams), -1), True)

    def _on_nodes(self, streams: dict[int, np.random.Generator], size: int) -> Array:
        observed, alpha, found = self._solver.observed, self._solver.settings.alpha, []
        draws = np.empty((size, len(streams), observed.covariance.shape[0])) if len(streams) > 1 else None
        for k, (step, rng) in enumerate(streams.items()):
            errors = observed.covariance.sample(size, seed=rng)
            if alpha != 1:
                errors /= np.sqrt(alpha)
            found.append(self._analyse_noise(step, observed.observe(errors), rng))
            if draws is not None:
                draws[:, k] = errors
        coefficients = np.stack([own.coefficients for own in found], axis=1)
        coefficients = coefficients.reshape(size * len(streams), coefficients.shape[2])
        rows = errors if draws is None else draws.reshape(len(coefficients), draws.shape[2])
        for span in batches(len(rows), 1):
            observed.add_increments(coefficients[span], found[0].in_control_space, rows[span])
        return rows

    def gain(self, step: int) -> Array:
        """K, with a column of zeros for each missing observation."""
        observed, (sigma, missing) = self._solver.observed, self._at(step)
        if self._ranks.many:
            raise ValueError("the gain matrix is not available under MPI")
        nodes = observed.covariance.shape[0]
        require_memory(8.0 * len(sigma) * (nodes + 3 * len(sigma)), "the gain matrix", "use std() or members() instead")
        solution = self._solve(np.eye(len(sigma)), np.zeros((len(sigma), len(sigma))), sigma, missing)
        return observed.increments(solution.coefficients, solution.in_control_space).T
