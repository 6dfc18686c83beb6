"""What a cycled run carries from step to step: a state, a state with its covariance, or an ensemble."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hyvar._checks import Array, as_array, require_memory
from hyvar._dynamics import Dynamics
from hyvar.covariance import Covariance, EnsembleCovariance, HybridCovariance, Localisation, full_root
from hyvar.innovations import Readings
from hyvar.methods._ensemble import enkf, ensemble_transform, inflate
from hyvar.methods._ranges import clip_members
from hyvar.methods._result import Analysis
from hyvar.methods._var3d import blue

Window: TypeAlias = dict[int, Readings]


class State:
    """One state, analysed by a variational method with a fixed covariance."""

    def __init__(self, mean: Array, covariance: Any, method: Any) -> None:
        self.mean, self._covariance, self._method = mean, covariance, method
        self.ahead: list[Array] = []
        """The analysis at the next steps, where the last window gave it."""

    def root(self) -> Array | None:
        """Rows whose outer products add up to the error's covariance, if that is carried."""
        return None

    def forecast(self, dynamics: Dynamics, step: int) -> None:
        self.mean = self.ahead.pop(0) if self.ahead else dynamics.step(self.mean, step)

    def preview(self, dynamics: Dynamics, steps: int) -> Array:
        """The mean now and at the next steps, without moving on."""
        states = [self.mean, *self.ahead[:steps]]
        for step in range(len(states) - 1, steps):
            states.append(dynamics.step(states[-1], step))
        return np.array(states)

    def analyse(self, window: Window, dynamics: Dynamics) -> Analysis:
        return self._variational(window, self._covariance, dynamics)

    def _variational(self, window: Window, covariance: Covariance, dynamics: Dynamics) -> Analysis:
        result: Analysis = self._method(self.mean.copy(), window, covariance, dynamics)
        state, trajectory = as_array(result.state, "the analysis"), getattr(result, "trajectory", None)
        if state.shape != self.mean.shape:
            raise ValueError(f"the method returned a state of shape {state.shape}, not {self.mean.shape}")
        run = dynamics.run(state, max(window)) if trajectory is None else as_array(trajectory, "the trajectory")
        self.mean, *self.ahead = run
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


@dataclass
class Ensemble(State):
    """Members, analysed by a filter alone, or by the LETKF and then centred on a variational analysis."""

    members: Array
    _covariance: Covariance | None
    _method: Any
    _weight: float
    _localisation: Localisation | None
    _inflation: float
    _model_error: Covariance | None
    _rng: np.random.Generator
    _options: dict[str, Any]

    def __post_init__(self) -> None:
        super().__init__(self.members.mean(axis=0), self._covariance, self._method)

    def root(self) -> Array:
        return (self.members - self.mean) / math.sqrt(len(self.members) - 1)

    def forecast(self, dynamics: Dynamics, step: int) -> None:
        members = dynamics.step(self.members, step)
        if self._model_error is not None:
            noise = self._model_error.sample(len(members), seed=self._rng)
            members += noise - noise.mean(axis=0)
        self._set(members, self.ahead.pop(0) if self.ahead else None)

    def analyse(self, window: Window, dynamics: Dynamics) -> Analysis:
        if self._method == "enkf":
            options = {**self._options, "inflation": self._inflation, "seed": self._rng}
            filtered = enkf(self.members, window[0].given, covariance=self._hybrid(), **options)
            self._set(filtered.ensemble)
            return filtered
        run = enumerate(dynamics.run(self.members, max(window)))
        seen = [(window[step], members) for step, members in run if step in window]
        if self._method == "letkf" and (threshold := self._options.get("background_check")) is not None:
            seen = [
                (own.screened(rows.mean(axis=0), EnsembleCovariance(rows, self._localisation), threshold), rows)
                for own, rows in seen
            ]
        members = ensemble_transform(self.members, seen, self._localisation, self._options.get("sites"))
        members = inflate(members, self._inflation)
        if self._method == "letkf":
            clipped = clip_members(members, self._options.get("bounds"))
            self._set(members)
            self.ahead = [later.mean(axis=0) for later in dynamics.run(members, max(window))][1:]
            rejected = {k: own.rejected for k, (own, _) in zip(window, seen, strict=True) if own.rejected is not None}
            return Analysis(None, None, math.nan, True, 0, "letkf", rejected or None, clipped)
        result = self._variational(window, self._hybrid(), dynamics)
        self._set(members, self.mean)
        return result

    def _hybrid(self) -> Covariance:
        dynamic = EnsembleCovariance(self.members, self._localisation)
        if self._covariance is None:
            return dynamic
        return HybridCovariance([(self._weight, dynamic), (1 - self._weight, self._covariance)])

    def _set(self, members: Array, centre: Array | None = None) -> None:
        mean = members.mean(axis=0)
        self.members, self.mean = (members, mean) if centre is None else (members + (centre - mean), centre)
