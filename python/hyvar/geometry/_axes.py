"""Which of a variable's dimensions are time, members and space, and where its nodes lie."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices, Mask, as_array, finite_array
from hyvar._conventions import ROLES, Dataset, Variable, without_fill
from hyvar._labelled import is_labelled, is_lazy, order_of
from hyvar.geometry._grids import Curvilinear, Layered, Rectilinear
from hyvar.geometry._nodes import Nodes, Scattered
from hyvar.geometry._points import Points, as_points

_ROTATED = "rotated_latitude_longitude"
_PRESSURES = ("pa", "hpa", "mb", "mbar", "millibars")


@dataclass(frozen=True, eq=False)
class Axes:
    """The roles of one variable's dimensions. `space` is slowest first; any other has length one.

    Where coordinates do not give the positions, `located` is false and the nodes stand at their indices.
    """

    time: str | None
    member: str | None
    space: tuple[str, ...]
    nodes: Nodes
    located: bool

    def order(self, dims: Sequence[str], sizes: Mapping[str, int]) -> Indices:
        """The node of each entry of a field that is flattened with its dimensions in the order of `dims`."""
        numbers = np.arange(self.nodes.size).reshape([sizes[dim] for dim in self.space])
        return numbers.transpose([self.space.index(dim) for dim in dims if dim in self.space]).ravel()


def _unrotate(mapping: Mapping[str, Any], north: Array, east: Array) -> tuple[Array, Array]:
    """True latitude and longitude on a grid whose pole has been moved."""
    pole = np.radians(float(mapping["grid_north_pole_latitude"]))
    shift = float(mapping["grid_north_pole_longitude"])
    north, east = np.radians(north), np.radians(east - float(str(mapping.get("north_pole_grid_longitude", 0))))
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, z = np.sin(pole) * x - np.cos(pole) * z, np.cos(pole) * x + np.sin(pole) * z
    return np.degrees(np.arcsin(np.clip(z, -1, 1))), (np.degrees(np.arctan2(y, x)) + shift) % 360 - 180


def _surface(dataset: Dataset, variable: Variable, free: list[str], time: str | None) -> tuple[list[str], Any]:
    """The horizontal dimensions and their nodes, where coordinate variables give them."""

    def spatial(candidate: Variable) -> bool:
        return 1 <= len(set(candidate.dims) - {time}) <= 2 and set(candidate.dims) <= {*free, time}

    def at_first_step(found: Variable) -> tuple[list[str], Array]:
        index = tuple(0 if d == time else slice(None) for d in found.dims)
        return [d for d in found.dims if d != time], found.numbers(index)

    for roles in (("latitude", "longitude"), ("x", "y")):
        found = [own for role in roles if (own := dataset.coordinate(variable, role, spatial))]
        geographic = roles[0] == "latitude"
        if len(found) < 2:
            continue
        (rows, first), (columns, second) = map(at_first_step, found)
        if geographic:
            first = np.where(np.abs(first) > 90.001, np.nan, first)
        if np.isnan(first).all() or np.isnan(second).all():
            continue
        if len(rows) == 2 and set(rows) == set(columns):
            return rows, Curvilinear(first, second if rows == columns else second.T, geographic)
        if rows == columns:
            height = dataset.coordinate(variable, "z", spatial)
            heights = [] if geographic or height is None or height.dims != (*rows,) else [height.numbers()]
            positions = finite_array(np.column_stack([first, second, *heights]), "the table of coordinates")
            return rows, Scattered(positions, geographic)
        if len(rows) == len(columns) == 1:
            if geographic:
                return rows + columns, Rectilinear([first, second], (0, 1), geographic=True)
            if dataset.text(mapping := variable.text("grid_mapping"), "grid_mapping_name") == _ROTATED:
                degrees = _unrotate(dataset.variables[mapping].attrs, *np.meshgrid(second, first, indexing="ij"))
                return columns + rows, Curvilinear(*degrees, True)
            return columns + rows, Rectilinear([second, first], (1, 0))
    return [], None


def axes_of(dataset: Dataset, variable: Variable) -> Axes:
    """Work out a variable's layout."""
    free = list(variable.dims)
    time = dataset.dimension(free, "time")
    if time is None:
        dated = dataset.coordinate(variable, "time", lambda own: len(own.dims) == 1 and own.dims[0] in free)
        time = None if dated is None else dated.dims[0]
    member = dataset.dimension([d for d in free if d != time], "member")
    if time is None and free[0] != member and free[0] in dataset.unlimited:
        # The record dimension is usually time, unless something says that it is space.
        spatial = any(dataset.dimension(free[:1], role) for role in ROLES)
        if not spatial and dataset.coordinate(variable, "latitude", lambda own: free[0] in own.dims) is None:
            time = free[0]
    free = [d for d in free if d not in (time, member)]
    flat, nodes = _surface(dataset, variable, free, time)
    rest = [d for d in free if d not in flat and dataset.sizes[d] > 1]
    if len(rest) > (1 if flat else 3):
        raise ValueError(
            f"cannot tell what the dimensions {', '.join(rest)} of {variable.name} are; "
            'give the time coordinate axis="T" and the member coordinate standard_name="realization"'
        )
    if not flat:
        named = {dataset.dimension(rest, role): place for place, role in enumerate("zyx")}
        rest = sorted(rest, key=named.__getitem__) if set(rest) <= set(named) else rest
        ticks = [dataset.ticks(d) for d in rest] or [np.zeros(1)]
        nodes = Rectilinear(ticks, range(len(ticks))[::-1])
    elif rest:
        nodes = Layered(nodes, dataset.ticks(rest[0]), dataset.text(rest[0], "units").lower() in _PRESSURES)
    return Axes(time, member, (*rest, *flat), nodes, bool(flat) or all(map(dataset.has_ticks, rest)))


