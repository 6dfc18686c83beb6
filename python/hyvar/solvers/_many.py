"""The two methods for many readings: the local one, and the exact one that it guides."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hyvar._checks import Array, Mask
from hyvar._warnings import option
from hyvar.covariance import ObservedCovariance, Pairwise, batches
from hyvar.innovations import Lattice
from hyvar.solvers._local import LocalSystem, conjugate_rows
from hyvar.solvers._local_covariance import LocalCovariance
from hyvar.solvers._options import Gap, Solution, SolverOptions

# Each guided iteration gains about two digits, so one that needs more than this has met something that it cannot do.
_MOST_GUIDED = 30
# The Huber solver compares solutions with each other, so it needs them to have no error of their own.
_HUBER_RESIDUAL = 1e-10
# A sensor counts as compact if it spans no more than this share of the domain, or a few nodes' spacing.
_COMPACT, _SPACINGS = 0.05, 4


def _noise(precision: Array, alpha: float) -> Array:
    return np.asarray(np.divide(alpha, precision**2, out=np.full(len(precision), np.inf), where=precision > 0))


def _innovations(values: Array, predicted: Array, precision: Array) -> Array:
    return np.where(precision > 0, np.subtract(values, predicted, dtype=np.float64), 0.0)


def _is_compact(sensors: Pairwise, places: Pairwise, gather: Any) -> bool:
    if sensors.footprints is None:
        return True
    lattice = Lattice(sensors, places.coordinates, gather)
    positions = lattice(sensors.coordinates)
    spans = np.ptp(positions[:, sensors.footprints.points], axis=1).max(axis=1, initial=0)
    spacing = sum(gather(len(places))) ** (-1 / max(len(positions), 1))
    return bool(np.all(spans <= max(_COMPACT, _SPACINGS * spacing) * lattice.whole.max()))


class Unserved(ValueError):
    """The local solver cannot take this problem."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"{option('solver', 'local')} {reason}; use {option('solver', 'auto')}")


def local_parts(observed: ObservedCovariance) -> tuple[Pairwise, Pairwise]:
    """B at the sensors and at the nodes, if the local solver can take them."""
    if not observed.reads_few:
        raise Unserved("needs an operator that is node indices, or a sparse matrix with a few nodes in each row")
    sensors, places = observed.with_nodes() or (None, None)
    if sensors is None or places is None or not sensors.local.terms:
        raise Unserved(
            "needs a covariance that falls off with distance, such as a DistanceCovariance, an ensemble localised with "
            'modes="exact", or a hybrid of those with any ensemble'
        )
    if sensors.footprints is not None:
        weights = sensors.footprints.weights
        if np.any(4 * np.abs(weights.sum(axis=0)) < np.abs(weights).sum(axis=0)):
            raise Unserved("needs sensors that read the field itself, and one of these takes a difference")
    if not _is_compact(sensors, places, observed.from_each):
        raise Unserved("needs sensors that each read nodes close together, and one of these spans a wide area")
    return sensors, places


def for_noise(sensors: Pairwise, noise: Array) -> tuple[Pairwise, float]:
    """All that the stand-in for B knows of the errors: `simplified` sensors, and the noise as a rough share."""
    spread = sensors.centred.variance()
    shares = np.sort(noise[spread > 0] / spread[spread > 0])
    share = shares[len(shares) // 10] if len(shares) else 1.0
    return sensors.simplified(noise), float(4.0 ** np.round(np.log2(np.clip(share, 1e-12, 1e4)) / 2 + 0.1))


class LocalObserved(ObservedCovariance):
    """B as the local solver has it. Its weights suit this B alone, so the increments must come from it too."""

    def __init__(self, exact: ObservedCovariance, sensors: Pairwise, places: Pairwise, noise: float) -> None:
        vars(self).update(vars(exact), controls=None)
        self._exact, self._parts = exact, (sensors, places, exact.from_each, noise)

    @cached_property
    def stand_in(self) -> LocalCovariance:
        return LocalCovariance(*self._parts)

    def observe(self, rows: Array) -> Array:
        return self._exact.observe(rows)

    def product(self, weights: Array) -> Array:
        return self.stand_in.product(weights)

    def spread(self, weights: Array) -> Array:
        return self.stand_in.spread(weights)

    def add_increments(self, coefficients: Array, in_control_space: bool, out: Array) -> None:
        for span in batches(*out.shape):
            out[span] += self.spread(coefficients[span])

    def update(self, weights: Array, in_control_space: bool, background: Array, state: Array) -> Array:
        increment = self.spread(weights)
        np.add(background, increment, out=state)
        return increment


class Local:
    """Gives the weights w of the stand-in for B."""

    start = None

    def __init__(self, observed: LocalObserved, precision: Array, settings: SolverOptions) -> None:
        self._precision, self._alpha = precision, settings.alpha
        self.system = LocalSystem(observed.stand_in, _noise(precision, settings.alpha))
        self.system.limit = settings.max_iterations or self.system.limit
        self.system.residual = self.system.residual if settings.huber is None else _HUBER_RESIDUAL

    def solve(self, values: Array, predicted: Array, gaps: Sequence[Gap]) -> tuple[Solution, list[int]]:
        innovations = _innovations(values, predicted, self._precision)
        weights = self.system.solve(innovations)
        cost = self._alpha * np.einsum("ki,ki->k", weights, innovations) / 2
        return Solution(weights, cost, self.system.iterations, self.system.converged), []

    def variance(self) -> Array:
        found = self.system.variance()
        return np.asarray(np.divide(found, self._alpha, out=found))


class Guided:
    """Conjugate gradients on the exact dual system, with a local solve as the preconditioner.

    The `other` method takes over if that does not converge.
    """

    start = None

    def __init__(self, observed: ObservedCovariance, precision: Array, settings: SolverOptions, other: Any) -> None:
        self._observed, self._precision, self._settings, self._other = observed, precision, settings, other
        assert observed.pairwise is not None
        noise = _noise(precision, settings.alpha)
        sensors, self._noise = observed.pairwise.simplified(noise), np.where(precision > 0, noise, 0)
        self._guide = LocalSystem(LocalCovariance(sensors, sensors.points[:0]), noise)

    def solve(self, values: Array, predicted: Array, gaps: Sequence[Gap]) -> tuple[Solution, list[int]]:
        settings, innovations = self._settings, _innovations(values, predicted, self._precision)

        def product(weights: Array) -> Array:
            return np.asarray((self._observed.product(weights) + self._noise * weights) * (self._precision > 0))

        def done(residual: Array, left: Array, energy: Array) -> Mask:
            # The increment may have only a small share of the solution's energy, which the polish makes up for.
            return np.asarray(left <= settings.tolerance**2 * energy)

        limit = min(settings.max_iterations or _MOST_GUIDED, _MOST_GUIDED)
        weights, iterations, converged = conjugate_rows(
            product, self._guide.solve, innovations, done, limit, polish=True
        )
        if not converged.all() and limit != settings.max_iterations:
            return self._other.solve(values, predicted, gaps)
        cost = settings.alpha * np.einsum("ki,ki->k", weights, innovations) / 2
        return Solution(weights, cost, iterations, converged), []
