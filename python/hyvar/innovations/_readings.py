"""Observations spread over the steps of a window, joined into one vector."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hyvar._checks import Array, Indices, Mask, require_memory, whole
from hyvar._labelled import Form, Layout, check_rows
from hyvar.covariance import Covariance, ObservedCovariance, slivers
from hyvar.geometry import Points, centres, coordinates, coordinates_like
from hyvar.innovations._background import Background
from hyvar.innovations._screening import gross_errors
from hyvar.observations import (
    LinearMap,
    Observations,
    aligned,
    evaluate,
    is_nonlinear,
    linearise,
    operator_of,
    rows_of,
    sensors_of,
    whitening,
)

# Beside a spread of over so many sigma, a reading's rounding error could drown any that it was mixed with.
_PRECISE = 1e4


def graded_whitening(errors: Array, present: Mask, spread: Array) -> Array:
    """As `whitening`, but no reading is mixed with one that is surer, beside the `spread`, and so would drown it."""
    order = np.argsort(spread / np.sqrt(errors.diagonal()), kind="stable")
    matrix = whitening(errors[np.ix_(order, order)], present[order])
    return np.ascontiguousarray(matrix[np.argsort(order[present[order]])][:, np.argsort(order)])


class Readings:
    """One step's observations of a state of `size` entries."""

    rejected: Mask | None = None

    def __init__(self, observations: Any, size: int, layout: Layout | None = None) -> None:
        self.given = aligned(observations, layout)
        if len(rows_of(self.given)) != 1:
            raise ValueError(f"observations must be those of one step, not of {len(rows_of(self.given))}")
        self.values: Array = rows_of(self.given)[0]
        self.sigma: Array = np.ravel(np.asarray(self.given.sigma))
        self.linear = None if is_nonlinear(self.given.operator) else operator_of(self.given, size)

    def predict(self, rows: Array) -> Array:
        """H of each row. A linear operator gives NaN, with a warning, where it reads a masked node."""
        if self.linear is None:
            return np.array([evaluate(self.given.operator, row, len(self.values)) for row in rows])
        return Background(rows, Form(), bool(np.isnan(rows[0]).any())).seen_by(self.linear, self.values)

    def departures(self, rows: Array) -> Array:
        """y - H of each row, with NaN for what is missing or masked."""
        return self.values - self._checked(self.predict(rows))

    def _checked(self, predicted: Array) -> Array:
        if self.linear is None and not np.isfinite(predicted[:, ~np.isnan(self.values)]).all():
            raise ValueError("the observation operator returned NaN or infinity")
        return predicted

    def whitened(self, members: Array) -> tuple[Array, Array, Indices]:
        """R^-½ times the anomalies of H x and times y less its mean, for the readings present, and which those are."""
        seen = self._checked(self.predict(members))
        innovation = self.values - seen.mean(axis=0)
        present, errors = ~np.isnan(innovation), self.given.error_covariance
        # With the level taken out first, precise readings that repeat each other do so to the last digit.
        if self.linear is None or self.linear.is_identity:
            seen = seen - seen[0]
        else:
            nodes, compact = self.linear.support()
            first = members[0] if nodes is None else members[0, nodes]
            for span in [slice(None)] if nodes is None else slivers(len(members), len(nodes)):
                shifted = (members if nodes is None else members[span].take(nodes, axis=1)) - first
                shifted[np.isnan(shifted)] = 0
                seen[span] = compact.apply(shifted)
        seen -= seen.mean(axis=0)
        if errors is None:
            seen /= self.sigma
            kept = np.flatnonzero(present)
            for row in () if present.all() else seen:  # in place, since this may be as large as the members
                row[: len(kept)] = row[kept]
            return seen[:, : len(kept)], (innovation / self.sigma)[kept], kept
        rows = np.where(present, np.vstack([seen, innovation]), 0)
        if (rows[:-1].std(axis=0) > _PRECISE * self.sigma).any():
            rows = rows @ graded_whitening(errors, present, rows[:-1].std(axis=0)).T
        else:
            # The symmetric root, unlike a triangular one, keeps each whitened reading near its own site.
            correlation = errors / self.sigma / self.sigma[:, None]
            variances, axes = np.linalg.eigh(correlation[np.ix_(present, present)])
            rows = ((rows / self.sigma)[:, present] @ axes / np.sqrt(variances)) @ axes.T
        return rows[:-1], rows[-1], np.flatnonzero(present)

    def error_root(self) -> Array:
        """A dense root of R."""
        errors = self.given.error_covariance
        return np.diag(self.sigma) if errors is None else np.asarray(np.linalg.cholesky(errors))

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the observations' errors."""
        white = rng.standard_normal((count, len(self.values)))
        if self.given.error_covariance is not None:
            return white @ self.error_root().T
        return np.multiply(white, self.sigma, out=white)

    def jacobian(self, state: Array) -> LinearMap:
        return self.linear or linearise(self.given.operator, state, len(self.values))

    def positions(self, points: Points, sites: Any) -> Array:
        """Each reading's coordinates, like the nodes': as `sites` gives them, or the centre of the nodes it reads."""
        nodes = coordinates(points)
        if sites is not None:
            check_rows(sensors_of(self.given), "sites and the observations", sites)
            given, shape = coordinates_like(sites, points), (len(self.values), nodes.shape[1])
            if given.shape != shape:
                raise ValueError(f"sites have shape {given.shape}, not {shape}: one row, like the nodes', a reading")
            return given
        if self.linear is not None and self.linear.is_identity:
            return nodes
        if self.linear is None or (matrix := self.linear.sparse()) is None:
            raise ValueError("the LETKF cannot tell where this operator's readings were taken; pass sites=")
        return centres(matrix, nodes)

    def screened(self, state: Array, covariance: Covariance, threshold: float, alpha: float = 1.0) -> "Readings":
        """Without the readings that fail the background check against one state. `rejected` marks them."""
        observed, errors = ObservedCovariance(covariance, self.jacobian(state)), self.given.error_covariance
        kept = copy.copy(self)
        kept.rejected = gross_errors(observed, self.departures(state[None]), self.sigma, errors, alpha, threshold)[0]
        kept.values = np.where(kept.rejected, np.nan, self.values)
        kept.given = self.replace(kept.values, self.given.operator)
        return kept

    def replace(self, values: Array, operator: Any) -> Observations:
        """Other values and another operator, with these errors."""
        errors = self.given.error_covariance
        return Observations(values, self.sigma if errors is None else None, operator, error_covariance=errors)


