"""Flatten xarray objects and masked arrays to rows of nodes, and give results their form back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from hyvar._checks import Array, as_array
from hyvar._conventions import Dataset, is_named, without_fill

MEMBERS_OR_STEPS = ("member", "time")
"""The roles that an ensemble's rows may have, the preferred one first."""
Order: TypeAlias = tuple[tuple[str, str], ...]
"""(variable, dimension) pairs, in the order in which they run through a flat state."""


def is_labelled(value: Any) -> bool:
    return type(value).__module__.startswith("xarray.") and hasattr(value, "coords")


def _variables(value: Any) -> dict[str, Any]:
    return dict(value.data_vars) if hasattr(value, "data_vars") else {"": value}


def is_lazy(value: Any) -> bool:
    """Whether this is a series that is read by slicing, not an array."""
    return hasattr(value, "shape") and not hasattr(value, "__array__") and len(value.shape) == 2


def dimension_of(array: Any, roles: Sequence[str]) -> Any:
    """A DataArray's dimension for the first of these roles that any has, or None."""
    dataset = Dataset.of_xarray(array)
    return next(filter(None, (dataset.dimension(array.dims, role) for role in roles)), None)


def order_of(value: Any) -> Order:
    """Empty for anything that has no labels."""
    variables = _variables(value) if is_labelled(value) else {}
    return _order({key: variable.dims for key, variable in variables.items()})


def _order(dims: dict[str, Any]) -> Order:
    return tuple((key if len(dims) > 1 else "", dim) for key, own in dims.items() for dim in own)


def _clash(first: Order, second: Order) -> str:
    """The two orders in words, if they differ in what they share."""
    shared = [
        [".".join(map(str, filter(None, pair))) for pair in own if pair in other]
        for own, other in ((first, second), (second, first))
    ]
    return "" if shared[0] == shared[1] else f"({', '.join(shared[0])}) and ({', '.join(shared[1])})"


def check_order(first: Order, second: Order, names: str) -> None:
    """Refuse to pair flat states, entry by entry, that came from different orders of their dimensions."""
    if clash := _clash(first, second):
        raise ValueError(f"{names} run in different orders, {clash}; transpose one to match the other")


@dataclass(frozen=True, eq=False)
class Layout:
    """The order of a state's entries: each variable's dimensions, and the numeric coordinates along them.

    `times` and `clash` are those of the last value laid out so: the coordinate along its rows, and how its
    own order differed, if it did.
    """

    dims: dict[str, list[str]]
    sizes: dict[str, int]
    coords: dict[str, Array]
    times: Any = None
    clash: str = ""

    @property
    def order(self) -> Order:
        return _order(self.dims)

    def stored(self) -> dict[str, Any]:
        return {"dims": self.dims, "sizes": self.sizes, "coords": self.coords}

    def check_grid(self, grid: tuple[int, ...]) -> None:
        """Refuse a grid with this layout's axes in another order."""
        ours, theirs = ([size for size in sizes if size > 1] for sizes in (self.sizes.values(), grid))
        if len(self.dims) == 1 and ours != theirs and sorted(ours) == sorted(theirs):
            raise ValueError(f"the covariance is on a grid of shape {grid}, but the field has dimensions {self.sizes}")

    def check(self, value: Any, name: str) -> None:
        variables = _variables(value)
        if max(len(variables), len(self.dims)) > 1 and set(variables) != set(self.dims):
            raise ValueError(f"{name} has variables {list(variables)}, but {list(self.dims)} were expected")
        for dim, size in self.sizes.items():
            if value.sizes.get(dim) != size:
                raise ValueError(f"{name} has dimensions {dict(value.sizes)}, but {self.sizes} were expected")
            if dim in self.coords and dim in value.coords:
                expected = self.coords[dim]
                if not np.allclose(value[dim].values, expected, rtol=1e-6, atol=1e-6 * np.ptp(expected)):
                    raise ValueError(
                        f"{name} has other {dim} coordinates, or another order of them, than the data it is "
                        "combined with; align them first, with reindex_like or interp_like"
                    )


