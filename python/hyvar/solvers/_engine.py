"""Solves a linear problem for a series, sharing each factorisation between as many steps as it can."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hyvar import kernels
from hyvar._checks import Array, Mask
from hyvar.covariance._projection import Projection
from hyvar.observations._errors import whitening
from hyvar.observations._maps import MatrixMap
from hyvar.solvers._choice import cheapest_solver
from hyvar.solvers._direct import Direct
from hyvar.solvers._dual import Dual
from hyvar.solvers._iterative import Iterative
from hyvar.solvers._patterns import Family, Pattern, group_steps, pack_mask
from hyvar.solvers._problems import ControlProblem, DualProblem
from hyvar.solvers._settings import Gap, Settings, Solution


class Unit(NamedTuple):
    """A solver for one set of observations, which it may see through `transform`, in a reduced `basis`."""

    solver: Any
    transform: MatrixMap | None
    basis: Array | None
    in_control_space: bool

    def lift(self, coefficients: Array) -> Array:
        """The solver's coefficients as the engine's."""
        if self.basis is not None:
            coefficients = coefficients @ self.basis
        return (
            coefficients if self.transform is None or self.in_control_space else self.transform.transpose(coefficients)
        )


@dataclass
class Job:
    """Patterns for one unit, each with the observations it lacks besides. Its user lists those it fails at."""

    unit: Unit
    patterns: list[Pattern]
    gaps: list[tuple[Pattern, Mask]]
    failed: list[Pattern] = field(default_factory=list)


class Engine:
    """B, H and the options, with a cache of factorisations."""

    def __init__(self, projection: Projection, settings: Settings, error_covariance: Array | None = None) -> None:
        self.projection, self.settings, self.error_covariance = projection, settings, error_covariance
        self.reset()

    def reset(self) -> None:
        self._units: dict[Any, Unit] = {}
        self._choices: dict[tuple[int, int], str] = {}
        self.start: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_units": {}}

    @cached_property
    def setup_work(self) -> float:
        """Roughly the multiply-adds that come before the first step, which decide whether BLAS gets threads."""
        projection = self.projection
        count, size = projection.count, projection.controls
        whiten = 0 if self.error_covariance is None else count**3
        if size is None or count <= size:
            return whiten + projection.matrix_work + count**3 / 2
        return whiten + size * projection.product_work / 2 + size**3 / 2

    def in_control_space(self, name: str) -> bool:
        size = self.projection.controls
        if size is None or name == "dual":
            return False
        return name != "direct" or size <= max(self.projection.count, 2000)

    def most_present(self, families: list[Family]) -> int:
        return self.projection.count - min(pattern.absent for family in families for pattern in family.patterns)

    def choose(self, families: list[Family], steps: int) -> str:
        if self.settings.solver != "auto":
            return self.settings.solver
        count = self.most_present(families)
        # Dropouts are corrections to the whole network's factor, so that is the one to cost.
        key = (self.projection.count if 2 * count > self.projection.count else count, steps)
        if key not in self._choices:
            self._choices[key] = cheapest_solver(self.projection, *key, self.settings.huber is not None)
        return self._choices[key]

    def _precision(self, projection: Projection, sigma: Array, missing: Mask) -> Array:
        """1 / sigma, with any gulf between near-perfect and ordinary observations narrowed.

        An observation 10⁴ times surer than the next is already exact to 10⁻⁸. One that is surer still
        would only push the others below the rounding error.
        """
        precision, ranks = np.where(missing, 0, 1 / sigma), projection.ranks
        if ranks.max(sigma.max(initial=0)) <= 1e4 * ranks.min(sigma.min(initial=np.inf)):
            return precision
        levels = np.log10(
            np.maximum(precision * np.sqrt(np.maximum(projection.variance, 0) / self.settings.alpha), 1e-300)
        )
        known = np.unique(np.concatenate(ranks.gather(np.unique(np.maximum(levels[levels > -8], 0).round(1)))))
        if len(known) < 2:
            return precision
        excess = np.concatenate([[0], np.cumsum(np.maximum(np.diff(known) - 4, 0))])
        return precision / 10 ** excess[np.searchsorted(known, np.maximum(levels, 0).round(1)).clip(max=len(known) - 1)]

    def _build(self, name: str, sigma: Array, missing: Mask, compact: bool) -> Unit:
        projection, settings, matrix = self.projection, self.settings, None
        if self.error_covariance is not None:
            matrix = whitening(self.error_covariance, ~missing)
            sigma = np.ones(len(matrix))
        elif compact:
            matrix, sigma = (
                scipy.sparse.identity(len(missing), format="csr")[np.flatnonzero(~missing)],
                sigma[~missing],
            )
        if matrix is not None:
            projection, missing = projection.through(matrix), np.zeros(len(sigma), dtype=bool)
        precision, control, basis = (
            self._precision(projection, sigma, missing),
            self.in_control_space(name),
            None,
        )
        solver: Any
        if name == "dual":
            solver = Dual(projection, precision, settings.alpha)
        elif name == "cg" and not control:
            solver = Iterative(DualProblem(projection, precision, settings.alpha), name, settings)
        else:
            root, basis = (projection.root, None) if control else projection.reduced
            if name == "direct":
                solver = Direct(root, precision, settings.alpha, projection.ranks)
            else:
                huber = settings.huber if name == "lbfgs" else None
                solver = Iterative(
                    ControlProblem(root, precision, settings.alpha, huber, projection.ranks), name, settings
                )
        return Unit(solver, None if matrix is None else MatrixMap(matrix), basis, control)

    def _unit(self, name: str, sigma: Array, missing: Mask, compact: bool) -> Unit:
        ranks = self.projection.ranks
        key: Any = (
            name,
            pack_mask(missing),
            compact,
            (sigma[:1] if np.all(sigma == sigma[:1]) else sigma).tobytes(),
        )
        if ranks.many:
            key = tuple(ranks.gather(hashlib.sha256(repr(key).encode()).digest()))
        unit = self._units.pop(key, None) or self._build(name, sigma, missing, compact)
        self._units[key] = unit
        size = self.projection.controls if self.in_control_space(name) else self.projection.count
        while len(self._units) > (4 if (size or 0) <= 2000 else 2):
            del self._units[next(iter(self._units))]
        return unit

    def jobs(self, name: str, families: list[Family]) -> Iterator[Job]:
        """Every pattern that has any observations, in a job. One that fails comes again, in its own."""
        total, ranks = self.projection.count, self.projection.ranks
        # Past this many, correcting for the missing observations costs more than starting again.
        few = (
            max(total // 8, min(total // 2, self.projection.controls or 0))
            if self.in_control_space(name)
            else total // 2
        )
        for sigma, patterns in families:
            count, rest = len(sigma), [pattern for pattern in patterns if pattern.absent < total]
            if rest and name in ("direct", "dual") and self.error_covariance is None:
                base = np.ones(count, dtype=bool)
                for pattern in rest:
                    base &= pattern.missing(count)
                absent = int(ranks.sum(np.count_nonzero(base)))
                if absent <= min(few, 50):
                    base[:], absent = False, 0
                shared = [pattern for pattern in rest if pattern.absent - absent <= few]
                if shared and not (total > 1000 and 2 * absent > total):
                    rest = [pattern for pattern in rest if pattern.absent - absent > few]
                    gaps = [(pattern, pattern.missing(count) & ~base) for pattern in shared if pattern.absent > absent]
                    yield (job := Job(self._unit(name, sigma, base, False), shared, gaps))
                    rest += job.failed
            for pattern in rest:
                compact = total > 1000 and 2 * pattern.absent > total
                yield Job(self._unit(name, sigma, pattern.missing(count), compact), [pattern], [])

    def solve(
        self, values: Array, predicted: Array, sigma: Array, expected_steps: int = 0, name: str | None = None
    ) -> tuple[Solution, list[Family]]:
        """Minimise each step's cost, where the innovation is values - predicted and NaN is missing."""
        with kernels.blas_for(self.setup_work):
            return self._solve(values, predicted, sigma, expected_steps, name)

    def _solve(
        self, values: Array, predicted: Array, sigma: Array, expected_steps: int, name: str | None
    ) -> tuple[Solution, list[Family]]:
        steps, projection = len(values), self.projection
        families = group_steps(values, predicted, sigma, projection.ranks)
        name = name or self.choose(families, max(steps, expected_steps))
        control = self.in_control_space(name)
        solution = Solution.exact(
            np.zeros((steps, projection.root.size if control else projection.count)), np.zeros(steps)
        )
        solution.solver, solution.in_control_space = name, control
        for job in self.jobs(name, families):
            own = np.sort(np.concatenate([pattern.steps for pattern in job.patterns]))
            pair = (values, predicted) if len(own) == steps else (values[own], predicted[own])
            if job.unit.transform is not None:
                innovation = job.unit.transform.apply(np.nan_to_num(pair[0] - pair[1]))
                pair = innovation, np.zeros_like(innovation)
            gaps = [Gap(np.searchsorted(own, pattern.steps), np.flatnonzero(mask)) for pattern, mask in job.gaps]
            job.unit.solver.start = self.start
            with kernels.serial_blas:
                part, failed = job.unit.solver.solve(*pair, gaps)
            self.start, job.failed = job.unit.solver.start, [job.gaps[k][0] for k in failed]
            part.coefficients = job.unit.lift(part.coefficients)
            solution.put(own, part)
        if not np.isfinite(solution.coefficients).all():
            raise ValueError("the solve overflowed; rescale the field, or raise sigma")
        return solution, families

    def increments(self, coefficients: Array, in_control_space: bool) -> Array:
        root = self.projection.covariance._root if in_control_space else None
        return self.projection.spread(coefficients) if root is None else root.expand(coefficients)

    def update(self, solution: Solution, background: Array, state: Array) -> Array:
        """The increments, with the background plus those written to `state`."""
        root = self.projection.covariance._root if solution.in_control_space else None
        return (root or self.projection).update(solution.coefficients, background, state)

    def observed(self, solution: Solution) -> Array:
        """H times the increments."""
        if solution.in_control_space:
            return self.projection.root.expand(solution.coefficients)
        return self.projection.product(solution.coefficients)
