"""Solves a linear problem for a series, sharing each factorisation between as many steps as it can."""

import copy
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hyvar import kernels
from hyvar._checks import Array, Mask
from hyvar.covariance import ObservedCovariance, Pairwise
from hyvar.innovations import graded_whitening
from hyvar.observations import MatrixMap, whitening
from hyvar.solvers._cost import cheapest_solver, has_room_for_guide, is_guided, require_room, setup_work
from hyvar.solvers._direct import Direct
from hyvar.solvers._dual import Reduced, dual_method
from hyvar.solvers._factors import is_stiff
from hyvar.solvers._iterative import Iterative
from hyvar.solvers._many import Guided, Local, LocalObserved, Unserved, for_noise, local_parts
from hyvar.solvers._options import Gap, Solution, SolverOptions
from hyvar.solvers._patterns import SameGaps, SameSigma, group_steps, pack_mask
from hyvar.solvers._problems import ControlProblem, DualProblem


class Factorisation(NamedTuple):
    """A direct, dual or iterative method for one set of observations, perhaps through `transform` or in a `basis`."""

    method: Any
    transform: MatrixMap | None
    basis: Array | None
    in_control_space: bool

    def lift(self, coefficients: Array) -> Array:
        """The method's coefficients as the series solver's."""
        if self.basis is not None:
            coefficients = coefficients @ self.basis
        return (
            coefficients if self.transform is None or self.in_control_space else self.transform.transpose(coefficients)
        )


@dataclass
class Batch:
    """Patterns that share one factorisation, each with what else it lacks. Its user lists those it fails at."""

    factorisation: Factorisation
    patterns: list[SameGaps]
    gaps: list[tuple[SameGaps, Mask]]
    failed: list[SameGaps] = field(default_factory=list)


