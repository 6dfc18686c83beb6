"""A user's model, called so that any fault in it is reported with its step."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from hyvar._checks import Array, as_array, finite_array


class _Linear:
    """A matrix, as a model."""

    vectorised = True

    def __init__(self, matrix: Any) -> None:
        self._matrix = aslinearoperator(matrix)

    def step(self, x: Array) -> Array:
        return self.tangent(x, np.nan_to_num(x))

    def tangent(self, x: Array, dx: Array) -> Array:
        return np.asarray(self._matrix @ dx.T).T

    def adjoint(self, x: Array, dy: Array) -> Array:
        return np.asarray(self._matrix.T @ dy.T).T


class Dynamics:
    """Steps, tangents and adjoints of a model, counted from step `start`.

    A model has ``step(x)``, and perhaps ``tangent(x, dx)`` and ``adjoint(x, dy)``. One that depends
    on time has ``at_step(k)``, the model from step k to k + 1. One that takes a stack of states at
    once says ``vectorised = True``. A square matrix is a linear model.
    """

    def __init__(self, model: Any, size: int, start: int = 0) -> None:
        if isinstance(model, Dynamics):
            model, start = model._model, model.start + start
        if isinstance(model, type):
            raise ValueError(f"the model is the class {model.__name__}; pass an instance, {model.__name__}(...)")
        if isinstance(model, np.ndarray | list | tuple):
            model = finite_array(model, "the model's matrix")
        if isinstance(model, np.ndarray | LinearOperator) or sparse.issparse(model):
            if model.shape != (size, size):
                raise ValueError(f"the model's matrix has shape {model.shape}, but the state has {size} values")
            model = _Linear(model)
        self._model: Any = model
        self.start: int = start
        self._size = size
        self.vectorised = bool(getattr(model, "vectorised", False))
        self.require("step", "every model needs step(x), which returns the next state")

    def require(self, method: str, advice: str) -> None:
        """Refuse a model that lacks a method."""
        if not callable(getattr(self._at(0), method, None)):
            raise ValueError(f"the model ({type(self._model).__name__}) has no {method} method; {advice}")

    def at_step(self, step: int) -> "Dynamics":
        """The same dynamics, counted from `step` steps later."""
        return Dynamics(self, self._size, step)

    def step(self, x: Array, step: int = 0) -> Array:
        """From `step` to the next, for a state or a stack."""
        return self._call("step", step, x, None)

    def tangent(self, x: Array, dx: Array, step: int = 0) -> Array:
        """The Jacobian at one state times a perturbation or a stack."""
        return self._call("tangent", step, x, dx)

    def adjoint(self, x: Array, dy: Array, step: int = 0) -> Array:
        """The transposed Jacobian at one state times a sensitivity or a stack."""
        return self._call("adjoint", step, x, dy)

    def run(self, x: Array, steps: int) -> Iterator[Array]:
        """`x` itself, then each of the next `steps` states."""
        yield x
        for step in range(steps):
            x = self.step(x, step)
            yield x

    def _at(self, step: int) -> Any:
        timed = getattr(self._model, "at_step", None)
        return self._model if timed is None else timed(self.start + step)

    def _call(self, method: str, step: int, x: Array, vector: Array | None) -> Array:
        model = self._at(step)
        where = f"the model's {method}, from step {self.start + step} to {self.start + step + 1},"

        def checked(given: Array) -> Array:
            # Copies both ways, since a model may work in place or reuse its output.
            arguments = (given.copy(),) if vector is None else (x.copy(), given.copy())
            result = as_array(getattr(model, method)(*arguments), f"what {where} returned").copy()
            if result.shape != given.shape:
                raise ValueError(f"{where} returned shape {result.shape} for a state of shape {given.shape}")
            return result

        # Nodes that are NaN going in are masked: they stay NaN, and carry no perturbation.
        masked = np.isnan(x)
        given = x if vector is None else np.where(masked, 0.0, vector)
        at_once = given.ndim == 1 or self.vectorised
        result = checked(given) if at_once else np.array([checked(row) for row in given])
        np.copyto(result, 0.0, where=masked)
        if not np.isfinite(result).all():
            index = tuple(np.argwhere(~np.isfinite(result))[0])
            what = f"{'NaN' if np.isnan(result[index]) else 'infinity'} at node {index[-1]}"
            member = f" of member {index[0]}" if len(index) > 1 else ""
            raise NotFiniteError(f"{where} returned {what}{member}; is the model stable at this state?")
        if vector is None:
            result[masked] = np.nan
        return result


class NotFiniteError(ValueError):
    """The model blew up, which a minimiser can answer with a shorter step."""
