"""Structured grids: straight or curved in the horizontal, with or without levels."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from hyvar._checks import Array, Indices, Mask
from hyvar.geometry._nodes import Nodes, Weights, leading_columns, weight_matrix
from hyvar.geometry._points import Points, as_points, sphere_points

# Of a cell: enough for a sensor on an edge whose coordinate was stored in single precision.
_ON_EDGE = 1e-4


def _along(axis: Array, values: Array) -> Any:
    """Linear interpolation along one axis in any order; a value beyond its ends has an empty row."""
    order = np.argsort(axis)
    ticks = axis[order]
    if len(axis) == 1:
        on = np.isclose(values, ticks[0], rtol=1e-6, atol=0)
        return weight_matrix(np.zeros((len(values), 1), np.int64), on[:, None] * 1.0, 1)
    low = np.clip(np.searchsorted(ticks, values) - 1, 0, len(axis) - 2)
    share = (values - ticks[low]) / (ticks[low + 1] - ticks[low])
    inside = np.abs(share - 0.5) <= 0.5 + _ON_EDGE
    share = np.clip(share, 0, 1)
    weights = np.column_stack([1 - share, share]) * inside[:, None]
    return weight_matrix(order[np.column_stack([low, low + 1])], weights, len(axis))


def _round_the_globe(longitude: Array, values: Array) -> tuple[Any, bool]:
    """As `_along`, modulo 360 degrees, and whether the axis closes on itself."""
    ticks, first = np.unique(longitude % 360, return_index=True)
    gaps = np.diff(ticks, append=ticks[0] + 360)
    widest = int(np.argmax(gaps))
    periodic = len(ticks) > 2 and gaps[widest] < 1.5 * np.sort(gaps)[-2]
    # Cut the circle at its widest gap, which is the outside of a regional grid.
    ticks, first = np.roll(ticks, -widest - 1), np.roll(first, -widest - 1)
    east = (ticks - ticks[0]) % 360
    if periodic:
        east, first = np.append(east, 360), np.append(first, first[0])
    margin = 0 if periodic else gaps[widest] / 2
    matrix = _along(east, (values - ticks[0] + margin) % 360 - margin)
    return matrix @ weight_matrix(first[:, None], np.ones((len(first), 1)), len(longitude)), bool(periodic)


def _row_product(slow: Any, fast: Any) -> Any:
    """Row by row, the Kronecker product of two sparse matrices."""
    slow = slow.tocoo()
    pairs = fast.tocsr()[slow.row].tocoo()
    columns = slow.col[pairs.row].astype(np.int64) * fast.shape[1] + pairs.col
    shape = (slow.shape[0], slow.shape[1] * fast.shape[1])
    return sparse.csr_matrix((slow.data[pairs.row] * pairs.data, (slow.row[pairs.row], columns)), shape)


def _empty_rows(matrix: Any, reason: str) -> dict[int, str]:
    return dict.fromkeys(np.flatnonzero(matrix.getnnz(axis=1) == 0).tolist(), reason)


def _check_axis(axis: Array) -> None:
    if axis.ndim != 1 or not np.isfinite(axis).all() or len(np.unique(axis)) != len(axis) or not len(axis):
        raise ValueError(f"a grid's axis must be a row of distinct, finite numbers, not {axis!r:.80}")


class Rectilinear(Nodes):
    """The product of 1D axes, slowest first. `columns` says which coordinate of a position each one is."""

    def __init__(self, axes: Sequence[Array], columns: Sequence[int], geographic: bool = False) -> None:
        for axis in axes:
            _check_axis(axis)
        self.axes, self.columns, self.geographic = axes, columns, geographic
        self.shape = tuple(map(len, axes))
        mesh = np.meshgrid(*axes, indexing="ij")
        self.positions = np.column_stack([mesh[i].ravel() for i in np.argsort(columns)])

    def _on_sphere(self, north: Array, east: Array) -> Any:
        latitude, longitude = self.axes
        round_it, periodic = _round_the_globe(longitude, east)
        if not periodic or len(latitude) < 2:
            return _row_product(_along(latitude, north), round_it)
        # Between a global grid's last row and the pole, the other neighbour lies across the pole.
        ticks, across, north = np.sort(latitude), np.zeros(len(north)), north.copy()
        for sign, last, before in ((1, ticks[-1], ticks[-2]), (-1, ticks[0], ticks[1])):
            gap = 90 - sign * last
            if 0 < gap <= 1.01 * abs(last - before):
                cap = sign * north > sign * last
                across[cap], north[cap] = sign * (north[cap] - last) / (2 * gap), last
        opposite = _round_the_globe(longitude, east + 180)[0]
        blend = sparse.diags(1 - across) @ round_it + sparse.diags(across) @ opposite
        return _row_product(_along(latitude, north), blend)

    def weights(self, positions: Array) -> Weights:
        positions = leading_columns(positions, len(self.axes))
        if self.geographic:
            matrix = self._on_sphere(*positions.T)
        else:
            matrix = sparse.csr_matrix(np.ones((len(positions), 1)))
            for axis, column in zip(self.axes, self.columns, strict=True):
                matrix = _row_product(matrix, _along(axis, positions[:, column]))
        return matrix, _empty_rows(matrix, "outside the grid")


class Curvilinear(Nodes):
    """A grid with 2D coordinates: bilinear within the quadrilateral round a position."""

    _NEAREST, _NEWTON_STEPS = 6, 8

    def __init__(self, first: Array, second: Array, geographic: bool) -> None:
        self.geographic, self.shape = geographic, first.shape
        positions = np.column_stack([first.ravel(), second.ravel()])
        self.placed = np.isfinite(first.ravel()) & np.isfinite(second.ravel())
        self.positions = np.where(self.placed[:, None], positions, positions[self.placed][0])

    def _cartesian(self, positions: Array) -> Array:
        return sphere_points(*positions.T, radius=1).horizontal if self.geographic else positions

    @cached_property
    def _search(self) -> tuple[Any, Array, list[bool]]:
        xyz = self._cartesian(self.positions)
        return cKDTree(xyz[self.placed]), xyz, self.spacing()[1]

    def _quadrilaterals(self, node: Indices, down: int, left: int) -> tuple[Indices, Mask]:
        """The corners of one of the four cells that meet at each node, and whether it exists."""
        assert self.shape is not None
        row, column = np.divmod(node, self.shape[1])
        indices = [row[:, None] - down + [0, 0, 1, 1], column[:, None] - left + [0, 1, 0, 1]]
        exists = np.ones(len(node), bool)
        for index, size, closed in zip(indices, self.shape, self._search[2], strict=True):
            exists &= closed | ((index >= 0) & (index < size)).all(axis=1)
        corners = np.ravel_multi_index(indices, self.shape, mode="wrap")
        return corners, exists & self.placed[corners].all(axis=1)

    def _bilinear(self, corners: Array, target: Array) -> tuple[Array, Mask]:
        """Invert the bilinear map by Gauss-Newton, on a sphere in the plane that touches it at the target."""
        with np.errstate(all="ignore"):
            facing = np.ones(len(target), bool)
            if self.geographic:
                height = np.einsum("pcx,px->pc", corners, target)
                corners, facing = corners / height[..., None], (height > 0).all(axis=1)
            a, b, c, d = np.moveaxis(corners - target[:, None], 1, 0)
            s, t = np.full((2, len(target), 1), 0.5)
            for _ in range(self._NEWTON_STEPS):
                u, v = (b - a) * (1 - t) + (d - c) * t, (c - a) * (1 - s) + (d - b) * s
                miss = a + s * (b - a) + t * v
                pairs = (u, u), (u, v), (v, v), (u, miss), (v, miss)
                uu, uv, vv, um, vm = ((x * y).sum(axis=1, keepdims=True) for x, y in pairs)
                s, t = (s - (vv * um - uv * vm) / (uu * vv - uv**2), t - (uu * vm - uv * um) / (uu * vv - uv**2))
            inside = (np.maximum(abs(s - 0.5), abs(t - 0.5)) <= 0.5 + _ON_EDGE) & (um**2 + vm**2 <= 1e-8 * uu * vv)
        s, t = np.clip(s, 0, 1).round(12), np.clip(t, 0, 1).round(12)
        return np.hstack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t]), inside[:, 0] & facing

    def weights(self, positions: Array) -> Weights:
        tree, xyz, _ = self._search
        target = self._cartesian(leading_columns(positions, 2))
        places = list(range(1, min(self._NEAREST, tree.n) + 1))
        nearest = np.flatnonzero(self.placed)[tree.query(target, k=places)[1]]
        nodes, weights = np.zeros((len(target), 4), np.int64), np.zeros((len(target), 4))
        left = np.arange(len(target))
        for place, down, back in np.ndindex(len(places), 2, 2):
            corners, exists = self._quadrilaterals(nearest[left, place], down, back)
            shares, inside = self._bilinear(xyz[corners], target[left])
            hit = exists & inside
            nodes[left[hit]], weights[left[hit]] = corners[hit], shares[hit]
            left = left[~hit]
        return weight_matrix(nodes, weights, self.size), dict.fromkeys(left.tolist(), "outside the grid")


class Layered(Nodes):
    """A horizontal layout repeated on levels, which are the slowest axis and the last coordinate."""

    def __init__(self, surface: Nodes, levels: Array, pressure: bool = False) -> None:
        _check_axis(levels)
        self.downward_pressure = pressure
        self.surface, self.levels, self.geographic = surface, levels, surface.geographic
        self.placed = None if surface.placed is None else np.tile(surface.placed, len(levels))
        self.shape = None if surface.shape is None else (len(levels), *surface.shape)
        self.positions = np.c_[np.tile(surface.positions, (len(levels), 1)), np.repeat(levels, surface.size)]

    @property
    def points(self) -> Points:
        horizontal = as_points(self.surface.points, split=False).horizontal
        return Points(np.tile(horizontal, (len(self.levels), 1)), self.positions[:, -1])

    def weights(self, positions: Array) -> Weights:
        positions = leading_columns(positions, self.positions.shape[1])
        flat, reasons = self.surface.weights(positions[:, :-1])
        upright = _along(self.levels, positions[:, -1])
        beyond = f"outside the levels, which run from {self.levels.min():g} to {self.levels.max():g}"
        return _row_product(upright, flat), _empty_rows(upright, beyond) | reasons