@dataclass(frozen=True, eq=False)
class Form:
    """What a user's array looked like, so that results can look the same."""

    single: bool = False
    masked: bool = False
    template: Any = None
    layout: Layout | None = None
    lead: Any = None

    def restore(self, rows: Array) -> Any:
        """`rows` (K, n) in the original's form."""
        if self.layout is None:
            array = rows[0] if self.single else rows
            return np.ma.masked_array(array, np.isnan(array)) if self.masked else array
        variables, parts, start = _variables(self.template), {}, 0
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
        if self.layout is None:
            return Form(False, self.masked)
        # Such a coordinate dated the one state, and would be wrong for the rest.
        scalars = [name for name, own in self.template.coords.items() if not own.ndim]
        stale = [name for name in scalars if name == dim or is_named(name, "time")]
        template = self.template.drop_vars(stale).expand_dims({dim: count})
        return Form(False, False, template, self.layout, dim)

    def without_lead(self) -> "Form":
        """The form of a state that belongs to no one row, such as their mean."""
        if self.single or self.layout is None:
            return self.step(0)
        return Form(True, False, self.template.isel({self.lead: 0}, drop=True), self.layout)

    def stack(self, items: list[Any], dim: str) -> Any:
        """Restored results along a new leading dimension."""
        if self.layout is not None:
            import xarray

            return xarray.concat(items, dim)
        return np.ma.stack(items) if self.masked else np.stack(items)


def flatten(
    value: Any, name: str, *, layout: Layout | None = None, size: int | None = None, rows: Sequence[str] = ("time",)
) -> tuple[Array, Form]:
    """(K, n) rows and their form.

    A labelled array follows `layout` if there is one. Otherwise it is a single state if it has `size`
    values, and else its rows run along the dimension that has a role in `rows`, or its first.
    """
    if not is_labelled(value):
        array = as_array(value, name)
        if array.ndim not in (1, 2):
            raise ValueError(f"{name} must have shape (n,) or (rows, n), not {array.shape}; flatten each state")
        return np.atleast_2d(array), Form(array.ndim == 1, isinstance(value, np.ma.MaskedArray))

    variables = _variables(value)
    if not variables:
        raise ValueError(f"{name} has no variables")
    first = next(iter(variables.values()))
    if layout is not None:
        layout.check(value, name)
        extra = [d for d in value.sizes if d not in layout.sizes and any(d in v.dims for v in variables.values())]
        if len(extra) > 1:
            raise ValueError(f"{name} has dimensions {extra} besides {list(layout.sizes)}; select along all but one")
        lead = extra[0] if extra else None
    else:
        lead = dimension_of(first, rows)
        if sum(v.size for v in variables.values()) == size and (lead is None or value.sizes[lead] > 1):
            lead = None
        elif lead is None and first.ndim > 1:
            lead = first.dims[0]
        dims = {key: [d for d in v.dims if d != lead] for key, v in variables.items()}
        sizes = {d: value.sizes[d] for own in dims.values() for d in own}
        numeric = [d for d in sizes if d in value.coords and value[d].dtype.kind in "fiu"]
        layout = Layout(dims, sizes, {d: np.array(value[d].values, dtype=float) for d in numeric})
    parts = []
    for key, own in layout.dims.items():
        variable = variables[key] if len(variables) > 1 else first
        order = [*([] if lead is None else [lead]), *own]
        if set(order) != set(variable.dims):
            raise ValueError(
                f"{name} has {variable.name} on {list(variable.dims)}, but {order} were expected; "
                "select only the variables to analyse"
            )
        values = without_fill(as_array(variable.transpose(*order).values, name))
        parts.append(values.reshape(1 if lead is None else value.sizes[lead], math.prod(layout.sizes[d] for d in own)))
    times = value[lead].values if lead in value.coords else None
    layout = replace(layout, times=times, clash=_clash(order_of(value), layout.order))
    return parts[0] if len(parts) == 1 else np.hstack(parts), Form(lead is None, False, value, layout, lead)
