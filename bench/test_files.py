"""The whole of `hyvar run` on 494 VTU files, beside a plain vtk loop that only reads and writes them.

The series is synthetic: the urban plume on a tetrahedral mesh, written by vtk with its default settings.
HYVAR_BENCH_NODES sets the mesh's size (100040 is the paper's, and needs about 10 GB of disk).
"""

import json
import os
import shutil
import time

import numpy as np
import pytest
from scipy.spatial import Delaunay
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import VTK_TETRA, vtkCellArray, vtkUnstructuredGrid
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

from hyvar.cli import main
from hyvar.models import UrbanPlume

STEPS, SENSORS = 494, 200
NODES = int(os.environ.get("HYVAR_BENCH_NODES", 2000))


def write(grid, path, quick=False):
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    if quick:
        writer.SetCompressorTypeToNone()
        writer.EncodeAppendedDataOff()
    assert writer.Write()


def read(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def attach(grid, name, values):
    array = numpy_to_vtk(values, deep=True)
    array.SetName(name)
    grid.GetPointData().AddArray(array)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    values, points = UrbanPlume(refinement=1).series(2 * STEPS, nodes=NODES)
    grid, xyz, cells = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
    xyz.SetData(numpy_to_vtk(points, deep=True))
    cells.SetData(4, numpy_to_vtk(Delaunay(points).simplices.astype(np.int64).ravel(), deep=True))
    grid.SetPoints(xyz)
    grid.SetCells(VTK_TETRA, cells)
    (folder / "model").mkdir()
    for step in range(STEPS):
        attach(grid, "Tracer", values[step])
        write(grid, folder / "model" / f"plume_{step}.vtu")
    np.save(folder / "truth.npy", values[STEPS:])
    sites = np.random.default_rng(0).choice(NODES, SENSORS, replace=False)
    rows = [
        f"{step},s{node},{x!r},{y!r},{z!r},{values[STEPS + step, node]:.9f}"
        for step in range(STEPS)
        for node, (x, y, z) in zip(sites, points[sites].tolist(), strict=True)
    ]
    (folder / "sensors.csv").write_text("\n".join(["step,site,x,y,z,value", *rows]))
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def loops(folder):
    """Seconds for the loop with vtk's default writer, and with its quickest."""
    seconds = []
    for quick in (False, True):
        start = time.perf_counter()
        for step in range(STEPS):
            grid = read(folder / "model" / f"plume_{step}.vtu")
            attach(grid, "Tracer_increment", 0.5 * vtk_to_numpy(grid.GetPointData().GetArray("Tracer")))
            write(grid, folder / f"plain_{step}.vtu", quick)
        seconds.append(time.perf_counter() - start)
    return seconds


@pytest.mark.parametrize("observations", ["truth.npy", "sensors.csv"])
def test_hyvar_run(benchmark, report, folder, loops, observations):
    out = folder / f"from-{observations}"
    command = ["run", "--background", folder / "model", "--observations", folder / observations, "--out", out]
    command += ["--field", "Tracer", "--sigma", "1", "--covariance", "ensemble", "--members", "40"]
    command += ["--cutoff", "300", "--vertical-scale", "30", "--modes", "3,3", "--quiet"]
    start = time.perf_counter()
    assert benchmark.pedantic(main, (command,), rounds=1) == 0
    seconds = time.perf_counter() - start
    summary = json.loads((out / "summary.json").read_text())
    assert summary["analysis_error"] < summary["background_error"]
    assert read(out / f"analysis_{STEPS - 1}.vtu").GetPointData().HasArray("Tracer_increment")
    work = f"hyvar run, {STEPS} files of {NODES:,} nodes, {'every node' if 'npy' in observations else 'sensors'}"
    report(work, "vtk read and write", seconds, loops[0], 1.0)
    report(work, "the same, written uncompressed", seconds, loops[1])
