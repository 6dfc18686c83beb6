"""Measurements, with their errors and their operator."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar._labelled import Form, times_of
from hyvar._labels import Labels, has_labels, is_labelled, pair, taken
from hyvar._layout import Layout, listing
from hyvar.observations._errors import checked_error_covariance, checked_sigma
from hyvar.observations._maps import LinearMap
from hyvar.observations._operators import OperatorLabels, as_map, check_count, checked_operator, operator_labels
from hyvar.observations._reading import read_error_covariance, read_rows, read_sigma, units_of


def _sensors_in(layout: Layout | None, like: Labels) -> Labels | None:
    """The labels of a run of sensors: those along their one dimension, or the names of a variable for each."""
    if layout is not None and len(layout.dims) > 1 and not layout.sizes:
        return Labels(np.array(list(layout.dims), dtype=str))
    if layout is None or len(layout.dims) > 1 or len(layout.sizes) != 1:
        return None
    return layout.labels(next(iter(layout.sizes)), like)


class Observations:
    """Measured values, their errors, and how they relate to the state.

    What has labels is paired by them: the values with the operator's sensors and with the background's times, and the
    errors with the values. A sensor or a time that the values lack is missing, and one too many is refused. Values
    whose ``units`` attribute is not the background's are converted to it.

    Parameters
    ----------
    values : (p,) or (K, p) array, or pandas or xarray object
        The readings of p sensors, with one row for each step. NaN, a masked entry or NetCDF's default fill is a missing
        value. A float64 array is not copied, and nor is a float32 series until float64 is needed.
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
        The readings as float64, with NaN for those that are missing.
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

    #: The values, if they came as float32. Once `values` has been read or set, it alone counts.
    _single: Array | None = None
    #: The labels of the values, of the operator's columns, and those of the errors that the values lack.
    _layout: Layout | None = None
    _columns: Layout | None = None
    _errors: Layout | None = None
    #: The values' unit, as `units_of` gives it.
    _units: Any = ""
    #: The number of axes of errors that have no labels, where a matrix counts as one.
    _by_place = 0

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
        self._read(values, sigma, error_covariance, operator_labels(operator, self.operator))

    @cached_property
    def values(self) -> Array:
        return np.asarray(self._single, dtype=np.float64)

    def _held(self) -> Array:
        """The values in whichever precision they are."""
        return self.values if self._single is None or "values" in vars(self) else self._single

    def _hold(self, values: Array) -> None:
        if values.dtype == np.float64:
            self._single, self.values = None, values
        else:
            # A loop may well refill one buffer for each step's readings.
            self._single = values.copy() if values.size == values.shape[-1] else values
            vars(self).pop("values", None)

    def _read(self, values: Any, sigma: Any, matrix: Any, sensors: OperatorLabels, like: Layout | None = None) -> None:
        """Take in values and errors, in the order of the operator's sensors."""
        self._labelled, self._columns = (values, sigma) if is_labelled(values) else None, sensors.columns
        errors, size = sigma if matrix is None else matrix, None
        if self._labelled and like is None:
            # A labelled field with no time may be one step or several. Errors for all its values settle that.
            size = np.shape(errors)[-1] if not is_labelled(sigma) and np.ndim(errors) else None
            if size is None and getattr(values, "ndim", 0) == 1 and sensors.total is not None:
                size = values.size if values.size in (sensors.total, self.operator.shape[0]) else None
        rows, form = read_rows(values, size, like)
        self._hold(rows[0] if form.single else rows)
        self._layout = form.layout
        self._units = units_of(form.layout)
        names, count = sensors.names, rows.shape[1]
        own = None if names is None else _sensors_in(form.layout, names)
        steps = times_of(form.layout)
        if (
            names
            and own is None
            and steps
            and steps.values.dtype.kind == "U"
            and np.isin(steps.values, names.values).any()
        ):
            raise ValueError("the observations have a row for each sensor, but need a column for each; transpose them")
        places = pair(own, names, "the observations", "the operator's sensors")
        all_given = places is not None or count == sensors.total or sensors.kept is None
        in_order = names if names is None or all_given else names._replace(values=names.values[sensors.kept])
        wanted = form.layout or listing(None, count)
        if in_order is not None and places is None and len(in_order.values) == count and len(wanted.dims) == 1:
            wanted = wanted if own is not None and not own.doubt else self._relabelled(in_order)
        self._read_errors(sigma, matrix, rows, form, wanted)
        if places is not None:
            self._reorder(places, "the operator's sensors")
        if all_given and sensors.kept is not None:
            self._take(sensors.kept)
        if names is not None:
            self._layout = self._relabelled(names._replace(values=taken(names.values, sensors.kept)))
        if sensors.total is not None:
            check_count(self._held().shape[-1], self.operator.shape[0])

    def _relabelled(self, labels: Labels) -> Layout:
        """The values' layout, as a run of sensors with these labels."""
        run, own = listing(labels, len(labels.values)), self._layout
        return run if own is None else replace(run, times=own.times, attrs=own.attrs if len(own.dims) == 1 else None)

    def _read_errors(self, sigma: Any, matrix: Any, rows: Array, form: Form, wanted: Layout) -> None:
        own = None
        if has_labels(sigma):
            sigma, own = read_sigma(sigma, form, wanted, len(rows))
        self.sigma: Array | None = None if sigma is None else checked_sigma(sigma, rows, rows.shape[1])
        self.error_covariance: Array | None = None
        if matrix is not None:
            matrix, own = read_error_covariance(matrix, wanted)
            self.error_covariance = checked_error_covariance(matrix, rows.shape[1])
            self.sigma = np.sqrt(self.error_covariance.diagonal())
        labelled = own is not None and (own.is_named or form.template is not None)
        self._by_place = 0 if labelled or self.sigma is None else 1 if matrix is not None else np.ndim(sigma)
        if own is not None:
            # What the values said has been matched already. The rest is for the state to meet.
            times = own.times if wanted.times is None else None
            attrs = None if np.ndim(self._units) or self._units or len(own.dims) > 1 else own.attrs
            own = replace(listing(None, rows.shape[1]) if wanted.is_named else own, times=times, attrs=attrs)
        self._errors = own

    def _reorder(self, places: Indices, against: str) -> None:
        """Bring the values into another order of labels. Errors for each sensor that have none could be in either."""
        errors = self.sigma if self.error_covariance is None else self.error_covariance
        known = places[places >= 0]
        if self._by_place == 1 and errors is not None:
            one, other = (errors[np.ix_(*[order] * errors.ndim)] for order in (known, np.sort(known)))
            if not np.array_equal(one, other):
                raise ValueError(
                    f"the observations are in another order than {against}, and their errors have no labels to say "
                    "which order they follow; pass the errors with labels too, or put the observations in that order"
                )
        self._take(places)

    def _take(self, places: Indices, errors: bool = True) -> None:
        """Keep the values at these places, with a missing one for each -1."""
        self._hold(taken(self._held(), places))
        self._labelled = None
        known, absent = np.maximum(places, 0), np.flatnonzero(places < 0)
        self._units = self._units[known] if np.ndim(self._units) else self._units
        if errors and self.sigma is not None:
            self.sigma = self.sigma.take(known, axis=-1)
        if errors and self.error_covariance is not None:
            variance, self.error_covariance = self.error_covariance[0, 0], self.error_covariance[np.ix_(known, known)]
            self.error_covariance[absent] = self.error_covariance[:, absent] = 0
            self.error_covariance[absent, absent] = variance

    def __repr__(self) -> str:
        return "<Observations: {} x {} values>".format(*rows_of(self, single=True).shape)


def rows_of(observations: Observations, single: bool = False) -> Array:
    """The values as (K, p), even for one step. With `single`, values that came as float32 may stay so."""
    return np.atleast_2d(observations._held() if single else observations.values)


def operator_of(observations: Observations, nodes: int) -> LinearMap:
    """The linear operator for a state of this size."""
    operator = as_map(observations.operator, nodes)
    check_count(observations._held().shape[-1], operator.shape[0])
    return operator


def sensors_of(observations: Observations) -> Layout | None:
    """The labels of the values, or of the operator's sensors, where either has any."""
    return observations._layout


def with_sigma(observations: Observations, sigma: Any) -> Observations:
    """The same values with other, independent errors."""
    other, rows = copy.copy(observations), rows_of(observations)
    other.sigma, other.error_covariance = checked_sigma(sigma, rows, rows.shape[1]), None
    other._labelled = observations._labelled and (observations._labelled[0], sigma)
    other._errors, other._by_place = None, 2 * (np.ndim(sigma) > 0)
    return other