class SeriesSolver:
    """B, H and the options, with a cache of factorisations."""

    #: In the solver that `local` gives, B at the sensors with nothing simplified.
    exact_sensors: Pairwise

    def __init__(
        self, observed: ObservedCovariance, settings: SolverOptions, error_covariance: Array | None = None
    ) -> None:
        self.observed, self.settings, self.error_covariance = observed, settings, error_covariance
        self.setup_work = setup_work(observed, error_covariance is not None)
        self._parts: tuple[Pairwise, Pairwise] | None = None
        self._local: dict[tuple[bool, float], SeriesSolver] = {}
        self._simple: dict[bytes, tuple[Pairwise, float]] = {}
        self.reset()

    def reset(self) -> None:
        for solver in self._local.values():
            solver.reset()
        self._kept: dict[Any, Factorisation] = {}
        self._choices: dict[tuple[int, int], str] = {}
        self.start: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_kept": {}, "_parts": None, "_local": {}, "_simple": {}}

    def _local_parts(self) -> tuple[Pairwise, Pairwise]:
        if self.error_covariance is not None:
            raise Unserved("takes independent readings, and these have an error_covariance")
        self._parts = self._parts or local_parts(self.observed)
        return self._parts

    def can_be_local(self) -> bool:
        try:
            self._local_parts()
        except Unserved:
            return False
        return True

    def local(self, sigma: Array) -> "SeriesSolver":
        """The local solver of the same problem, for readings with these (p,) or (K, p) errors."""
        exact, places = self._local_parts()
        noise = self.settings.alpha * np.fmin.reduce(np.atleast_2d(sigma)) ** 2
        if (key := noise.tobytes()) not in self._simple:
            self._simple = {key: for_noise(exact, noise)}
        sensors, share = self._simple[key]
        if (kind := (sensors is exact, share)) not in self._local:
            observed = LocalObserved(self.observed, sensors, places, share)
            self._local = {kind: (solver := SeriesSolver(observed, replace(self.settings, solver="local")))}
            solver.setup_work, solver.exact_sensors = 0, exact
        return self._local[kind]

    def without_huber(self) -> "SeriesSolver":
        solver = copy.copy(self)
        solver.settings, solver._local = replace(self.settings, huber=None), {}
        solver.reset()
        return solver

    def in_control_space(self, name: str) -> bool:
        size = self.observed.controls
        if size is None or name in ("dual", "reduced"):
            return False
        return name != "direct" or size <= max(self.observed.count, 2000)

    def group(self, values: Array, predicted: Array, sigma: Array) -> list[SameSigma]:
        """The steps, grouped by the Hessian that they share."""
        return group_steps(values, predicted, sigma, self.observed.ranks)

    def most_present(self, groups: list[SameSigma]) -> int:
        return self.observed.count - min(pattern.absent for group in groups for pattern in group.patterns)

    def choose(self, groups: list[SameSigma], steps: int) -> str:
        if self.settings.solver != "auto":
            return self.settings.solver
        count = self.most_present(groups)
        # Dropouts are corrections to the whole network's factor, so that is the one to cost.
        key = (self.observed.count if 2 * count > self.observed.count else count, steps)
        if key not in self._choices:
            sigma = np.fmin.reduce([group.sigma for group in groups]) * (self.error_covariance is None)
            self._choices[key] = cheapest_solver(self.observed, *key, self.settings.huber is not None, sigma)
        return self._choices[key]

    def _whitening(self, errors: Array, sigma: Array, present: Mask) -> Array:
        observed, precision = self.observed, present / sigma
        if not is_stiff(lambda rows: observed.product(rows * precision) * precision, len(sigma), self.settings.alpha):
            return whitening(errors, present)
        return graded_whitening(errors, present, np.sqrt(np.maximum(observed.variance, 0)))

    def _build(self, name: str, sigma: Array, missing: Mask, compact: bool) -> Factorisation:
        observed, settings, matrix = self.observed, self.settings, None
        count = int(len(sigma) - np.count_nonzero(missing) * (compact or self.error_covariance is not None))
        if name == "local" and not isinstance(observed, LocalObserved):
            raise Unserved("is for var3d and Analyser, with a linear operator and no transform")
        require_room(name, observed, count, self.in_control_space(name))
        if self.error_covariance is not None:
            matrix = self._whitening(self.error_covariance, sigma, ~missing)
            sigma = np.ones(len(matrix))
        elif compact:
            matrix, sigma = (
                scipy.sparse.identity(len(missing), format="csr")[np.flatnonzero(~missing)],
                sigma[~missing],
            )
        if matrix is not None:
            observed, missing = observed.through(matrix), np.zeros(len(sigma), dtype=bool)
        precision, control, basis = np.where(missing, 0, 1 / sigma), self.in_control_space(name), None
        method: Any
        if isinstance(observed, LocalObserved):
            method = Local(observed, precision, settings)
        elif name == "dual":
            method = dual_method(observed, precision, settings.alpha)
        elif name == "reduced":
            method = Reduced(observed, precision, settings.alpha)
        elif name == "cg" and not control:
            method = Iterative(DualProblem(observed, precision, settings.alpha), name, settings)
            if settings.deflate and is_guided(observed, count, np.where(missing, np.inf, sigma)):
                method = (
                    Guided(observed, precision, settings, method) if has_room_for_guide(observed, count) else method
                )
        else:
            root, basis = (observed.root, None) if control else observed.reduced
            if name == "direct":
                method = Direct(root, precision, settings.alpha, settings.single and observed.operator.is_identity)
            else:
                huber = settings.huber if name == "lbfgs" else None
                method = Iterative(ControlProblem(root, precision, settings.alpha, huber), name, settings)
        return Factorisation(method, None if matrix is None else MatrixMap(matrix), basis, control)

    def _factorisation(self, name: str, sigma: Array, missing: Mask, compact: bool) -> Factorisation:
        ranks = self.observed.ranks
        key: Any = (name, pack_mask(missing), compact, (sigma[:1] if np.all(sigma == sigma[:1]) else sigma).tobytes())
        if ranks.many:
            key = tuple(ranks.gather(hashlib.sha256(repr(key).encode()).digest()))
        factorisation = self._kept.pop(key, None) or self._build(name, sigma, missing, compact)
        self._kept[key] = factorisation
        size = self.observed.controls if self.in_control_space(name) else self.observed.count
        while len(self._kept) > (4 if (size or 0) <= 2000 else 2):
            del self._kept[next(iter(self._kept))]
        return factorisation

    def batches(self, name: str, groups: list[SameSigma]) -> Iterator[Batch]:
        """Every pattern that has any observations, in a batch. One that fails comes again, in its own."""
        total, ranks = self.observed.count, self.observed.ranks
        # Past this many, correcting for the missing observations costs more than starting again.
        controls = self.observed.controls or 0
        few = max(total // 8, min(total // 2, controls)) if self.in_control_space(name) else total // 2
        for sigma, patterns in groups:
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
                    yield (batch := Batch(self._factorisation(name, sigma, base, False), shared, gaps))
                    rest += batch.failed
            for pattern in rest:
                compact = total > 1000 and 2 * pattern.absent > total and name != "local"
                yield Batch(self._factorisation(name, sigma, pattern.missing(count), compact), [pattern], [])

    def solve(
        self, values: Array, predicted: Array, sigma: Array, expected_steps: int = 0, name: str | None = None
    ) -> tuple[Solution, list[SameSigma]]:
        """Minimise each step's cost, where the innovation is values - predicted and NaN is missing."""
        with kernels.blas_for(self.setup_work):
            return self._solve(values, predicted, sigma, expected_steps, name)

    def _solve(
        self, values: Array, predicted: Array, sigma: Array, expected_steps: int, name: str | None
    ) -> tuple[Solution, list[SameSigma]]:
        steps, observed = len(values), self.observed
        groups = self.group(values, predicted, sigma)
        name = name or self.choose(groups, max(steps, expected_steps))
        control = self.in_control_space(name)
        solution = Solution.exact(np.zeros((steps, observed.root.size if control else observed.count)), np.zeros(steps))
        solution.solver, solution.in_control_space, solution.is_robust = name, control, True
        for batch in self.batches(name, groups):
            own = np.sort(np.concatenate([pattern.steps for pattern in batch.patterns]))
            pair = (values, predicted) if len(own) == steps else (values[own], predicted[own])
            if batch.factorisation.transform is not None:
                innovation = batch.factorisation.transform.apply(np.nan_to_num(pair[0] - pair[1]))
                pair = innovation, np.zeros_like(innovation)
            gaps = [Gap(np.searchsorted(own, pattern.steps), np.flatnonzero(mask)) for pattern, mask in batch.gaps]
            batch.factorisation.method.start = self.start
            with kernels.serial_blas:
                part, failed = batch.factorisation.method.solve(*pair, gaps)
            self.start, batch.failed = batch.factorisation.method.start, [batch.gaps[k][0] for k in failed]
            part.coefficients = batch.factorisation.lift(part.coefficients)
            solution.put(own, part)
        if not np.isfinite(solution.coefficients).all():
            raise ValueError("the solve overflowed; rescale the field, or raise sigma")
        return solution, groups

    def fitted(self, solution: Solution) -> Array:
        """H times the increments."""
        if solution.in_control_space:
            return self.observed.root.expand(solution.coefficients)
        return self.observed.product(solution.coefficients)
