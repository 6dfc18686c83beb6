"""Checks for your own models, observation operators and cost functions.

Each returns the relative error that it found, and raises AssertionError if that is too large.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from hyvar._checks import Array, as_array, finite_array, positive, whole

__all__ = ["check_adjoint", "check_gradient", "check_tangent"]

# A right derivative is matched at some step: the state's scale need not be the function's.
_STEPS = 10.0 ** -np.arange(1, 11)


def check_adjoint(model: Any, x: ArrayLike | None = None, *, tolerance: float = 1e-10, seed: int = 0) -> float:
    """Check that an adjoint is the transpose of its tangent M, by ``<M dx, dy> = <dx, Mᵀ dy>`` on random vectors.

    Parameters
    ----------
    model : object, matrix or LinearOperator
        It is a model or a nonlinear operator with ``tangent(x, dx)`` and ``adjoint(x, dy)``, or a linear operator.
    x : (n,) array, optional
        The state to linearise about. A linear operator does not need it.
    tolerance : float
        The largest relative error allowed. Raise it to about 1e-4 for single precision.
    seed : int
        It chooses the random vectors.

    Returns
    -------
    float
        The relative error that was found. If it is above `tolerance`, AssertionError is raised instead.

    See Also
    --------
    check_tangent : Checks the tangent itself, which this test takes on trust.

    Examples
    --------
    >>> from hyvar.models import Lorenz96
    >>> from hyvar.testing import check_adjoint
    >>> check_adjoint(Lorenz96(), np.arange(40.0) % 7) < 1e-12
    True
    """
    if isinstance(model, LinearOperator | np.ndarray) or sparse.issparse(model):
        linear = aslinearoperator(model)
        state, forward, backward = np.zeros(linear.shape[1]), linear.matvec, linear.rmatvec
    elif x is None:
        raise ValueError("check_adjoint needs x, the state about which the model is linearised")
    else:
        state = _state(x)
        forward, backward = _at(model, "tangent", state), _at(model, "adjoint", state)
    rng = np.random.default_rng(whole(seed, "seed", 0))
    error = max(adjoint_error(forward, backward, state.size, rng) for _ in range(3))
    return _verdict(error, tolerance, "the adjoint is not the transpose of the tangent")


def adjoint_error(
    forward: Callable[[Array], Any], backward: Callable[[Array], Any], size: int, rng: np.random.Generator
) -> float:
    dx = rng.standard_normal(size)
    image = _value(forward, dx, "the tangent")
    dy = rng.standard_normal(image.shape)
    back = _value(backward, dy, "the adjoint", dx.shape)
    # The norms are the products' typical size, which unlike their value is never small by chance.
    return _ratio(abs(float(np.vdot(image, dy) - dx @ back)), max(_norm(image), _norm(back)))


def check_tangent(model: Any, x: ArrayLike, *, tolerance: float = 1e-6, seed: int = 0) -> float:
    """Compare ``tangent(x, dx)`` with central differences along a random direction.

    Parameters
    ----------
    model : object
        It is a model with ``step(x)``, or a nonlinear operator that can be called. Either must have ``tangent(x, dx)``.
    x : (n,) array
        The state to linearise about.
    tolerance : float
        The largest relative error allowed, at the best of several step lengths.
    seed : int
        It chooses the random direction.

    Returns
    -------
    float
        The relative error that was found. If it is above `tolerance`, AssertionError is raised instead.

    See Also
    --------
    check_adjoint : Checks the adjoint against the tangent.

    Examples
    --------
    >>> from hyvar.models import Lorenz96
    >>> from hyvar.testing import check_tangent
    >>> check_tangent(Lorenz96(), np.arange(40.0) % 7) < 1e-8
    True
    """
    state = _state(x)
    direction = _direction(state, seed)
    function = getattr(model, "step", model)
    shape = _value(function, state, "the model").shape
    claimed = _value(_at(model, "tangent", state), direction, "the tangent", shape)
    error = _difference_error(function, state, direction, claimed)
    return _verdict(error, tolerance, "the tangent does not match finite differences")


def check_gradient(
    cost: Callable[[Array], tuple[float, ArrayLike]], x: ArrayLike, *, tolerance: float = 1e-6, seed: int = 0
) -> float:
    """Compare a gradient with central differences of its function along a random direction.

    Parameters
    ----------
    cost : callable
        It takes an (n,) array and returns ``(value, gradient)``, as `hyvar.CostFunction` does.
    x : (n,) array
        The point at which to check. Avoid the minimum, where there is no slope to compare.
    tolerance : float
        The largest relative error allowed, at the best of several step lengths.
    seed : int
        It chooses the random direction.

    Returns
    -------
    float
        The relative error that was found. If it is above `tolerance`, AssertionError is raised instead.

    Examples
    --------
    >>> from hyvar.testing import check_gradient
    >>> check_gradient(lambda x: (x @ x, 2 * x), np.ones(5)) < 1e-8
    True
    """
    state = _state(x)
    direction = _direction(state, seed)
    gradient = _value(lambda v: cost(v)[1], state, "the gradient", state.shape)
    error = _difference_error(lambda v: cost(v)[0], state, direction, np.asarray(gradient @ direction))
    return _verdict(error, tolerance, "the gradient does not match finite differences")


def _state(x: ArrayLike) -> Array:
    state = finite_array(x, "x")
    if state.ndim != 1 or not state.size:
        raise ValueError(f"x must be one state, of shape (n,), not {state.shape}")
    return state


def _direction(state: Array, seed: int) -> Array:
    scale = _norm(state) / np.sqrt(state.size) or 1.0
    return np.asarray(scale * np.random.default_rng(whole(seed, "seed", 0)).standard_normal(state.size))


def _at(model: Any, method: str, state: Array) -> Callable[[Array], Any]:
    if not callable(getattr(model, method, None)):
        raise ValueError(f"{type(model).__name__} has no {method} method to check")
    return lambda vector: getattr(model, method)(state.copy(), vector)


def _value(function: Callable[[Array], Any], x: Array, name: str, shape: tuple[int, ...] | None = None) -> Array:
    value = as_array(function(x.copy()), f"what {name} returned").copy()
    if shape is not None and value.shape != shape:
        raise AssertionError(f"{name} returned shape {value.shape}, not {shape}")
    if not np.isfinite(value).all():
        raise AssertionError(f"{name} returned NaN or infinity")
    return value


def _difference_error(function: Callable[[Array], Any], x: Array, direction: Array, claimed: Array) -> float:
    errors = [np.inf]
    for step in _STEPS:
        # The longer steps may leave the function's domain.
        with np.errstate(all="ignore"):
            ahead, behind = (np.array(function(x + h * direction), dtype=float) for h in (step, -step))
            slope = (ahead - behind) / (2 * step)
        # A step lost in rounding gives a slope of zero, which must not confirm a derivative of zero.
        if np.isfinite(slope).all() and (slope.any() or step == _STEPS[0]):
            errors.append(_ratio(_norm(slope - claimed), max(_norm(slope), _norm(claimed))))
    return min(errors)


def _norm(x: Array) -> float:
    return float(np.linalg.norm(x))


def _ratio(difference: float, scale: float) -> float:
    return float(difference / scale) if difference else 0.0


def _verdict(error: float, tolerance: float, fault: str) -> float:
    if not error <= positive(tolerance, "tolerance"):
        raise AssertionError(f"{fault}: the relative error is {error:.1e}, above {tolerance:g}")
    return error
