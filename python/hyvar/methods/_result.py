"""What every method returns."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from hyvar._checks import Array, Indices, Mask, require_memory, whole
from hyvar._labelled import Form
from hyvar._warnings import ConvergenceWarning, warn
from hyvar.methods._single import narrowed
from hyvar.solvers import Posterior, Solution


class Errors(Protocol):
    """The distribution of an analysis's error, as `solvers._posterior.Posterior` gives it."""

    exact: bool

    def variance(self, steps: Indices) -> Array: ...
    def draw(self, step: int, size: int, rng: np.random.Generator) -> Array: ...
    def gain(self, step: int) -> Array: ...


class Uncertainty:
    """Puts an analysis's errors in the user's terms: its mask, its transform, its bounds and its form."""

    def __init__(self, errors: Errors, state: Array, form: Form, transform: Any = None, bounds: Any = None) -> None:
        self.errors, self._state, self._form = errors, state, form
        self._transform, self._bounds = transform, bounds

    def _steps(self, step: int | None) -> tuple[Indices, Form]:
        count = len(self._state)
        if step is None:
            return np.arange(count), self._form
        if whole(step, "step", -count) >= count:
            raise ValueError(f"step is {step}, but the analysis has {count} steps")
        return np.array([step % count]), self._form.step(step)

    def spread(self, step: int | None, squared: bool) -> Any:
        steps, form = self._steps(step)
        state = self._state if step is None else self._state[steps]
        result = self.errors.variance(steps)
        if self._transform is not None:
            result = result * self._transform._slope(state.astype(np.float64, copy=False)) ** 2
        result = narrowed(result if squared else np.sqrt(result), state.dtype, "the variance" if squared else "std")
        if np.isnan(state.min(initial=0)):
            result = np.where(np.isnan(state), np.nan, result)
        return form.restore(result if result.shape == state.shape else np.broadcast_to(result, state.shape))

    def members(self, size: int, seed: Any, step: int | None) -> Any:
        (steps, form), rng = self._steps(step), np.random.default_rng(seed)
        shape = (whole(size, "size"), len(steps), self._state.shape[1])
        require_memory(16.0 * np.prod(shape, dtype=float), f"{size} members at {len(steps)} steps", "pass step=")
        if isinstance(self.errors, Posterior):
            members = self.errors.draw_steps(steps, size, rng)
        elif len(steps) == 1:
            members = np.ascontiguousarray(self.errors.draw(int(steps[0]), size, rng))[:, None]
        else:
            members = np.stack([self.errors.draw(int(index), size, rng) for index in steps], axis=1)
        for k, index in enumerate(steps):
            if self._transform is None:
                members[:, k] += self._state[index]
            else:
                members[:, k] = self._transform._shifted(self._state[index].astype(np.float64), members[:, k])
        if self._bounds is not None:
            np.clip(members, *self._bounds, out=members)
        return form.restore_each(narrowed(members, self._state.dtype, "a member"), "member")

    def gain(self, step: int | None) -> Array:
        if step is None and len(self._state) > 1:
            raise ValueError("the gain belongs to one step of a series; pass step=")
        return self.errors.gain(int(self._steps(step or 0)[0][0]))


