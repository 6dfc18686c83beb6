"""Hand one block of steps to the method that was asked for, and make its results ready to write."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyvar._checks import Array, Mask
from hyvar._warnings import ConvergenceWarning, filtered
from hyvar.io import Step, own_quantities
from hyvar.methods import Analyser, Analysis, clip, distance_of, envar4d, expecting, locally_if_cheaper
from hyvar.workflow._division import Share
from hyvar.workflow._problem import Problem

_FACTORED = ("direct", "dual", "local")


@dataclass(frozen=True, eq=False)
class Solved:
    """A row for each step of a block."""

    state: Array
    std: Array | None
    rejected: Mask
    converged: bool
    iterations: int
    solvers: set[str]
    std_is_exact: bool

    @classmethod
    def of(cls, result: Analysis, state: Array, std: Array | None, rejected: Mask) -> "Solved":
        iterations = int(np.sum(result.iterations))
        return cls(state, std, rejected, result.converged, iterations, {result.solver}, result.std_is_exact)


class BlockSolver:
    """Each block's result depends on that block alone, which is what lets a run resume."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        names = ("alpha", "solver", "tolerance", "max_iterations", "huber", "background_check")
        self._keywords: dict[str, Any] = {name: getattr(problem.options, name) for name in names}
        self._keywords |= {"transform": problem.transform, **problem.series.collective}
        self._analyser: Any = None
        #: How far the local solver, if it ran, is from the exact answer at the typical step.
        self.distance: dict[str, Any] | None = None
        self._last_std: tuple[bytes, Array] | None = None

    def __call__(self, block: range, states: Array, values: Array) -> Solved:
        problem = self._problem
        if (fitted := problem.fitted) is not None:
            state, std = fitted.analyse(block, states)
            self.distance = fitted.distance
            own, rejected = fitted.conditioned, fitted.rejected[block]
            shown = None if problem.options.no_std else std
            return Solved(state, shown, rejected, own.converged, 0, {own.solver}, fitted.distance is None)
        length = problem.options.window or (1 if problem.flowing else len(block))
        method = self._window if problem.options.window else self._steps
        # These would count steps from the start of a block; the run gives warnings of its own at the end.
        with filtered(lambda text, kind: kind is not ConvergenceWarning and "background check" not in text):
            spans = [slice(start, start + length) for start in range(0, len(block), length)]
            parts = [method(block[span], states[span], values[span]) for span in spans]
        if len(parts) == 1:
            return parts[0]
        return Solved(
            np.concatenate([part.state for part in parts]),
            None if problem.options.no_std else np.concatenate([part.std for part in parts]),
            np.concatenate([part.rejected for part in parts]),
            all(part.converged for part in parts),
            sum(part.iterations for part in parts),
            set().union(*(part.solvers for part in parts)),
            all(part.std_is_exact for part in parts),
        )

    def _steps(self, block: range, states: Array, values: Array) -> Solved:
        problem, observed = self._problem, self._problem.observed
        if self._analyser is None or problem.flowing:
            covariance = problem.covariance_at(block[0]) if problem.flowing else problem.covariance
            keywords: Any = {"error_covariance": observed.error_covariance, "replicated": observed.replicated}
            analyser = Analyser(covariance, operator=observed.operator, **keywords, **self._keywords)
            self._analyser = expecting(1 if problem.flowing else len(problem.series), analyser)
            locally_if_cheaper(analyser, *problem.workload(), not problem.options.no_std)
        sigma = observed.sigma_at(block) if observed.error_covariance is None else None
        result = self._analyser(states, values, sigma=sigma)
        rejected = np.zeros(values.shape, bool) if result.rejected is None else result.rejected
        std = None if problem.options.no_std else self._std(result, np.isnan(values) | rejected)
        if result.solver == "local" and problem.typical in block:
            self.distance = distance_of(result, block.index(problem.typical))
        if result.solver not in _FACTORED:
            self._analyser.reset()
        return Solved.of(result, result.state, std, rejected)

    def _std(self, result: Any, missing: Mask) -> Array:
        """It costs more than the analysis, and stays the same for as long as the network does."""
        problem, options = self._problem, self._problem.options
        varies = problem.flowing or options.huber or problem.transform or np.ndim(problem.observed.sigma) == 2
        key = b"" if varies or np.any(missing != missing[0]) else b"=" + missing[0].tobytes()
        known = bool(key) and self._last_std is not None and self._last_std[0] == key
        if problem.series.everywhere(known) and self._last_std is not None:
            return np.broadcast_to(self._last_std[1], (len(missing), len(self._last_std[1])))
        std = result.std()
        self._last_std = key, std[0].copy()
        return std

    def _window(self, window: range, states: Array, values: Array) -> Solved:
        problem = self._problem
        covariance, trajectories = problem.window_at(window)
        # A rank may have nothing but masked nodes, which have no spread.
        trajectories = np.nan_to_num(trajectories) if problem.series.mask.all() else trajectories
        if problem.transform is not None:
            trajectories = problem.transform.inverse(trajectories)
        sigma = np.broadcast_to(problem.observed.sigma_at(window), values.shape)
        observations = {k: problem.observed.observations(row, sigma[k]) for k, row in enumerate(values)}
        keywords: Any = {name: value for name, value in self._keywords.items() if value is not None}
        result = envar4d(states, observations, covariance, trajectories=trajectories, **keywords)
        rejected = np.zeros(values.shape, bool)
        for k, row in (result.rejected or {}).items():
            rejected[k] = row
        std = None if problem.options.no_std else result.trajectory_std()
        return Solved.of(result, result.trajectory, std, rejected)


def finish_step(
    series: Share, step: Step, values: dict[str, Array], bounds: Array | None, log: Any
) -> tuple[dict[str, Array], int]:
    """The quantities to write, and how many values were clipped. `values` is masked and clipped in place."""
    if np.any(gone := np.isnan(step.state) & ~np.isnan(values["analysis"])):
        values.update({name: np.where(gone, np.nan, array) for name, array in values.items()})
    own = own_quantities(step, values)
    if log is not None and step.to_own is not None:
        # The increment is a factor, and interpolating it as one keeps the field positive.
        logs = dataclasses.replace(step, state=log.forward(step.state), own=log.forward(step.own))
        own["analysis"] = log.inverse(own_quantities(logs, {"analysis": log.forward(values["analysis"])})["analysis"])
        own["increment"] = own["analysis"] - step.own
    if bounds is None:
        return own, 0
    lower, upper = np.repeat(bounds, series.own_sizes(step), axis=1)
    clipped = clip(own["analysis"][None], own["increment"][None], (lower, upper))
    np.clip(values["analysis"], *np.repeat(bounds, series.own_sizes(None), axis=1), out=values["analysis"])
    return own, int(clipped[0])
