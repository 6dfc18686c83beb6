"""What a cycled run carries from step to step, and the method that analyses it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from hyvar._checks import Array, as_array, one_of, require_memory
from hyvar._dynamics import Dynamics
from hyvar.covariance import Covariance, full_root
from hyvar.innovations import Readings
from hyvar.methods._ensemble import enkf, letkf
from hyvar.methods._envar4d import envar4d, fgat
from hyvar.methods._result import Analysis
from hyvar.methods._setup import serial_only
from hyvar.methods._var3d import blue, var3d
from hyvar.methods._var4d import var4d

Window: TypeAlias = dict[int, Readings]

_METHODS: dict[str, Any] = {method.__name__: method for method in (var3d, blue, fgat, var4d, envar4d, enkf, letkf)}
ONE_STEP = ("var3d", "blue", "enkf")


def _keywords(method: Callable[..., Any]) -> set[str]:
    return {own.name for own in inspect.signature(method).parameters.values() if own.kind is own.KEYWORD_ONLY}


_VARIATIONAL = _keywords(var3d) - {"comm", "dtype"} | {"sites"}
_OPTIONS = {
    "var3d": _VARIATIONAL,
    "blue": {"sites"},
    "fgat": _VARIATIONAL,
    "var4d": _keywords(var4d) | {"sites"},
    "envar4d": _VARIATIONAL | {"epsilon"},
    "enkf": _VARIATIONAL - {"sites"},
    "letkf": {"sites", "background_check", "bounds"},
}


class Method:
    """The method of a cycled run, with its options. A function of the user's own has no `name`."""

    def __init__(self, method: Any, options: Mapping[str, Any]) -> None:
        self.name = next((key for key, known in _METHODS.items() if method is known), None)
        if not callable(method):
            self.name = one_of(method, "method", _METHODS)
        self._function = method if self.name is None else _METHODS[self.name]
        serial_only(options, "cycle")
        known = set(options) if self.name is None else _OPTIONS[self.name]
        if unknown := [key for key, value in options.items() if key not in known and value is not None]:
            others = [f'"{name}"' for name, own in _OPTIONS.items() if unknown[0] in own]
            advice = f"use {' or '.join(others)} for that" if others else f"it takes {', '.join(sorted(known))}"
            raise ValueError(f'method="{self.name}" takes no {unknown[0]}=; {advice}')
        self.options = {key: value for key, value in options.items() if key in known}

    def __call__(self, state: Array, window: Window, covariance: Any, dynamics: Any, **changes: Any) -> Analysis:
        function = var3d if self.name == "enkf" else self._function  # which is the EnKF's analysis of the mean
        given = {step: readings.given for step, readings in window.items()}
        arguments = (given[0], covariance) if self.name in ONE_STEP else (given, covariance, dynamics)
        options = {key: value for key, value in self.options.items() if key != "sites"}
        result: Analysis = function(state, *arguments, **options | changes)
        return result


def trajectory_of(result: Analysis, background: Array, dynamics: Dynamics, steps: int) -> Array:
    """An analysis at each step of its window."""
    state, trajectory = as_array(result.state, "the analysis"), getattr(result, "trajectory", None)
    if state.shape != background.shape:
        raise ValueError(f"the method returned a state of shape {state.shape}, not {background.shape}")
    return np.array(list(dynamics.run(state, steps))) if trajectory is None else as_array(trajectory, "the trajectory")


def rejected_by_step(result: Analysis) -> dict[int, Any]:
    """The flags of the background check for each step of a window. It is empty if there was no check."""
    if result.rejected is None:
        return {}
    return result.rejected if isinstance(result.rejected, dict) else {0: result.rejected}


class State:
    """One state, analysed by a variational method with a fixed covariance."""

    def __init__(self, mean: Array, covariance: Any, method: Any) -> None:
        self.mean, self._covariance, self._method = mean, covariance, method
        self.ahead: list[Array] = []
        """The analysis at the next steps, where the last window gave it."""

    def root(self) -> Array | None:
        """Rows whose outer products add up to the error's covariance, if that is carried."""
        return None

    def variances(self, steps: int) -> Array:
        """The variance of the error now and at the next steps, as far as they are `ahead`. It is zero if unknown."""
        root = self.root()
        return np.zeros((steps + 1, 1)) if root is None else np.einsum("ji,ji->i", root, root)[None]

    def forecast(self, dynamics: Dynamics, step: int) -> None:
        self.mean = self.ahead.pop(0) if self.ahead else dynamics.step(self.mean, step)

    def preview(self, dynamics: Dynamics, steps: int) -> Array:
        """The mean now and at the next steps, without moving on."""
        states = [self.mean, *self.ahead[:steps]]
        for step in range(len(states) - 1, steps):
            states.append(dynamics.step(states[-1], step))
        return np.array(states)

    def analyse(self, window: Window, dynamics: Dynamics) -> Analysis:
        result: Analysis = self._method(self.mean.copy(), window, self._covariance, dynamics)
        self.mean, *self.ahead = trajectory_of(result, self.mean, dynamics, max(window))
        return result


class Gaussian(State):
    """The Kalman filter's mean and covariance, kept as a root so that it stays positive."""

    def __init__(self, mean: Array, covariance: Covariance, model_error: Covariance | None, inflation: float) -> None:
        super().__init__(mean, None, None)
        require_memory(80.0 * len(mean) ** 2, "the Kalman filter's covariance", "use the LETKF or envar4d")
        self._rows, self._inflation = self._root_of(covariance), inflation
        self._noise = np.empty((0, len(mean))) if model_error is None else self._root_of(model_error)

    def _root_of(self, covariance: Covariance) -> Array:
        return self._compressed(full_root(covariance).dense().T * ~np.isnan(self.mean))

    @staticmethod
    def _compressed(*parts: Array) -> Array:
        rows = np.vstack(parts)
        return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows

    def root(self) -> Array:
        return self._rows

    def forecast(self, dynamics: Dynamics, step: int) -> None:
        """x ← M(x) and P ← inflation² M P Mᵀ + Q."""
        carried = dynamics.tangent(self.mean, self._rows, step)
        self._rows = self._compressed(self._inflation * carried, self._noise)
        super().forecast(dynamics, step)

    def analyse(self, window: Window, dynamics: Dynamics) -> Analysis:
        """K = P Hᵀ (H P Hᵀ + R)⁻¹, x ← x + K (y - H(x)) and P ← (I - KH) P."""
        readings, rows = window[0], self._rows
        if not readings.values.size:
            return Analysis(None, None, 0.0, True, 0, "dual")
        jacobian = readings.jacobian(self.mean).rows(0, len(readings.values))
        innovation = readings.replace(readings.departures(self.mean[None])[0], jacobian)
        result = blue(np.zeros(len(self.mean)), innovation, rows.T @ rows)
        gain = result.gain()
        # Joseph's form, (I - KH) P (I - KH)ᵀ + K R Kᵀ.
        self._rows = self._compressed(rows - rows @ jacobian.T @ gain.T, (gain @ readings.error_root()).T)
        self.mean = self.mean + result.increment
        return result
