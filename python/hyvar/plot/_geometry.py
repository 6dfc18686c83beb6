"""Where values lie, and the flat section of them that a map shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, Indices, as_array, finite_array
from hyvar.geometry import as_points

# The edges of a tetrahedron that a plane cuts, as triangles, by how many of its sorted corners lie below.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Section:
    """Values on a line or a plane. `axes` are the geometry's coordinates that remain."""

    points: Array
    cells: Indices | None
    values: Array
    axes: list[int]
    cut: tuple[int, float] | None = None


class Geometry:
    """Where a field's values lie: on a mesh, at bare points or on a grid.

    A map covers only the cells, so holes and buildings stay empty. Bare points are drawn as dots.

    Parameters
    ----------
    points : (n, 1..3) array
        The nodes' coordinates.
    cells : (m, 2..4) int array, optional
        The indices of the nodes of each line, triangle or tetrahedron. Without them the points are bare.
    labels : sequence of str
        The names of the coordinates, with their units. They label the axes.
    cell_data : bool
        If True, there is one value for each cell rather than for each point.

    See Also
    --------
    Geometry.grid : Describes a grid by its coordinates.
    draw_map : Draws a field on a geometry.

    Examples
    --------
    >>> from hyvar.plot import Geometry
    >>> Geometry([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], labels=("x (m)", "y (m)")).size
    3
    """

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike | None = None,
        *,
        labels: Sequence[str] = ("x", "y", "z"),
        cell_data: bool = False,
    ) -> None:
        self._points = as_points(points, split=False).horizontal
        count, dimension = self._points.shape
        if not count:
            raise ValueError("points is empty; a map needs at least one")
        if len(labels) < dimension:
            raise ValueError(f"labels names {len(labels)} coordinates, but points has {dimension}")
        self._cells = None if cells is None else np.asarray(cells)
        if self._cells is not None:
            shape = self._cells.shape
            if self._cells.dtype.kind not in "iu" or len(shape) != 2 or not 2 <= shape[1] <= dimension + 1:
                raise ValueError(
                    f"cells must be whole numbers of shape (m, 2..{dimension + 1}), not {shape}; "
                    "split other cells into triangles or tetrahedra"
                )
            if not shape[0] or self._cells.min() < 0 or self._cells.max() >= count:
                raise ValueError(f"cells must hold at least one cell, of nodes 0 to {count - 1}")
        elif cell_data:
            raise ValueError("cell_data needs cells")
        self._labels, self._cell_data = tuple(map(str, labels)), cell_data
        self._shape: tuple[int, ...] | None = None
        self._geographic = False

    @classmethod
    def grid(
        cls, x: ArrayLike, y: ArrayLike, *, labels: Sequence[str] | None = None, geographic: bool = False
    ) -> "Geometry":
        """A grid whose values run in (y, x) order, with NaN where there is nothing to draw.

        Parameters
        ----------
        x, y : 1D or 2D array
            The coordinates of the cells' centres. They are two 1D axes, or two 2D arrays of the field's shape.
        labels : pair of str, optional
            The names of x and y, with their units. By default they are "x" and "y", or longitude and latitude.
        geographic : bool
            If True, x is longitude and y is latitude, in degrees. The grid may then cross the date line.

        Returns
        -------
        Geometry
            `draw_map` takes its values either flat or in the grid's shape.
        """
        east, north = finite_array(x, "x"), finite_array(y, "y")
        if east.ndim == north.ndim == 1:
            east, north = np.meshgrid(east, north)
        if east.ndim != 2 or east.shape != north.shape:
            raise ValueError(f"x and y must both be 1D, or 2D of one shape, not {east.shape} and {north.shape}")
        if geographic:
            east = np.unwrap(np.unwrap(east, period=360, axis=1), period=360, axis=0)
        usual = ("longitude (°E)", "latitude (°N)") if geographic else ("x", "y")
        made = cls(np.column_stack([east.ravel(), north.ravel()]), labels=labels or usual)
        made._shape, made._geographic = east.shape, geographic
        return made

    @property
    def size(self) -> int:
        """The number of values in a field."""
        return len(self._cells if self._cell_data and self._cells is not None else self._points)

    def _values(self, values: ArrayLike) -> Array:
        array = as_array(values, "values")
        if array.shape not in ((self.size,), self._shape):
            raise ValueError(f"values has shape {array.shape}, but the geometry has {self.size} values")
        return np.where(np.isfinite(array), array, np.nan).ravel()

    def _sensors(self, sensors: ArrayLike) -> Array:
        """Sensors in the geometry's coordinates, and on its side of the date line."""
        given, known = as_points(sensors, split=False).horizontal, self._points
        places = np.tile(known[0], (len(given), 1))
        places[:, : given.shape[1]] = given[:, : known.shape[1]]
        if self._geographic:
            west = (known[:, 0].min() + known[:, 0].max()) / 2 - 180
            places[:, 0] = (places[:, 0] - west) % 360 + west
        return places

    def _spanned(self) -> list[int]:
        extent = np.ptp(self._points, axis=0)
        return np.flatnonzero(extent > 1e-9 * extent.max()).tolist() or [0]

    def _cut_through(self, values: Array, sensors: Array | None) -> tuple[int, float]:
        """A level plane through the middle sensor or the largest value; a one-cell slab is cut lengthways."""
        thin = [axis for axis in range(3) if len(np.unique(self._points[:, axis])) <= 2]
        axis = thin[-1] if thin else 2
        heights = self._points[:, axis]
        if sensors is not None and len(sensors):
            return axis, float(np.clip(np.sort(sensors[:, axis])[len(sensors) // 2], heights.min(), heights.max()))
        peak = np.argmax(np.nan_to_num(np.abs(values), nan=-1.0))
        return axis, float(heights[self._cells[peak] if self._cell_data and self._cells is not None else peak].mean())

    def _section(self, values: Array, cut: tuple[int, float] | None, sensors: Array | None) -> Section:
        axes, points, cells = self._spanned(), self._points, self._cells
        if len(axes) == 3 and cells is not None and cells.shape[1] < 4:
            # A surface or a curve in space is seen along its thinnest direction.
            axes.remove(int(np.argmin(np.ptp(points, axis=0))))
        if len(axes) < 3:
            return Section(points[:, axes], cells, values, axes)
        axis, level = cut or self._cut_through(values, sensors)
        if axis not in (0, 1, 2):
            raise ValueError(f"cut must be (axis, position) with an axis of 0, 1 or 2, not {cut!r}")
        axes.remove(axis)
        height = points[:, axis] - level
        # A floor that is level only to rounding must be cut whole, not in shreds.
        height[np.abs(height) < 1e-6 * np.ptp(height)] = 0
        if not height.min() <= 0 <= height.max():
            low, high = points[:, axis].min(), points[:, axis].max()
            raise ValueError(f"the cut at {level:g} misses {self._labels[axis]}, which runs from {low:g} to {high:g}")
        if cells is None:
            # About one layer of points, but enough of them to show a pattern.
            reach = np.sort(np.abs(height))[min(len(height), round(2 * len(height) ** (2 / 3))) - 1]
            near = np.flatnonzero(np.abs(height) <= reach)
            near = near[np.argsort(-np.abs(height[near]), kind="stable")]
            return Section(points[near][:, axes], None, values[near], axes, (axis, level))
        corners, sampled = _slice(points[:, axes], cells, height, values, self._cell_data)
        return Section(corners, np.arange(len(corners)).reshape(-1, 3), sampled, axes, (axis, level))


def _slice(flat: Array, cells: Indices, height: Array, values: Array, cell_data: bool) -> tuple[Array, Any]:
    """The corners of the triangles in which height = 0 cuts tetrahedra, and the values there."""
    below = height <= 0 if height.max() > 0 else height < 0
    number = below[cells].sum(axis=1)
    corners, sampled = [], []
    for size, triangles in _CUT_EDGES.items():
        crossed = np.flatnonzero(number == size)
        ordered = np.take_along_axis(cells[crossed], np.argsort(height[cells[crossed]], axis=1), axis=1)
        for edges in triangles:
            low, high = (ordered[:, ends].ravel() for ends in np.transpose(edges))
            share = height[low] / (height[low] - height[high])
            corners.append(flat[low] + share[:, None] * (flat[high] - flat[low]))
            sampled.append(values[crossed] if cell_data else values[low] + share * (values[high] - values[low]))
    return np.concatenate(corners), np.concatenate(sampled)
