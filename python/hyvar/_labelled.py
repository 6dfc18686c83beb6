"""Flatten labelled objects and masked arrays to rows of nodes, and give results their form back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hyvar._checks import Array, as_array
from hyvar._conventions import Dataset, is_named
from hyvar._encoding import PACKING, Encoding, without_fill
from hyvar._labels import (
    NUMBERS,
    RANGE,
    Labels,
    agree,
    as_labels,
    converting,
    has_labels,
    is_labelled,
    is_stack,
    labels_along,
)
from hyvar._layout import Layout, Order, describe, describe_axis, order_of, order_of_rows, variables_of
from hyvar._matching import check_labels, check_order, clash_of

# Pickles look for `Layout` here.
__all__ = ["Layout", "Order", "check_order", "is_labelled", "order_of", "order_of_rows"]

MEMBERS_OR_STEPS = ("member", "time")
"""The roles that an ensemble's rows may have, the preferred one first."""


def is_lazy(value: Any) -> bool:
    """Whether this is a series that is read by slicing, not an array."""
    return hasattr(value, "shape") and not hasattr(value, "__array__") and len(value.shape) == 2


def dimension_of(array: Any, roles: Sequence[str]) -> Any:
    """A DataArray's dimension for the first of these roles that any has, or None."""
    dataset = Dataset.of_xarray(array)
    return next(filter(None, (dataset.dimension(array.dims, role) for role in roles)), None)


def times_of(layout: Layout | None) -> Labels | None:
    """The labels of the rows. Whole numbers may only count them."""
    if layout is None or layout.times is None:
        return None
    return as_labels(layout.times, NUMBERS * (layout.times.dtype.kind in "iu"))


def check_beside(layout: Layout | None, name: str, value: Any) -> None:
    """Refuse a further value for each entry, such as a bound, whose labels or unit are not those of the state."""
    for own in order_of(value, units=True) if layout is not None else ():
        assert layout is not None
        check_order((own,), (layout,), f"{name} and the state")
        for key in () if layout.of_errors else layout.dims:
            units = own.text(key, "units"), layout.text(key, "units")
            if converting(*units) != (1, 0):
                raise ValueError(f"{name} and the state are in different units, {' and '.join(units)}; convert one")


def check_rows(layout: Layout | None, names: str, table: Any) -> None:
    """Refuse a table with a row for each entry, such as points, whose rows have other labels than the entries."""
    if layout is not None and (rows := order_of_rows(table)):
        check_order(rows, (layout,), names)


@dataclass(frozen=True, eq=False)
class Form:
    """What a user's array looked like, so that results can look the same. Only xarray gives a `template`."""

    single: bool = False
    masked: bool = False
    template: Any = None
    layout: Layout | None = None
    lead: Any = None

    def restore(self, rows: Array) -> Any:
        """`rows` (K, n) in the original's form."""
        if self.template is None or self.layout is None:
            array = rows[0] if self.single else rows
            return np.ma.masked_array(array, np.isnan(array)) if self.masked else array
        variables, parts, start = variables_of(self.template), {}, 0
        for key, dims in self.layout.dims.items():
            variable = variables[key] if len(variables) > 1 else next(iter(variables.values()))
            ordered = variable.transpose(*([] if self.single else [self.lead]), *dims)
            size = math.prod(self.layout.sizes[dim] for dim in dims)
            part = ordered.copy(data=rows[:, start : start + size].reshape(ordered.shape))
            # The original's packing would wrap or round values outside its own range.
            part.encoding = {}
            parts[variable.name], start = part.transpose(*variable.dims), start + size
        return self.template.assign(parts) if hasattr(self.template, "data_vars") else part.transpose(*variable.dims)

    def step(self, index: int) -> "Form":
        """The form of one step."""
        if self.single:
            return self
        template = None if self.template is None else self.template.isel({self.lead: index})
        return Form(True, self.masked, template, self.layout)

    def series(self, dim: str, count: int) -> "Form":
        """The form of `count` states like this single one, along a new first dimension."""
        if self.template is None:
            return Form(False, self.masked)
        # Such a coordinate dated the one state, and would be wrong for the rest.
        scalars = [name for name, own in self.template.coords.items() if not own.ndim]
        stale = [name for name in scalars if name == dim or is_named(name, "time")]
        template = self.template.drop_vars(stale).expand_dims({dim: count})
        return Form(False, False, template, self.layout, dim)

    def without_lead(self) -> "Form":
        """The form of a state that belongs to no one row, such as their mean."""
        if self.single or self.template is None:
            return self.step(0)
        return Form(True, False, self.template.isel({self.lead: 0}, drop=True), self.layout)

    def restore_each(self, stack: Array, dim: str) -> Any:
        """Several results, (count, K, n), in the original's form along a new leading dimension."""
        if self.template is not None:
            import xarray

            return xarray.concat([self.restore(rows) for rows in stack], dim)
        array = stack[:, 0] if self.single else stack
        return np.ma.masked_array(array, np.isnan(array)) if self.masked else array


def _plain_layout(value: Any, layout: Layout | None, size: int, name: str) -> Layout | None:
    """What is known of the columns of a pandas object. Where it is silent, and in an array, they are `layout`'s."""
    if layout is not None and sum(layout.counts) != size:
        layout = None
    rows = value if is_stack(value) else [value]
    if (own := describe_axis(rows[0], -1)) is None:
        return layout
    for other in filter(None, (describe_axis(row, -1) for row in rows[1:])):
        check_labels(own, other, f"the rows of {name}")
    if layout is not None and not layout.of_errors:
        check_labels(own, layout, f"{name} and {layout.owner}")
    steps = labels_along(value, 0) if rows[0].ndim == 2 else None
    times = None if steps is None or steps.doubt == RANGE else steps.values
    if not own.coords and layout is not None:
        own = layout
    return replace(own, times=times) if own is layout or own.is_named or times is not None else None


