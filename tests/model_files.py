"""Small synthetic model outputs, written and read back by the formats' own libraries."""

from pathlib import Path

import iris_sample_data
import netCDF4
import numpy as np
from scipy.spatial import Delaunay
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid
from vtkmodules.vtkIOXML import (
    vtkXMLPUnstructuredGridReader,
    vtkXMLUnstructuredGridReader,
    vtkXMLUnstructuredGridWriter,
)

IRIS = Path(iris_sample_data.path)


def square(side=6):
    """The unit square in triangles."""
    ticks = np.linspace(0, 1, side)
    xy = np.column_stack([axis.ravel() for axis in np.meshgrid(ticks, ticks)])
    return xy, Delaunay(xy).simplices


def write_vtu(path, points, cells, point_data=(), cell_data=(), kind=5, options=()):
    grid, xyz = vtkUnstructuredGrid(), vtkPoints()
    xyz.SetData(numpy_to_vtk(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), deep=True))
    grid.SetPoints(xyz)
    for cell in cells:
        grid.InsertNextCell(kind, len(cell), [int(node) for node in cell])
    for section, arrays in ((grid.GetPointData(), point_data), (grid.GetCellData(), cell_data)):
        for name, values in dict(arrays).items():
            array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
            array.SetName(name)
            section.AddArray(array)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    for option in options:
        getattr(writer, option)()
    assert writer.Write()
    return path


def read_vtu(path):
    """Every array of a file as VTK reads it, with "xyz" and "cells" for the mesh."""
    reader = vtkXMLPUnstructuredGridReader() if str(path).endswith(".pvtu") else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    grid.RemoveGhostCells()
    arrays = {"xyz": grid.GetPoints().GetData(), "cells": grid.GetCells().GetConnectivityArray()}
    for section in (grid.GetFieldData(), grid.GetCellData(), grid.GetPointData()):
        arrays |= {section.GetArrayName(i): section.GetArray(i) for i in range(section.GetNumberOfArrays())}
    return {name: vtk_to_numpy(array).copy() for name, array in arrays.items() if array is not None}


def write_pvtu(path, points, cells, point_data, pieces=2):
    """Cut a mesh into strips, each with the next strip's cells as ghosts whose own nodes hold nonsense."""
    owner = np.minimum((points[cells, 0].mean(axis=1) * pieces).astype(int), pieces - 1)
    sources = ""
    for piece in range(pieces):
        held = np.flatnonzero((owner == piece) | (owner == (piece + 1) % pieces))
        nodes, local = np.unique(cells[held], return_inverse=True)
        real = np.isin(nodes, cells[owner == piece])
        arrays = {name: np.where(real, values[nodes], -999.0) for name, values in point_data.items()}
        ghosts = {"vtkGhostType": (owner[held] != piece).astype(np.uint8)}
        name = f"{path.stem}/{path.stem}_{piece}.vtu"
        write_vtu(path.parent / name, points[nodes], local.reshape(-1, cells.shape[1]), arrays, ghosts)
        sources += f'<Piece Source="{name}"/>'
    path.write_text(f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{sources}</PUnstructuredGrid></VTKFile>')


def write_netcdf(path, variables, model="NETCDF4"):
    """`variables` maps a name to (dimensions, raw values, attributes)."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=model) as dataset:
        dataset.title = "synthetic"
        for name, (dimensions, values, attributes) in variables.items():
            values, attributes = np.asarray(values), dict(attributes)
            for dimension, length in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in dataset.dimensions:
                    dataset.createDimension(dimension, length)
            fill = attributes.pop("_FillValue", None)
            variable = dataset.createVariable(name, values.dtype, dimensions.split(), fill_value=fill)
            variable.setncatts(attributes)
            variable.set_auto_maskandscale(False)
            variable[...] = values
    return path


def waves(points, steps, seed=0):
    """A smooth, positive (steps, n) series with a few degrees of freedom."""
    rng = np.random.default_rng(seed)
    shapes = np.cos(np.random.default_rng(99).normal(0, 3, (6, points.shape[1])) @ points.T + np.arange(6)[:, None])
    return 10 + rng.normal(size=(steps, 6)) @ shapes / 2