def read_window(observations: Any, size: int, layout: Layout | None = None) -> dict[int, Readings]:
    """The user's ``{step: Observations}``, checked and in order."""
    if not isinstance(observations, Mapping):
        raise ValueError(f"observations must be a dict, {{step: hv.Observations}}, not {type(observations).__name__}")
    window = {}
    for step in sorted(whole(key, "each step of the observations", 0) for key in observations):
        try:
            window[step] = Readings(observations[step], size, layout)
        except ValueError as error:
            raise ValueError(f"at step {step}: {error}") from None
    # With nothing observed, every method then returns its background.
    return window or {0: Readings(Observations([], 1.0, []), size)}


class Joined(NamedTuple):
    """A window's readings, one step after another."""

    values: Array
    sigma: Array
    error_covariance: Array | None
    edges: Indices
    """Where to split a joined vector."""


def join(readings: Sequence[Readings]) -> Joined:
    values, errors = np.concatenate([own.values for own in readings]), None
    if any(own.given.error_covariance is not None for own in readings):
        require_memory(40.0 * len(values) ** 2, "correlated errors over this window", "shorten it")
        blocks = (own.error_root() for own in readings)
        errors = scipy.linalg.block_diag(*(root @ root.T for root in blocks))
    edges = np.cumsum([len(own.values) for own in readings])[:-1]
    return Joined(values, np.concatenate([own.sigma for own in readings]), errors, edges)
