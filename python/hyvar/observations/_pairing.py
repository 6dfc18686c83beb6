"""Bringing observations to a labelled state: its order of entries, its times and its unit."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from hyvar._checks import Array, Indices, as_array
from hyvar._labelled import times_of
from hyvar._labels import RANGE, Labels, agree, converting, has_labels, pair, taken
from hyvar._layout import Layout
from hyvar._matching import check_order, clash_of, entries_for
from hyvar._warnings import warn
from hyvar.observations._operators import OperatorLabels, as_map, check_count, checked_operator, operator_labels
from hyvar.observations._reading import conversions, screened, units_of
from hyvar.observations._values import Observations, rows_of

_STATE = "the background"


def _two_orders(clash: str) -> None:
    if clash:
        warn(
            f"the dimensions come in two orders, {clash}; operators and plain arrays are taken to follow the "
            "second. To be sure of that, transpose all the xarray objects alike"
        )


def _on_every_node(given: Observations, state: Layout) -> None:
    """Put values that observe every node in the state's order."""
    own = given._layout
    if given._labelled and own is not None and set(own.sizes) != set(state.sizes):
        # Only now is it known which dimension, if any, counts the steps.
        values, sigma = given._labelled
        if not (state.loose or state.of_errors) or set(state.sizes) <= set(values.sizes):
            given._read(values, sigma, given.error_covariance, OperatorLabels(), state)
            own = given._layout
    if given._errors is not None:
        check_order((given._errors,), (state,), f"the observations' errors and {_STATE}")
    if own is None or not own.is_named:
        _two_orders(state.clash)
        return
    if (
        not state.loose
        and not own.loose
        and max(len(own.dims), len(state.dims)) > 1
        and set(own.dims) != set(state.dims)
    ):
        raise ValueError(f"observations has variables {list(own.dims)}, but {list(state.dims)} were expected")
    entries, relabelled = entries_for(own, state, "the observations", _STATE)
    if entries is None:
        return
    if relabelled:
        given._reorder(entries, _STATE)
    else:
        _two_orders(clash_of(own, state) * bool(given._by_place))
        given._take(entries, errors=not given._by_place)
    given._layout = replace(state, times=own.times, attrs=None, clash="")


def _through_operator(given: Observations, state: Layout) -> None:
    """Put an operator's labelled columns in the state's order."""
    operator, own = given.operator, given._layout
    if given._columns is None:
        _two_orders(state.clash)
    elif (entries := entries_for(given._columns, state, "the operator's columns", _STATE)[0]) is not None:
        empty = scipy.sparse.csr_matrix((operator.shape[0], 1))
        given.operator = scipy.sparse.hstack([scipy.sparse.csr_matrix(operator), empty], format="csr")[:, entries]
        given._columns = state
    if isinstance(operator, np.ndarray) and operator.ndim == 1 and own and len(own.sizes) == len(state.sizes) == 1:
        _check_selection(own.labels(next(iter(own.sizes))), state.labels(next(iter(state.sizes))), operator)


def _check_selection(own: Labels | None, nodes: Labels | None, chosen: Indices) -> None:
    if own is None or nodes is None or own.doubt or np.any((chosen < 0) | (chosen >= len(nodes.values))):
        return
    if not agree(own._replace(doubt=RANGE), nodes._replace(values=nodes.values[chosen])):
        raise ValueError(
            "the observations have the labels of the nodes that the operator selects, but in another order; "
            f"leave the operator out, and they are matched to {_STATE} by label"
        )


def _at_times(given: Observations, state: Layout) -> None:
    """Give each of the state's steps the values of its time."""
    own, wanted = times_of(given._layout), times_of(state)
    if not agree(times_of(given._errors), wanted) and given.sigma is not None and given.sigma.ndim == 2:
        raise ValueError(f"sigma and {_STATE} have other times, or another order of them, and the values have none")
    # One row may go with many: one step's readings with a window, and many steps' readings with one state.
    if own is None or wanted is None or (len(own.values) == 1) != (len(wanted.values) == 1):
        return
    steps = pair(own, wanted, "the observations' times", f"those of {_STATE}")
    if steps is not None and given._layout is not None:
        given._hold(taken(given._held(), steps, 0))
        given._labelled = None
        given._layout = replace(given._layout, times=state.times)
        if given.sigma is not None and given.sigma.ndim == 2:
            given.sigma = given.sigma[np.maximum(steps, 0)]


def _units_seen(given: Observations, state: Layout) -> Any:
    """The state's unit at each sensor that selects or interpolates, and so must have it. Empty at the others."""
    units, operator = units_of(state), given.operator
    if operator is None:
        return units if not np.ndim(units) or len(units) == given._held().shape[-1] else ""
    if not hasattr(operator, "shape") or operator.shape[1:] not in ((), (sum(state.counts),)):
        return ""
    kinds = np.unique(units)
    chosen = np.broadcast_to(kinds[:, None] == units, (len(kinds), sum(state.counts)))
    shares = as_map(operator, chosen.shape[1]).apply(chosen * 1.0)
    # Under MPI a sensor's weights may be shared among the processes.
    whole = (np.abs(shares - 1) < 1e-6).any(axis=0) | given.replicated
    return np.where(whole, kinds[shares.argmax(axis=0)], "")


