"""Measurements, with their errors and their operator."""

import copy
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, as_array
from hyvar._labelled import Form, Layout, flatten, is_labelled
from hyvar._warnings import warn
from hyvar.geometry import SensorOperator
from hyvar.observations._errors import checked_error_covariance, checked_sigma
from hyvar.observations._maps import LinearMap
from hyvar.observations._operators import as_map, check_count, checked_operator, is_nonlinear


def rows_with_nan(rows: Array, name: str, row_word: str = "step") -> Indices:
    """The rows that hold NaN, found in one quick pass. Infinity is an error."""
    suspects = np.flatnonzero(~np.isfinite(kernels.row_sums(rows)))
    for row in suspects:
        infinite = np.isinf(rows[row])
        if infinite.any():
            raise ValueError(f"{name} has infinity at {row_word} {row}, index {np.argmax(infinite)}")
        if not np.isnan(rows[row]).any():
            raise ValueError(f"{name} has values near the largest float at {row_word} {row}; is that a fill value?")
    return suspects


def read_values(values: Any, sigma: Any, layout: Layout | None, size: int | None = None) -> tuple[Array, Any, Form]:
    """Rows of values in the order of `layout`, sigma in the same order if it is labelled, and their form."""
    given = values if is_labelled(values) else np.atleast_1d(as_array(values, "observations"))
    rows, form = flatten(given, "observations", layout=layout, size=size)
    rows_with_nan(rows, "observations")
    if form.layout is not None and is_labelled(sigma):
        sigma = flatten(sigma + values * 0, "sigma", layout=form.layout)[0]
    return rows, sigma, form


def _by_place(errors: Any) -> bool:
    return not is_labelled(errors) and np.ndim(errors) > 0


def check_pairing(state: Layout, values: Layout | None, by_name: bool, errors_by_place: bool) -> None:
    """Warn where labelled data are paired by position, and their labels say otherwise."""
    clash = state.clash if not by_name else values.clash if values is not None and errors_by_place else ""
    if clash:
        warn(
            f"the dimensions come in two orders, {clash}; operators and plain arrays are taken to follow the "
            "second. To be sure of that, transpose all the xarray objects alike"
        )
    ours, theirs = state.times, None if values is None else values.times
    if ours is None or theirs is None or (ours.dtype.kind, len(ours)) != (theirs.dtype.kind, len(theirs)):
        return
    if len(steps := np.flatnonzero(np.isin(theirs, ours) & (theirs != ours))):
        warn(
            f"observations pair with the background in order, so those of {theirs[steps[0]]} correct the background "
            f"of {ours[steps[0]]}; to pair them by time, use reindex first"
        )


