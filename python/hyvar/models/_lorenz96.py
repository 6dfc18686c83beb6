"""The Lorenz-96 model with the exact derivatives of its discrete step."""

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, finite_array, positive, whole
from hyvar.geometry import ring_points
from hyvar.models._states import as_states

# Classical Runge-Kutta: how far along the previous slope each stage starts, and its weight.
_ADVANCE = (0.0, 0.5, 0.5, 1.0)
_WEIGHT = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Lorenz96:
    """The Lorenz-96 model, a small chaotic system for trying out methods.

    It solves ``dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + F`` on a ring, by the fourth-order Runge-Kutta method.
    `step`, `tangent` and `adjoint` take one state or a stack of them, ``(..., size)``.

    Parameters
    ----------
    size : int
        The number of variables, which is at least 4.
    forcing : float
        F, the constant forcing. The model is chaotic at 8.
    dt : float
        The length of a step, in the model's time unit. 0.05 is like six hours of weather.

    Attributes
    ----------
    points : Points
        The variables' positions on a ring, one unit apart, for localisation.

    See Also
    --------
    twin_experiment : Makes a truth and observations from a model.

    References
    ----------
    Gürol and Flayac, "BE: Data Assimilation", Section 2.1, which calls it Lorenz-95.

    Examples
    --------
    >>> from hyvar.models import Lorenz96
    >>> model = Lorenz96()
    >>> model.step(np.full((10, 40), 8.0)).shape
    (10, 40)
    """

    vectorised = True

    def __init__(self, size: int = 40, *, forcing: float = 8.0, dt: float = 0.05) -> None:
        self.size = whole(size, "size", 4)
        if np.ndim(forcing):
            raise ValueError(f"forcing must be one number, not an array of shape {np.shape(forcing)}")
        self.forcing = float(finite_array(forcing, "forcing"))
        self.dt = positive(dt, "dt")
        self.points = ring_points(self.size)
        self._ring = np.arange(-2, self.size + 2) % self.size

    def initial_state(self, *, seed: int = 0) -> Array:
        """A (size,) state on the attractor: a perturbed equilibrium, run for 20 time units.

        Parameters
        ----------
        seed : int
            It chooses the perturbation.
        """
        state = self.forcing + np.random.default_rng(whole(seed, "seed", 0)).standard_normal(self.size)
        for _ in range(round(20 / self.dt)):
            state = self.step(state)
        return state

    def step(self, x: ArrayLike) -> Array:
        """Return the state one step of `dt` later, in the shape of `x`.

        Parameters
        ----------
        x : (..., size) array
            The state to advance, or a stack of states.
        """
        return self._stages(as_states(x, self.size))[0]

    def tangent(self, x: ArrayLike, dx: ArrayLike) -> Array:
        """Return the step's Jacobian at `x` times `dx`, which is the perturbation one step later.

        Parameters
        ----------
        x : (..., size) array
            The state at the start of the step.
        dx : (..., size) array
            A perturbation of that state, or a stack of them.
        """
        start = result = as_states(dx, self.size)
        slope = np.zeros(self.size)
        stages = self._stages(as_states(x, self.size))[1]
        for (left, gap), advance, weight in zip(stages, _ADVANCE, _WEIGHT, strict=True):
            stage = start + advance * self.dt * slope
            d_left, d_gap = self._factors(stage)
            slope = d_gap * left + gap * d_left - stage
            result = result + weight * self.dt * slope
        return result

    def adjoint(self, x: ArrayLike, dy: ArrayLike) -> Array:
        """Return the transpose of the step's Jacobian at `x` times `dy`, which is the gradient one step earlier.

        Parameters
        ----------
        x : (..., size) array
            The state at the start of the step.
        dy : (..., size) array
            A gradient with respect to the state at the end of the step, or a stack of them.
        """
        end = result = as_states(dy, self.size)
        carried = np.zeros(self.size)
        stages = zip(self._stages(as_states(x, self.size))[1], _ADVANCE, _WEIGHT, strict=True)
        for (left, gap), advance, weight in reversed(list(stages)):
            slope = weight * self.dt * end + carried
            d_gap, d_left = ((factor * slope).take(self._ring, axis=-1) for factor in (left, gap))
            stage = d_gap[..., 1:-3] - d_gap[..., 4:] + d_left[..., 3:-1] - slope
            result, carried = result + stage, advance * self.dt * stage
        return result

    def _factors(self, x: Array) -> tuple[Array, Array]:
        """x[i-1] and x[i+1] - x[i-2], whose product is the advection."""
        wrapped = x.take(self._ring, axis=-1)
        return wrapped[..., 1:-3], wrapped[..., 3:-1] - wrapped[..., :-4]

    def _stages(self, x: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """The next state, and the advection's factors at each stage."""
        result, slope, factors = x, np.zeros(self.size), []
        for advance, weight in zip(_ADVANCE, _WEIGHT, strict=True):
            stage = x + advance * self.dt * slope
            left, gap = self._factors(stage)
            slope = gap * left - stage + self.forcing
            result = result + weight * self.dt * slope
            factors.append((left, gap))
        return result, factors