def _in_unit(given: Observations, state: Layout) -> None:
    """Convert the values and their errors to the state's unit."""
    own, units = given._units, units_of(state)
    stated = units_of(given._errors)
    if stated and np.any(conversions(stated, _units_seen(given, state), "sigma", _STATE)[0] != 1):
        raise ValueError(f"sigma is in {stated}, which is not the state's unit, and the values do not say theirs")
    if not np.ndim(own) and not np.ndim(units) and converting(own, units) == (1, 0):
        return
    seen = _units_seen(given, state)
    if not np.ndim(own) and not np.ndim(units) and np.any(seen == "") and converting(own, units):
        warn(
            f"the observations are in {own} and {_STATE} in {units}; the operator does not just interpolate, so it is "
            "taken to convert them"
        )
    scale, offset = conversions(own, seen, "the observations", _STATE)
    if state.of_errors and np.any(scale != 1):
        raise ValueError(
            f"the observations are in other units than the covariance, and {_STATE} does not say which it has; "
            "convert one, or pass an xarray background with a units attribute"
        )
    if state.of_errors or (np.all(scale == 1) and not np.any(offset)):
        return
    given.values, given._labelled = given.values * scale + offset, None
    given._units, scale = np.where(seen == "", own, seen)[()], np.abs(scale)
    given.sigma = None if given.sigma is None else given.sigma * scale
    if given.error_covariance is not None:
        given.error_covariance = given.error_covariance * np.multiply.outer(scale, scale)


def carries_labels(given: Observations) -> bool:
    """Whether their values, their errors or their operator have any."""
    return not (given._layout is None and given._columns is None and given._errors is None)


def aligned(observations: Any, layout: Layout | None, *, needs_sigma: bool = True) -> Observations:
    """A user's observations, checked, and paired with a labelled state by whatever labels they have."""
    if not isinstance(observations, Observations):
        raise ValueError(f"observations must be hv.Observations(values, sigma=...), not {type(observations).__name__}")
    if needs_sigma and observations.sigma is None:
        raise ValueError("the observations have no errors; pass sigma=, or let hv.tune estimate it")
    if layout is None:
        return observations
    if not carries_labels(observations):
        _two_orders(layout.clash)
        return observations
    result = copy.copy(observations)
    (_on_every_node if result.operator is None else _through_operator)(result, layout)
    _at_times(result, layout)
    _in_unit(result, layout)
    return result


class FixedSensors:
    """An operator and errors that are settled once, for a state of `size` entries, and to which values come later."""

    def __init__(self, operator: Any, sigma: Any, error_covariance: Any, size: int, state: Layout | None) -> None:
        blank = Observations.__new__(Observations)
        blank.operator, blank.replicated = checked_operator(operator), False
        self._sensors = sensors = operator_labels(operator, blank.operator)
        count = as_map(blank.operator, size).shape[0] if sensors.columns is None else blank.operator.shape[0]
        errors = sigma if error_covariance is None else error_covariance
        if not (has_labels(errors) and sensors.names) and np.shape(errors)[-1:] == (sensors.total,):
            count = np.shape(errors)[-1]  # those of the dropped sensors too
        blank._read(np.zeros(count), sigma, error_covariance, sensors)
        self._unit = units_of(blank._errors)
        blank._errors = blank._errors and replace(blank._errors, attrs=None)
        self._blank = blank = aligned(blank, state, needs_sigma=False)
        self._sensors = sensors._replace(columns=blank._columns)
        self.operator, self.sigma, self.error_covariance = (
            as_map(blank.operator, size),
            blank.sigma,
            blank.error_covariance,
        )

    def read(self, values: Any, sigma: Any, state: Layout | None, single: bool = False) -> tuple[Array, Array | None]:
        """Values paired with the operator and the state, as `rows_of` gives them, and their sigma."""
        blank, shape = self._blank, self.operator.shape[:1]
        usual = type(values) is np.ndarray and values.shape == shape and sigma is None
        if usual and (state is None or not (state.clash or carries_labels(blank))):
            rows = as_array(values, "observations", scan=False, single=single)[None]
            return screened(rows, "observations")[0], blank.sigma
        given = copy.copy(blank)
        given._read(values, sigma, None, self._sensors)
        given._errors = blank._errors if sigma is None else given._errors
        unit, given = given._units, aligned(given, state, needs_sigma=False)
        if given.operator is not blank.operator:
            raise ValueError(f"the operator's columns and {_STATE} are in different orders; reorder one to match")
        check_count(given._held().shape[-1], self.operator.shape[0])
        if sigma is not None or blank.sigma is None:
            return rows_of(given, single), given.sigma
        if blank._errors is not None and given._layout is not None:
            check_order((blank._errors,), (given._layout,), "the errors and the observations")
        if given._units is unit and not self._unit:
            return rows_of(given, single), blank.sigma
        unit_used = (
            given._units if np.ndim(given._units) or given._units or state is None else _units_seen(given, state)
        )
        scale = conversions(self._unit or unit, unit_used, "sigma", "the observations")[0]
        if blank.error_covariance is not None and np.any(scale != 1):
            raise ValueError(
                f"with an error_covariance, the observations must be in the unit of {_STATE}; convert them"
            )
        return rows_of(given, single), blank.sigma * np.abs(scale)
