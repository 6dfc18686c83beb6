"""Identical-twin experiments: a model's own run plays the truth."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, as_array, require_memory, whole
from hyvar._dynamics import Dynamics
from hyvar.covariance import as_covariance, checked_model_error
from hyvar.innovations import Readings
from hyvar.observations import Observations, as_map, checked_operator, is_nonlinear


@dataclass(frozen=True, eq=False)
class Twin:
    """A synthetic truth and noisy observations of it, from `twin_experiment`.

    Attributes
    ----------
    truth : (steps + 1, n) array
        The true state at every step from 0.
    observations : dict of {step: Observations}
        The noisy readings at each observed step, as `var4d` and `cycle` take them.

    Examples
    --------
    >>> from hyvar.models import twin_experiment
    >>> twin = twin_experiment(np.eye(2), [1.0, 2.0], 3, sigma=0.1)
    >>> twin.error(twin.truth + 0.5)
    array([0.5, 0.5, 0.5, 0.5])
    """

    truth: Array
    observations: dict[int, Observations]
    _seed: int = field(repr=False)

    def background(self, covariance: Any) -> Array:
        """Return an (n,) background: the truth at step 0 plus a random error, which is the same draw at every call.

        Parameters
        ----------
        covariance : Covariance, LinearOperator or (n, n) array
            The error is drawn with this covariance.
        """
        return np.asarray(self.truth[0] + self._noise(covariance, 1, stream=1)[0])

    def members(self, covariance: Any, size: int) -> Array:
        """Return a (size, n) ensemble at step 0, whose mean is ``background(covariance)``.

        Parameters
        ----------
        covariance : Covariance, LinearOperator or (n, n) array
            The members are drawn about their mean with this covariance.
        size : int
            The number of members, which is at least 2.
        """
        noise = self._noise(covariance, whole(size, "size", 2), stream=2)
        return np.asarray(self.background(covariance) + noise - noise.mean(axis=0))

    def error(self, states: ArrayLike) -> Array:
        """Measure states against the truth.

        Parameters
        ----------
        states : (n,) or (K, n) array
            The rows are the states at steps 0, 1, 2 and so on. They may stop before the truth does.

        Returns
        -------
        (K,) array
            The root-mean-square error of each row. Masked nodes are left out.
        """
        rows = np.atleast_2d(as_array(states, "states"))
        truth = self.truth[: len(rows)]
        if rows.shape != truth.shape:
            raise ValueError(f"states have shape {rows.shape}, but the truth has {self.truth.shape}")
        return np.sqrt(np.mean((rows - truth) ** 2, axis=1, where=~np.isnan(truth)))

    def _noise(self, covariance: Any, count: int, stream: int) -> Array:
        errors, size = as_covariance(covariance), self.truth.shape[1]
        if errors.shape[0] != size:
            raise ValueError(f"the covariance has {errors.shape[0]} nodes, but the state has {size}")
        return errors.sample(count, seed=np.random.default_rng([self._seed, stream]))


def twin_experiment(
    model: Any,
    start: ArrayLike,
    steps: int,
    *,
    sigma: Any,
    operator: Any = None,
    every: int | Iterable[int] = 1,
    model_error: Any = None,
    seed: int = 0,
) -> Twin:
    """Run a model as the truth, and observe it with noise.

    Parameters
    ----------
    model : model or (n, n) matrix
        It advances the truth. Only its ``step(x)`` is used.
    start : (n,) array
        The truth at step 0.
    steps : int
        The number of steps to run.
    sigma, operator
        As for `Observations`. The readings get random noise with this standard deviation.
    every : int or sequence of int
        This is the interval between observed steps, of which the first is step `every`, or else a list of the steps
        themselves.
    model_error : covariance, optional
        The truth gets a random error with this covariance at each step. By default it follows the model exactly.
    seed : int
        It fixes the model's errors, the readings' noise, and the result's `background` and `members`.

    Returns
    -------
    Twin
        The truth and the observations. It also draws a background, and scores an analysis.

    Examples
    --------
    >>> from hyvar.models import Lorenz96, twin_experiment
    >>> model = Lorenz96()
    >>> list(twin_experiment(model, model.initial_state(), 12, sigma=1.0, every=4).observations)
    [4, 8, 12]
    """
    state, steps = as_array(start, "start"), whole(steps, "steps", 0)
    if state.ndim != 1 or np.isinf(state).any():
        raise ValueError(f"start must be one state with no infinity in it; it has shape {state.shape}")
    size, rng = len(state), np.random.default_rng([whole(seed, "seed", 0), 0])
    if isinstance(every, Iterable):
        observed = sorted({whole(step, "each observed step", 0) for step in every})
    else:
        observed = list(range(whole(every, "every"), steps + 1, every))
    if observed and observed[-1] > steps:
        raise ValueError(f"step {observed[-1]} is to be observed, but the run ends at step {steps}")
    require_memory(16.0 * (steps + 1) * size, f"a truth of {steps:,} steps", "shorten it")
    dynamics, errors = Dynamics(model, size), checked_model_error(model_error, size)

    truth = np.empty((steps + 1, size))
    truth[0] = state
    for step in range(steps):
        truth[step + 1] = dynamics.step(truth[step], step) + (0 if errors is None else errors.sample(seed=rng))

    operator = checked_operator(operator)
    count = np.size(operator(state.copy())) if is_nonlinear(operator) else as_map(operator, size).shape[0]
    network = Readings(Observations(np.full(count, np.nan), sigma, operator), size)
    values: Any = network.predict(truth[observed]) + network.noise(len(observed), rng) if observed else []
    return Twin(truth, {k: network.replace(y, operator) for k, y in zip(observed, values, strict=True)}, seed)