@dataclass(frozen=True, eq=False)
class Analysis:
    """The result of an analysis, for one step or a series.

    Attributes
    ----------
    state, increment : like the background
        These are the analysis, and the analysis less the background. Masked nodes are NaN, or masked. They, `std`,
        `variance` and `members` are float64, unless the analysis was given ``dtype=np.float32``.
    cost : float or (K,) array
        The value of the cost function J at its minimum, for each step.
    converged : bool
        It is True if every step converged. If not, a `ConvergenceWarning` was given too.
    iterations : int or (K,) array
        The number of iterations at each step. It is zero for the direct and dual solvers.
    solver : str
        The name of the solver that ran.
    rejected : boolean array like the observations, or None
        It is True at the readings that the background check threw out, and None if there was no check.
    clipped : int or (K,) array
        The number of nodes that were moved into the bounds, at each step.
    cost_history : tuple of float
        It holds J at the background, and then after each outer iteration. It is empty unless a single step was analysed
        with an outer loop, as for a nonlinear operator or by `var4d`.

    Examples
    --------
    >>> result = hv.var3d([0.0], hv.Observations([1.0], sigma=1.0), hv.DiagonalCovariance([1.0]))
    >>> result.state.round(3), result.std().round(3), result.converged
    (array([0.5]), array([0.707]), True)
    """

    state: Any
    increment: Any
    cost: Any
    converged: bool
    iterations: Any
    solver: str
    rejected: Any = None
    clipped: Any = 0
    cost_history: tuple[float, ...] = ()
    _uncertainty: Uncertainty | None = field(default=None, repr=False)

    def _known(self) -> Uncertainty:
        if self._uncertainty is None:
            raise ValueError("a cycled run of one state does not carry its uncertainty; use members or kalman_filter")
        return self._uncertainty

    @property
    def std_is_exact(self) -> bool:
        """False if `std` is an estimate: the local solver's, good to about 1%, or one from 200 draws, good to 5%."""
        return self._known().errors.exact

    def std(self, step: int | None = None) -> Any:
        """The standard deviation of the analysis error at each node.

        It is computed when you ask for it, without an n × n matrix. `std_is_exact` says whether it is an estimate.

        Parameters
        ----------
        step : int, optional
            The index of one step, counted from the end if negative. By default every step is given.

        Returns
        -------
        array or xarray object
            It has the shape and the unit of `state`, or of one step of it. Steps that share their errors share one
            read-only row.
        """
        return self._known().spread(step, squared=False)

    def variance(self, step: int | None = None) -> Any:
        """The variance of the analysis error at each node, which is the square of `std`.

        Parameters
        ----------
        step : int, optional
            As for `std`.
        """
        return self._known().spread(step, squared=True)

    def members(self, size: int, *, seed: int | np.random.Generator | None = None, step: int | None = None) -> Any:
        """Draw states from the posterior distribution: the analysis plus random errors, clipped to any bounds.

        Parameters
        ----------
        size : int
            The number of states to draw.
        seed : int or Generator, optional
            It fixes the draws. By default they differ at every call.
        step : int, optional
            As for `std`. A cycled run can draw only at its last step, so pass -1.

        Returns
        -------
        array or xarray object
            The draws lie along a new first axis, or a ``member`` dimension. Each is like `state`, or one step of it.
        """
        return self._known().members(size, seed, step)

    def gain(self, step: int | None = None) -> Array:
        """The gain K = B Hᵀ (H B Hᵀ + αR)⁻¹, which turns the readings' departures into the increment.

        Under a log transform, both the departures and the increment are those of the logarithm.
        The results of `enkf`, `letkf`, `cycle` and `kalman_filter` keep no gain.

        Parameters
        ----------
        step : int, optional
            The index of the step, counted from the end if negative. It is needed if there are several steps.

        Returns
        -------
        (n, p) array
            The dense matrix, with a column of zeros for each missing observation.
        """
        return self._known().gain(step)


def distance_of(result: Analysis, step: int) -> dict[str, Any]:
    """How far one step of a local solver's analysis is from the exact one, at a sample of the nodes."""
    errors = result._known().errors
    assert isinstance(errors, Posterior)
    return errors.distance(step)


def of_each_step(form: Form, solution: Solution, rejected: Mask | None, clipped: Indices, **known: Any) -> Analysis:
    """An `Analysis` with plain numbers for one step and arrays for a series. Warns unless all steps converged."""
    converged = solution.converged
    if not converged.all():
        where = "" if len(converged) == 1 else f" at steps {np.flatnonzero(~converged)[:10].tolist()}"
        warn(
            f'solver "{solution.solver}" did not converge{where}, so the analysis is not at the minimum; allow more '
            'iterations, or use solver="auto"',
            ConvergenceWarning,
        )
    counts: dict[str, Any] = {"cost": solution.cost, "iterations": solution.iterations, "clipped": clipped}
    if form.single:
        counts = {name: values[0].item() for name, values in counts.items()}
        rejected = None if rejected is None else rejected[0]
    return Analysis(converged=bool(converged.all()), solver=solution.solver, rejected=rejected, **counts, **known)
