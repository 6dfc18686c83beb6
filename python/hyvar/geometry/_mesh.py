"""Unstructured meshes: interpolation within the real cell, which VTK finds."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from hyvar._checks import Array, Indices, Mask, require
from hyvar.geometry._nodes import Nodes, Scattered, Weights, along_axes, varying_axes, weight_matrix

_SIMPLEX_CORNERS = {3: 2, 5: 3, 10: 4}  # VTK's line, triangle and tetrahedron
_FLAT_CORNERS = {5: 3, 22: 3, 34: 3, 69: 3, 8: 4, 9: 4, 23: 4, 28: 4, 70: 4}
_PIXEL, _POLYGON, _POLYHEDRON, _CONVEX_POINT_SET = 8, 7, 42, 41
_LAST_VERTEX_TYPE = 2
# Of the mesh's diagonal: enough for a sensor on a wall whose corners were stored in single precision.
_ON_BOUNDARY = 1e-6
_VTK_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class Cells:
    """Points and cells as VTK lays them out; cell i has connectivity[offsets[i]:offsets[i + 1]]."""

    xyz: Array
    connectivity: Indices
    offsets: Indices
    types: Any

    def select(self, keep: Mask) -> "tuple[Cells, Indices]":
        """Some of the cells, and the indices of the points that they use."""
        sizes = np.diff(self.offsets)
        used, connectivity = np.unique(self.connectivity[np.repeat(keep, sizes)], return_inverse=True)
        return Cells(self.xyz[used], connectivity, np.r_[0, np.cumsum(sizes[keep])], self.types[keep]), used

    def same_as(self, other: "Cells") -> bool:
        return all(np.array_equal(a, b) for a, b in zip(vars(self).values(), vars(other).values(), strict=True))

    @staticmethod
    def join(parts: "Sequence[Cells]") -> "Cells":
        if len(parts) == 1:
            return parts[0]
        none = np.zeros(0, np.int64)
        first_point = np.cumsum([0, *(len(part.xyz) for part in parts)])
        return Cells(
            np.concatenate([np.zeros((0, 3)), *(part.xyz for part in parts)]),
            np.concatenate([none, *(part.connectivity + first_point[i] for i, part in enumerate(parts))]),
            np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])),
            np.concatenate([none, *(part.types for part in parts)]),
        )


class Mesh(Nodes):
    """Values at a mesh's points, or one for each of its cells."""

    def __init__(
        self, cells: Cells, on_cells: bool = False, axes: Indices | None = None, box: Array | None = None
    ) -> None:
        """For a piece of a mesh, `axes` and the (2, 3) `box` are the whole's, so that it interpolates as that does."""
        self.cells, self.on_cells = cells, on_cells
        self._box = cells.xyz if box is None else box
        self.axes_kept = varying_axes(cells.xyz) if axes is None else axes
        self.positions = cells.xyz[:, self.axes_kept]
        if on_cells:
            shape = (len(cells.types), len(cells.xyz))
            corners = sparse.csr_matrix((np.ones(len(cells.connectivity)), cells.connectivity, cells.offsets), shape)
            self.positions = corners @ self.positions / np.maximum(np.diff(cells.offsets), 1)[:, None]

    @cached_property
    def _frame(self) -> tuple[Array, float]:
        xyz = self._box[:, self.axes_kept]
        return xyz.min(axis=0), float(np.linalg.norm(np.ptp(xyz, axis=0))) or 1.0

    def _unit(self, positions: Array) -> Array:
        """VTK's tolerances are absolute, so it sees every mesh at unit size."""
        origin, diagonal = self._frame
        return np.pad((positions - origin) / diagonal, ((0, 0), (0, 3 - len(self.axes_kept))))

    @cached_property
    def _vtk(self) -> tuple[Any, Any, Array]:
        model = require("vtkmodules.vtkCommonDataModel", "io")
        support = require("vtkmodules.util.numpy_support", "io")
        cells, xyz = self.cells, self._unit(self.cells.xyz[:, self.axes_kept])
        array = model.vtkCellArray()
        arrays = cells.offsets, cells.connectivity
        array.SetData(*(support.numpy_to_vtkIdTypeArray(own.astype(np.int64), 1) for own in arrays))
        # Faces are not read, so a polyhedron stands as the hull of its points.
        types = np.where(cells.types == _POLYHEDRON, _CONVEX_POINT_SET, cells.types).astype(np.uint8)
        grid = _with_points(model.vtkUnstructuredGrid(), xyz)
        grid.SetCells(support.numpy_to_vtk(types, 1), array)
        number = support.numpy_to_vtk(np.arange(1, len(types) + 1), 1)
        number.SetName("number")
        grid.GetCellData().AddArray(number)
        locator = model.vtkStaticCellLocator()
        locator.SetDataSet(grid)
        locator.BuildLocator()
        return grid, locator, xyz

    def _containing(self, target: Array) -> Indices:
        """The cell round each target, or -1."""
        model = require("vtkmodules.vtkCommonDataModel", "io")
        probe = require("vtkmodules.vtkFiltersCore", "io").vtkProbeFilter()
        probe.SetSourceData(self._vtk[0])
        probe.SetInputData(_with_points(model.vtkPolyData(), target))
        probe.SetComputeTolerance(False)
        probe.SetTolerance(1e-12)
        probe.Update()
        number = probe.GetOutput().GetPointData().GetArray("number")
        return require("vtkmodules.util.numpy_support", "io").vtk_to_numpy(number).astype(np.int64) - 1

    def _closest(self, target: Array) -> tuple[Array, int, float]:
        reference = require("vtkmodules.vtkCommonCore", "io").reference
        point, cell, squared = [0.0] * 3, reference(0), reference(0.0)
        self._vtk[1].FindClosestPoint(target.tolist(), point, cell, reference(0), squared)
        return np.array(point), int(cell), float(squared) ** 0.5

    def _in_cells(self, target: Array, found: Indices) -> Any:
        """The cells' own shape functions: barycentric for simplices, all at once, and VTK's for the rest."""
        grid, _, xyz = self._vtk
        cells = self.cells
        sizes = np.where(found < 0, 0, np.diff(cells.offsets)[found])
        nodes = np.zeros((len(target), sizes.max(initial=1)), np.int64)
        weights = np.zeros(nodes.shape)
        left = found >= 0
        for kind, corners in _SIMPLEX_CORNERS.items():
            rows = np.flatnonzero(left & (cells.types[found] == kind))
            if len(rows):
                ids = cells.connectivity[cells.offsets[found[rows], None] + np.arange(corners)]
                edges = (xyz[ids[:, 1:]] - xyz[ids[:, :1]]).transpose(0, 2, 1)
                width = len(self.axes_kept)
                local = _solve(edges[:, :width], (target[rows] - xyz[ids[:, 0]])[:, :width])
                nodes[rows, :corners] = ids
                weights[rows, :corners] = np.column_stack([1 - local.sum(axis=1), local])
                left[rows] = False
        reference = require("vtkmodules.vtkCommonCore", "io").reference
        for row in np.flatnonzero(left):
            start, count = cells.offsets[found[row]], sizes[row]
            nodes[row, :count] = ids = cells.connectivity[start : start + count]
            if cells.types[found[row]] == _POLYHEDRON:
                # The smallest weights that reproduce a linear field.
                basis = np.vstack([np.ones(count), (xyz[ids] - target[row]).T / np.ptp(xyz[ids])])
                weights[row, :count] = np.linalg.pinv(basis)[:, 0]
                continue
            shape = [0.0] * count
            unused = [0.0] * 3, reference(0), [0.0] * 3, reference(0.0)
            grid.GetCell(found[row]).EvaluatePosition(target[row].tolist(), *unused, shape)
            weights[row, :count] = shape
        weights[np.abs(weights) < 1e-12] = 0
        return weight_matrix(nodes, weights, self.size)

    def weights(self, positions: Array, *, snap: bool = False) -> Weights:
        """With `snap`, a position outside takes the value at the closest point of the mesh."""
        positions = along_axes(positions, self.axes_kept)
        if not len(positions) or not self.size:
            reasons = dict.fromkeys(range(len(positions)), "outside the mesh")
            return sparse.csr_matrix((len(positions), self.size)), reasons
        if self.cells.types.max(initial=0) <= _LAST_VERTEX_TYPE:
            return Scattered(self.positions).weights(positions, snap=snap)
        target, reasons = self._unit(positions), {}
        with _VTK_LOCK:
            found, corner = self._containing(target), self._unit(self._box[:, self.axes_kept]).max(axis=0)
            for row in np.flatnonzero(found < 0).tolist():
                if not snap and np.any((target[row] < -_ON_BOUNDARY) | (target[row] > corner + _ON_BOUNDARY)):
                    reasons[row] = "outside the mesh"
                    continue
                point, cell, distance = self._closest(target[row])
                if snap or distance <= _ON_BOUNDARY:
                    target[row], found[row] = point, cell
                else:
                    reasons[row] = "in no cell of the mesh: inside a building or other solid, or past an edge"
            if not self.on_cells:
                return self._in_cells(target, found), reasons
        return weight_matrix(np.maximum(found, 0)[:, None], (found >= 0)[:, None].astype(float), self.size), reasons

    def simplices(self) -> tuple[Indices, Indices]:
        """The cells of the highest dimension cut into simplices, and the cell that each came from."""
        support = require("vtkmodules.util.numpy_support", "io")
        cutter = require("vtkmodules.vtkFiltersGeneral", "io").vtkDataSetTriangleFilter()
        with _VTK_LOCK:
            cutter.SetInputData(self._vtk[0])
            cutter.Update()
        cut = cutter.GetOutput()
        arrays = cut.GetCells().GetConnectivityArray(), cut.GetCells().GetOffsetsArray()
        nodes, offsets, number = map(support.vtk_to_numpy, (*arrays, cut.GetCellData().GetArray("number")))
        corners = np.diff(offsets).max()
        full = np.diff(offsets) == corners
        return nodes[offsets[:-1][full, None] + np.arange(corners)], number[full] - 1

    def triangles(self) -> Indices | None:
        if len(self.axes_kept) != 2 or self.on_cells:
            return None
        cells, fans = self.cells, []
        corners = np.where(cells.types == _POLYGON, np.diff(cells.offsets), 0)
        for kind, count in _FLAT_CORNERS.items():
            corners[cells.types == kind] = count
        for third in range(2, corners.max(initial=0)):
            chosen = corners > third
            # A pixel numbers its corners in rows, not round its edge.
            first = (cells.types[chosen] == _PIXEL) * (third - 2)
            local = np.column_stack(np.broadcast_arrays(first, third - 1, third))
            fans.append(cells.connectivity[cells.offsets[:-1][chosen, None] + local])
        return np.concatenate(fans) if fans else None


def _solve(matrices: Array, vectors: Array) -> Array:
    """Many small systems; by least squares for flat cells, and for a surface's triangles in space."""
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0].astype(float)
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ vectors[..., None])[..., 0]


def _with_points(dataset: Any, xyz: Array) -> Any:
    points = require("vtkmodules.vtkCommonCore", "io").vtkPoints()
    points.SetData(require("vtkmodules.util.numpy_support", "io").numpy_to_vtk(xyz, 1))
    dataset.SetPoints(points)
    return dataset
