"""Measurements, with their errors and their operator."""

import copy
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, as_array
from hyvar._labelled import Form, Layout, flatten, is_labelled
from hyvar._warnings import warn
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
    values : (p,) or (K, p) array
        One row for each step. NaN or a masked entry is a missing value. A float64 array is not copied.
    sigma : float, (p,) or (K, p) array, optional
        The errors' standard deviation. Leave it out only with `error_covariance`, or for `tune` to estimate.
    operator : optional
        None if every node is observed; node indices; a dense or sparse (p, n) matrix; a SciPy
        ``LinearOperator`` with its adjoint; or a nonlinear operator, which is an object with
        ``__call__(x)``, ``tangent(x, dx)`` and ``adjoint(x, dy)``.
    error_covariance : (p, p) array or covariance, optional
        R, for correlated errors, in place of `sigma`.
    replicated : bool
        Under MPI each rank passes its own sensors by default. With True, every rank passes the same
        values and errors, and the operator's columns for its own nodes, so a sensor may span ranks.

    Attributes
    ----------
    values : (p,) or (K, p) array
    sigma : (p,) or (K, p) array, or None
    operator, error_covariance, replicated
        As given.

    Examples
    --------
    >>> hv.Observations([20.1, np.nan, 19.4], sigma=0.2, operator=[3, 17, 42]).sigma
    array([0.2, 0.2, 0.2])
    """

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
        self._read(values, sigma, None, np.shape(errors)[-1] if self._labelled and _by_place(errors) else None)
        count = self._rows.shape[1]
        if self.operator is not None and not is_nonlinear(self.operator):
            check_count(count, self.operator.shape[0])
        if error_covariance is not None:
            self.error_covariance = checked_error_covariance(error_covariance, count)
            self.sigma = np.sqrt(self.error_covariance.diagonal())

    def _read(self, values: Any, sigma: Any, layout: Layout | None, size: int | None = None) -> None:
        rows, sigma, form = read_values(values, sigma, layout, size)
        self._layout = form.layout
        self.values: Array = rows[0] if form.single else rows
        self.sigma = None if sigma is None else checked_sigma(sigma, rows, rows.shape[1])

    @property
    def _rows(self) -> Array:
        return np.atleast_2d(self.values)

    def _map(self, nodes: int) -> LinearMap:
        """The linear operator for a state of this size."""
        operator = as_map(self.operator, nodes)
        check_count(self._rows.shape[1], operator.shape[0])
        return operator

    def _aligned(self, layout: Layout | None) -> "Observations":
        """These observations in the state's order, if they are a labelled field."""
        if layout is None:
            return self
        if self._labelled is None or self.operator is not None:
            check_pairing(layout, self._layout, False, False)
            return self
        aligned = copy.copy(self)
        aligned._read(*self._labelled, layout)
        if self._labelled[1] is None:
            aligned.sigma = self.sigma
        check_pairing(layout, aligned._layout, True, _by_place(self._labelled[1]) or self.error_covariance is not None)
        return aligned

    def _with_sigma(self, sigma: Any) -> "Observations":
        """The same values with other, independent errors."""
        other = copy.copy(self)
        other.sigma, other.error_covariance = checked_sigma(sigma, self._rows, self._rows.shape[1]), None
        other._labelled = self._labelled and (self._labelled[0], sigma)
        return other

    def __repr__(self) -> str:
        return f"<Observations: {len(self._rows)} x {self._rows.shape[1]} values>"
