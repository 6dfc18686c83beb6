"""Positions for an xarray object's entries, found by the same rules as in a NetCDF file."""

from typing import Any

import numpy as np

from hyvar._checks import Indices, Mask, as_array
from hyvar._conventions import Dataset, Variable, without_fill
from hyvar._labelled import is_labelled, is_lazy, order_of
from hyvar.geometry._axes import Axes, axes_of
from hyvar.geometry._points import Points, as_points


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