class Observations:
    """Measured values, their errors, and how they relate to the state.

    Parameters
    ----------
    values : (p,) or (K, p) array, or xarray object
        The readings of p sensors, with one row for each step. NaN or a masked entry is a missing value. A float64 array
        is not copied.
    sigma : float, (p,) or (K, p) array, optional
        The errors' standard deviation, in the readings' unit. Leave it out only with `error_covariance`, or for `tune`
        to estimate.
    operator : optional
        H, which predicts the readings from a state. The default, None, means that every node is observed. Otherwise it
        is p node indices, a dense or sparse (p, n) matrix, a SciPy ``LinearOperator`` with its adjoint, or a nonlinear
        operator, which is an object with ``__call__(x)``, ``tangent(x, dx)`` and ``adjoint(x, dy)``. With a
        `hyvar.io.SensorOperator`, the values and errors may be those of all the sensors that it was made for, and the
        dropped ones are left out.
    error_covariance : (p, p) array or covariance, optional
        R, the covariance of errors that are correlated between sensors. Give it in place of `sigma`.
    replicated : bool
        Under MPI each process passes its own sensors by default. With True, every process passes the same
        values and errors, and the operator's columns for its own nodes, so a sensor may read any process's nodes.

    Attributes
    ----------
    values : (p,) or (K, p) array
        The readings, with NaN for those that are missing.
    sigma : (p,) or (K, p) array, or None
        The errors' standard deviation. With an `error_covariance`, it is the square root of that matrix's diagonal.
    operator, error_covariance, replicated
        These are as given, except that a `hyvar.io.SensorOperator` becomes its matrix and R becomes an array.

    See Also
    --------
    hyvar.io.sensor_operator : Builds the operator from the sensors' positions.
    hyvar.io.read_sensors : Reads a table of sensor readings.

    Examples
    --------
    >>> hv.Observations([20.1, np.nan, 19.4], sigma=0.2, operator=[3, 17, 42]).sigma
    array([0.2, 0.2, 0.2])
    """

    values: Array

    def __init__(
        self,
        values: Any,
        sigma: Any = None,
        operator: Any = None,
        *,
        error_covariance: Any = None,
        replicated: bool = False,
    ) -> None:
        if sigma is not None and error_covariance is not None:
            raise ValueError("pass sigma or error_covariance, not both")
        self.operator, self.replicated = checked_operator(operator), bool(replicated)
        self._labelled = (values, sigma) if is_labelled(values) else None
        self.sigma: Array | None = None
        self.error_covariance: Array | None = None
        # A labelled field with no time may be one step or several. Errors for all its values settle that.
        errors = sigma if error_covariance is None else error_covariance
        size = np.shape(errors)[-1] if self._labelled and _by_place(errors) else None
        linear = self.operator is not None and not is_nonlinear(self.operator)
        self._read(values, sigma, None, size or (self.operator.shape[0] if linear and np.ndim(values) == 1 else None))
        count = self.values.shape[-1]
        if error_covariance is not None:
            self.error_covariance = checked_error_covariance(error_covariance, count)
            self.sigma = np.sqrt(self.error_covariance.diagonal())
        if isinstance(operator, SensorOperator) and count == len(operator.kept) + len(operator.dropped):
            self._keep(operator.kept)
        if linear:
            check_count(self.values.shape[-1], self.operator.shape[0])

    def _keep(self, sensors: Indices) -> None:
        self.values, self._labelled = self.values.take(sensors, axis=-1), None
        if self.sigma is not None:
            self.sigma = self.sigma.take(sensors, axis=-1)
        if self.error_covariance is not None:
            self.error_covariance = self.error_covariance[np.ix_(sensors, sensors)]

    def _read(self, values: Any, sigma: Any, layout: Layout | None, size: int | None = None) -> None:
        rows, sigma, form = read_values(values, sigma, layout, size)
        self._layout = form.layout
        self.values = rows[0] if form.single else rows
        self.sigma = None if sigma is None else checked_sigma(sigma, rows, rows.shape[1])

    def __repr__(self) -> str:
        return "<Observations: {} x {} values>".format(*rows_of(self).shape)


def rows_of(observations: Observations) -> Array:
    """The values as (K, p), even for one step."""
    return np.atleast_2d(observations.values)


def operator_of(observations: Observations, nodes: int) -> LinearMap:
    """The linear operator for a state of this size."""
    operator = as_map(observations.operator, nodes)
    check_count(observations.values.shape[-1], operator.shape[0])
    return operator


def aligned(observations: Any, layout: Layout | None, *, needs_sigma: bool = True) -> Observations:
    """A user's observations, checked, and in the state's order if they are a labelled field."""
    if not isinstance(observations, Observations):
        raise ValueError(f"observations must be hv.Observations(values, sigma=...), not {type(observations).__name__}")
    if needs_sigma and observations.sigma is None:
        raise ValueError("the observations have no errors; pass sigma=, or let hv.tune estimate it")
    if layout is None:
        return observations
    if observations._labelled is None or observations.operator is not None:
        check_pairing(layout, observations._layout, False, False)
        return observations
    result, (values, sigma) = copy.copy(observations), observations._labelled
    result._read(values, sigma, layout)
    if sigma is None:
        result.sigma = observations.sigma
    check_pairing(layout, result._layout, True, _by_place(sigma) or observations.error_covariance is not None)
    return result


def with_sigma(observations: Observations, sigma: Any) -> Observations:
    """The same values with other, independent errors."""
    other, rows = copy.copy(observations), rows_of(observations)
    other.sigma, other.error_covariance = checked_sigma(sigma, rows, rows.shape[1]), None
    other._labelled = observations._labelled and (observations._labelled[0], sigma)
    return other
