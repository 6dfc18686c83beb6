"""Positions for an xarray object's entries, found by the same rules as in a NetCDF file."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from hyvar._checks import Indices, Mask, as_array
from hyvar._geometry import Points, as_points
from hyvar._labelled import is_labelled, order_of, without_fill
from hyvar.io._cf import axes_of
from hyvar.io._geometry import Geometry


class _Variable:
    """An xarray variable with the face of a netCDF4 one."""

    def __init__(self, name: Any, array: Any) -> None:
        self.name, self.dimensions, self.ndim, self.datatype = str(name), array.dims, array.ndim, array.dtype
        self._array, self._attributes = array, dict(array.attrs)
        if array.dtype.kind == "M" or (array.dtype == object and hasattr(array.values.flat[0], "calendar")):
            self._attributes["axis"] = "T"

    def ncattrs(self) -> list[str]:
        return list(self._attributes)

    def getncattr(self, name: str) -> Any:
        return self._attributes[name]

    def __getitem__(self, index: Any) -> Any:
        return self._array[index].values


class _Dimension:
    def __init__(self, size: int) -> None:
        self._size = size

    def __len__(self) -> int:
        return self._size

    def isunlimited(self) -> bool:
        return False


def layout_of(array: Any) -> tuple[Geometry, Indices, Mask]:
    """A DataArray's geometry, the node of each entry of its flat state, and the nodes that are NaN."""
    if not is_labelled(array) or hasattr(array, "data_vars") or not array.ndim:
        raise ValueError(f"expected an xarray DataArray with dimensions, not {type(array).__name__}")
    variables = {name: _Variable(name, coordinate) for name, coordinate in array.coords.items()}
    dimensions = {name: _Dimension(size) for name, size in array.sizes.items()}
    axes = axes_of(SimpleNamespace(variables=variables, dimensions=dimensions), _Variable(array.name, array))
    state = array.isel({name: 0 for name in array.dims if name not in axes.space})
    nodes = np.arange(axes.geometry.size).reshape([array.sizes[name] for name in axes.space])
    order = nodes.transpose([axes.space.index(name) for name in state.dims]).ravel()
    return axes.geometry, order, np.isnan(without_fill(as_array(state.transpose(*axes.space), "field"))).ravel()


def points_of(data: Any) -> Points:
    """The position of each entry of an xarray object's state, to pass as ``points=``.

    Latitudes and longitudes give chord distances in kilometres. Time and member dimensions are left out.

    Parameters
    ----------
    data : DataArray, or Dataset whose variables all have levels or all have none

    Examples
    --------
    >>> import xarray as xr
    >>> from hyvar.io import points_of
    >>> field = xr.DataArray(np.zeros((5, 2, 3)), {"lat": [0, 9], "lon": [0, 1, 2]}, ("time", "lat", "lon"))
    >>> len(points_of(field))
    6
    """
    parts = []
    for array in data.data_vars.values() if hasattr(data, "data_vars") else [data]:
        geometry, order, _ = layout_of(array)
        parts.append(as_points(geometry.points, split=False)[order])
    if len({(part.horizontal.shape[1], part.vertical is None) for part in parts}) != 1:
        raise ValueError("the variables do not share their kinds of coordinate; select those to analyse")
    levels = [part.vertical for part in parts if part.vertical is not None]
    horizontal = np.concatenate([part.horizontal for part in parts])
    return Points(horizontal, np.concatenate(levels) if levels else None, _order=order_of(data))
