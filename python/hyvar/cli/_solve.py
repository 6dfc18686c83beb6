"""Hand one block of steps to the method that was asked for."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import hyvar as hv
from hyvar._checks import Array, Mask
from hyvar.cli._problem import Problem

_FACTORED = ("direct", "dual")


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


class Solver:
    """Each block's result depends on that block alone, which is what lets a run resume."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        args, self._operator = problem.args, problem.observed.operator
        names = ("alpha", "solver", "tolerance", "max_iterations", "huber", "background_check")
        self._options: dict[str, Any] = {name: getattr(args, name) for name in names}
        self._options |= {"transform": problem.transform, "comm": problem.ranks.comm}
        self._replicated = problem.observed.replicated
        self._analyser: Any = None
        self._last_std: tuple[bytes, Array] | None = None

    def __call__(self, block: range, states: Array, values: Array) -> Solved:
        problem = self._problem
        length = problem.args.window or (1 if problem.flowing else len(block))
        method = self._window if problem.args.window else self._steps
        with warnings.catch_warnings():
            # These would count steps from the start of a block; the run gives one of its own at the end.
            warnings.simplefilter("ignore", hv.ConvergenceWarning)
            warnings.filterwarnings("ignore", "the background check rejected", hv.HyvarWarning)
            spans = [slice(start, start + length) for start in range(0, len(block), length)]
            parts = [method(block[span], states[span], values[span]) for span in spans]
        if len(parts) == 1:
            return parts[0]
        return Solved(
            np.concatenate([part.state for part in parts]),
            None if problem.args.no_std else np.concatenate([part.std for part in parts]),
            np.concatenate([part.rejected for part in parts]),
            all(part.converged for part in parts),
            sum(part.iterations for part in parts),
            set().union(*(part.solvers for part in parts)),
            all(part.std_is_exact for part in parts),
        )

    def _steps(self, block: range, states: Array, values: Array) -> Solved:
        problem = self._problem
        if self._analyser is None or problem.flowing:
            covariance = problem.covariance_at(block[0]) if problem.flowing else problem.covariance
            self._analyser = hv.Analyser(
                covariance, operator=self._operator, replicated=self._replicated, **self._options
            )
            self._analyser._expected_steps = 1 if problem.flowing else len(problem.series)
        result = self._analyser(states, values, sigma=problem.observed.sigma_at(block))
        rejected = np.zeros(values.shape, bool) if result.rejected is None else result.rejected
        std = None if problem.args.no_std else self._std(result, np.isnan(values) | rejected)
        if result.solver not in _FACTORED:
            self._analyser.reset()
        iterations = int(np.sum(result.iterations))
        return Solved(
            result.state,
            std,
            rejected,
            result.converged,
            iterations,
            {result.solver},
            result.std_is_exact,
        )

    def _std(self, result: Any, missing: Mask) -> Array:
        """It costs more than the analysis, and stays the same for as long as the network does."""
        problem, args = self._problem, self._problem.args
        varies = problem.flowing or args.huber or problem.transform or np.ndim(problem.observed.sigma) == 2
        key = b"" if varies or np.any(missing != missing[0]) else b"=" + missing[0].tobytes()
        known = bool(key) and self._last_std is not None and self._last_std[0] == key
        if problem.ranks.min(int(known)) and self._last_std is not None:
            return np.broadcast_to(self._last_std[1], (len(missing), len(self._last_std[1])))
        std = result.std()
        self._last_std = key, std[0].copy()
        return std

    def _window(self, window: range, states: Array, values: Array) -> Solved:
        problem = self._problem
        covariance, trajectories = problem.window_at(window)
        # A rank may have nothing but masked nodes, which have no spread.
        trajectories = np.nan_to_num(trajectories) if problem.series._mask.all() else trajectories
        if problem.transform is not None:
            trajectories = problem.transform.inverse(trajectories)
        sigma = np.broadcast_to(problem.observed.sigma_at(window), values.shape)
        observations = {
            k: hv.Observations(row, sigma[k], self._operator, replicated=self._replicated)
            for k, row in enumerate(values)
        }
        options: Any = {name: value for name, value in self._options.items() if value is not None}
        result = hv.envar4d(states, observations, covariance, trajectories=trajectories, **options)
        rejected = np.zeros(values.shape, bool)
        for k, row in (result.rejected or {}).items():
            rejected[k] = row
        std = None if problem.args.no_std else result.trajectory_std()
        iterations = int(np.sum(result.iterations))
        return Solved(
            result.trajectory,
            std,
            rejected,
            result.converged,
            iterations,
            {result.solver},
            result.std_is_exact,
        )
