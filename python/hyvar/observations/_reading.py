"""From a user's values and errors to rows of numbers, with the errors in the values' order and unit."""

from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, as_array
from hyvar._fill import fill_as_nan
from hyvar._labelled import Form, flatten, flatten_along, times_of
from hyvar._labels import converting, has_labels, is_labelled, is_stack, pair, same_scale, square, squared, taken
from hyvar._layout import Layout, describe_axis, layouts_of
from hyvar._matching import entries_for


def _suspects(rows: Array, sums: Array, name: str, row_word: str) -> Indices:
    suspects = np.flatnonzero(~np.isfinite(sums))
    for row in suspects:
        infinite = np.isinf(rows[row])
        if infinite.any():
            raise ValueError(f"{name} has infinity at {row_word} {row}, index {np.argmax(infinite)}")
        if not np.isnan(rows[row]).any():
            raise ValueError(f"{name} has values near the largest float at {row_word} {row}; is that a fill value?")
    return suspects


def rows_with_nan(rows: Array, name: str, row_word: str = "step") -> Indices:
    """The rows that hold NaN, found in one quick pass. Infinity is an error."""
    return _suspects(rows, kernels.row_sums(rows), name, row_word)


def screened(rows: Array, name: str, row_word: str = "step") -> tuple[Array, Indices]:
    """Rows that were read without a scan, with NaN for NetCDF's fill, and `rows_with_nan` from the same pass."""
    # Fills of both signs could cancel in a row's sum, so short rows, which cost little, are always scanned.
    rows = fill_as_nan(rows) if rows.shape[1] < 10_000 else rows
    sums = kernels.row_sums(rows)
    if np.abs(sums).max(initial=0) < 1e36:
        return rows, np.zeros(0, np.int64)
    clean = fill_as_nan(rows)
    return clean, _suspects(clean, sums if clean is rows else kernels.row_sums(clean), name, row_word)


def read_rows(values: Any, size: int | None = None, like: Layout | None = None) -> tuple[Array, Form]:
    """Values in their own order, as float64 or float32.

    They are one step if there are `size` of them, or have just the dimensions `like`.
    """
    if not (has_labels(values) or is_stack(values)):
        values = np.atleast_1d(as_array(values, "observations", scan=False, single=True))
    rows, form = flatten(values, "observations", layout=like, size=size, scan=False, follow=False, single=True)
    return screened(rows, "observations")[0], form


def units_of(layout: Layout | None) -> Any:
    """The unit of all the entries, or an array with that of each."""
    units = [""] if layout is None else [layout.text(key, "units") for key in layout.dims]
    return units[0] if layout is None or len(set(units)) == 1 else np.repeat(units, layout.counts)


def conversions(source: Any, target: Any, name: str, against: str) -> tuple[Any, Any]:
    """The scale and the offset between units such as `units_of` gives, for all the entries or for each."""
    source, target = np.broadcast_arrays(source, target)
    scale, offset = np.ones(source.shape), np.zeros(source.shape)
    for old in np.unique(source).tolist():
        for new in np.unique(target[source == old]).tolist():
            if (found := converting(old, new)) is None:
                raise ValueError(
                    f"{name} and {against} are in {old} and in {new}, which cannot be converted to each other; "
                    "convert one yourself, or mend its units attribute"
                )
            chosen = (source == old) & (target == new)
            scale[chosen], offset[chosen] = found
    return scale, offset


def read_sigma(sigma: Any, form: Form, wanted: Layout, steps: int) -> tuple[Any, Layout | None]:
    """A labelled sigma in the order and the unit of the values, which `wanted` describes, and its own layout."""
    if is_labelled(sigma) and form.template is not None:
        rows, own = flatten_along(sigma, "sigma", form.lead if form.lead in sigma.dims else None)
    else:
        rows, own = flatten(sigma, "sigma", size=sum(wanted.counts))
    if own.layout is None:
        return sigma, None
    entries = entries_for(own.layout, wanted, "sigma", "the observations", spare=True)[0]
    rows = taken(rows, entries)
    if not own.single:
        rows = taken(rows, pair(times_of(own.layout), times_of(wanted), "sigma", "the steps", spare=True), 0)
    units = units_of(own.layout)
    if rows.shape[1] == sum(wanted.counts):
        units = taken(units, entries, absent="") if np.ndim(units) else units
        rows = rows * conversions(units, units_of(wanted), "sigma", "the observations")[0]
    elif not own.layout.sizes and rows.shape[1] == 1:
        rows = np.broadcast_to(rows, (len(rows), sum(wanted.counts)))
    return rows[0] if own.single or len(rows) == 1 == steps else rows, own.layout


def read_error_covariance(matrix: Any, wanted: Layout) -> tuple[Any, Layout | None]:
    """R in the order and the unit of the values, if it has labels, and the layout that it had."""
    if has_labels(matrix):
        own, unit, given = describe_axis(matrix, 0), str(matrix.attrs.get("units", "")), units_of(wanted)
        matrix = square(matrix, "error_covariance")
        if unit and not np.ndim(given) and given and not same_scale(unit, given):
            # Arithmetic in xarray may leave a variance with the unit of its root.
            matrix = matrix * conversions(unit, squared(given), "error_covariance", "the observations' squares")[0]
    else:
        own = next(iter(layouts_of(matrix)), None)
        if own is not None and np.any(
            conversions(units_of(own), units_of(wanted), "error_covariance", "the observations")[0] != 1
        ):
            raise ValueError("error_covariance was made in other units than the observations have; convert one")
    if own is None or not own.is_named:
        return matrix, None
    if (entries := entries_for(own, wanted, "error_covariance", "the observations", spare=True)[0]) is not None:
        if np.any(entries < 0):
            raise ValueError("error_covariance lacks some of the observations' labels; it needs a row for each")
        matrix = (matrix if isinstance(matrix, np.ndarray) else matrix @ np.eye(matrix.shape[0]))[
            np.ix_(entries, entries)
        ]
    return matrix, own