def _lead(value: Any, name: str, layout: Layout | None, size: int | None, rows: Sequence[str]) -> Any:
    """The dimension along which the rows of an xarray object run, or None if it is one state."""
    variables = variables_of(value)
    first = next(iter(variables.values()))
    if layout is not None and (not layout.loose or set(layout.sizes) <= set(value.sizes)):
        if not set(layout.sizes) <= set(value.sizes):
            raise ValueError(f"{name} has dimensions {dict(value.sizes)}, but {layout.owner} has {layout.sizes}")
        extra = [d for d in value.sizes if d not in layout.sizes and any(d in v.dims for v in variables.values())]
        if len(extra) > 1 and not layout.loose:
            raise ValueError(f"{name} has dimensions {extra} besides {list(layout.sizes)}; select along all but one")
        if not layout.loose or size is None:
            return extra[0] if extra else None
    lead = dimension_of(first, rows)
    if sum(v.size for v in variables.values()) == size and (lead is None or value.sizes[lead] > 1):
        return None
    return first.dims[0] if lead is None and first.ndim > 1 else lead


def _following(own: Layout, layout: Layout, name: str) -> Layout:
    """A value's own labels, in the order of `layout`, which also gives those that it lacks."""
    if max(len(own.dims), len(layout.dims)) > 1 and set(own.dims) != set(layout.dims):
        raise ValueError(f"{name} has variables {list(own.dims)}, but {layout.owner} has {list(layout.dims)}")
    if own.sizes != layout.sizes:
        raise ValueError(f"{name} has dimensions {own.sizes}, but {layout.owner} has {layout.sizes}")
    dims = layout.dims if len(own.dims) > 1 else dict(zip(own.dims, layout.dims.values(), strict=True))
    coords, places = layout.coords | own.coords, (layout.places or {}) | (own.places or {})
    result = replace(own, dims=dims, sizes=layout.sizes, coords=coords, places=places, clash=clash_of(own, layout))
    check_labels(result, layout, f"{name} and {layout.owner}")
    return result


def flatten(
    value: Any,
    name: str,
    *,
    layout: Layout | None = None,
    size: int | None = None,
    rows: Sequence[str] = ("time",),
    scan: bool = True,
    follow: bool = True,
    single: bool = False,
) -> tuple[Array, Form]:
    """(K, n) rows and their form. `scan` and `single` are as for `as_array`.

    An xarray object follows `layout` if there is one, and is refused if its labels differ. Otherwise it is a single
    state if it has `size` values, and else its rows run along the dimension that has a role in `rows`, or its first.
    Without `follow`, `layout` only tells which dimension that is.
    """
    if not is_labelled(value):
        array = as_array(value, name, scan=scan, single=single)
        if array.ndim not in (1, 2):
            raise ValueError(f"{name} must have shape (n,) or (rows, n), not {array.shape}; flatten each state")
        known = layout if follow else None
        if known or has_labels(value) or is_stack(value):
            known = _plain_layout(value, known, array.shape[-1], name)
        flat, form = np.atleast_2d(array), Form(array.ndim == 1, isinstance(value, np.ma.MaskedArray), None, known)
    elif not variables_of(value):
        raise ValueError(f"{name} has no variables")
    else:
        lead = _lead(value, name, layout, size, rows)
        flat, form = flatten_along(value, name, lead, layout if follow else None, single)
    compared = follow and layout is not form.layout and "member" not in rows
    if compared and not agree(times_of(form.layout), times_of(layout)):
        raise ValueError(f"{name} and the other data have other times, or another order of them; align them")
    return flat, form


def _numbers(variable: Any, name: str, single: bool) -> Array:
    """The values of an xarray variable. Unpacking has hidden any default fill from `as_array`."""
    if "dtype" in variable.encoding and any(key in variable.encoding for key in PACKING[:2]):
        return Encoding(variable.dtype, {}, variable.encoding).values(variable.values)[0]
    return without_fill(as_array(variable, name, scan=False, single=single))


def flatten_along(
    value: Any, name: str, lead: Any, layout: Layout | None = None, single: bool = False
) -> tuple[Array, Form]:
    """As `flatten`, for an xarray object whose rows are known to run along `lead`."""
    variables = variables_of(value)
    own = describe(value, lead)
    if own.times is not None and dimension_of(next(iter(variables.values())), ["member"]) == lead:
        own = replace(own, times=None)
    if layout is not None and not layout.loose:
        own = _following(own, layout, name)
    elif layout is not None and not layout.of_errors:
        check_labels(own, layout, f"{name} and {layout.owner}")
    parts = []
    for (key, dims), count in zip(own.dims.items(), own.counts, strict=True):
        variable, order = variables[key], [*([] if lead is None else [lead]), *dims]
        if set(order) != set(variable.dims):
            raise ValueError(
                f"{name} has {variable.name} on {list(variable.dims)}, but {order} were expected; "
                "select only the variables to analyse"
            )
        values = _numbers(variable.variable.transpose(*order), name, single)
        parts.append(values.reshape(1 if lead is None else value.sizes[lead], count))
    return parts[0] if len(parts) == 1 else np.hstack(parts), Form(lead is None, False, value, own, lead)