def nodes_of(array: Any) -> tuple[Axes, Indices, Mask]:
    """A DataArray's axes, the node of each entry of its flat state, and the nodes that are NaN."""
    if not is_labelled(array) or hasattr(array, "data_vars") or not array.ndim:
        raise ValueError(f"expected an xarray DataArray with dimensions, not {type(array).__name__}")
    axes = axes_of(Dataset.of_xarray(array), Variable(str(array.name), array.dims, array.attrs, "f", array))
    state = array.isel({dim: 0 for dim in array.dims if dim not in axes.space}).transpose(*axes.space)
    return axes, axes.order(array.dims, array.sizes), np.isnan(without_fill(as_array(state, "field"))).ravel()


def points_of(data: Any) -> Points:
    """The position of each entry of an xarray object's state, to pass as ``points=``.

    Latitudes and longitudes give chord distances in kilometres. Time and member dimensions are left out.

    Parameters
    ----------
    data : DataArray, or Dataset whose variables all have levels or all have none
        Its coordinates give the positions. Along a dimension that has none, the nodes stand at their indices.

    Returns
    -------
    Points
        There is one for each entry of the flattened state, with a dataset's variables one after another.

    Examples
    --------
    >>> import xarray as xr
    >>> from hyvar.io import points_of
    >>> field = xr.DataArray(np.zeros((5, 2, 3)), {"lat": [0, 9], "lon": [0, 1, 2]}, ("time", "lat", "lon"))
    >>> len(points_of(field))
    6
    """
    return _points(data, at_indices=True)


def own_points(*candidates: Any) -> Any:
    """The positions that the first xarray object or `Series` among these gives itself, or None."""
    for data in candidates:
        if is_labelled(data):
            return _points(data, at_indices=False)
        if is_lazy(data) and hasattr(data, "points"):
            return data.points
    return None


def _points(data: Any, at_indices: bool) -> Points:
    parts = []
    for array in data.data_vars.values() if hasattr(data, "data_vars") else [data]:
        axes, order, _ = nodes_of(array)
        if not (axes.located or at_indices):
            raise ValueError(f"the field has no coordinates along {', '.join(axes.space)}; add them, or pass points=")
        parts.append(as_points(axes.nodes.points, split=False)[order])
    if len({(part.horizontal.shape[1], part.vertical is None) for part in parts}) != 1:
        raise ValueError("the variables do not share their kinds of coordinate; select those to analyse")
    levels = [part.vertical for part in parts if part.vertical is not None]
    horizontal = np.concatenate([part.horizontal for part in parts])
    return Points(horizontal, np.concatenate(levels) if levels else None, _order=order_of(data))
