import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from command_line import Case, arguments, leaves, nearly, run, write_table
from hyvar.io import open_series
from hyvar.workflow._provenance import provenance
from model_files import square, waves, write_netcdf, write_vtu

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}")
pytestmark = pytest.mark.skipif(not (MPIEXEC and importlib.util.find_spec("mpi4py")), reason="needs MPI")

SAMPLED = {"members": 3, "sampling": "independent", "cutoff": 1.5, "modes": 4}
CHECKED = {"cutoff": 0.7, "background_check": 2, "min": 9.5}
# By name: the number of ranks, the inputs, the options, and the warning to expect. Of three ranks, one
# has none of the two pieces, and on the grid one has nothing but land.
JOBS = {
    "auto in pieces": (3, "pieces sensors", {"sigma": None, "covariance": "auto"}, ""),
    "the error model in pieces": (3, "pieces sensors", {"sigma": None, "background_check": 4}, ""),
    "the local error model": (3, "pieces sensors", {"covariance": "fitted", "solver": "local"}, ""),
    "the error model beside land": (3, "grid", {}, ""),
    "window in pieces": (3, "pieces fields", {"window": 2, "covariance": "hybrid"}, ""),
    "land": (3, "grid", {"covariance": "hybrid", "window": 3}, ""),
    "npy": (3, "npy", SAMPLED | {"sigma": [0.05, 0.5], "background_check": 20}, ""),
    "static modes": (2, "npy", {"covariance": "hybrid", "static": "modes", "static_length": 2, "window": 2}, ""),
    "checked": (2, "pieces sensors", CHECKED, ""),
    "own ensemble": (2, "pieces ensemble", {"log": 1, "window": 4, "cutoff": 1}, ""),
    "tsvd": (2, "whole sensors", {"rank": 4, "no_report": False}, ""),
    "resumed": (2, "whole fields", {"members": 4, "resume": True}, ""),
    "ice": (2, "grid ice", {}, ""),
    "other nodes": (2, "pieces coarse", {}, "every rank holds all the observations"),
    "adaptive mesh": (2, "adaptive", {"covariance": "hybrid", "max": 10.5}, "every rank interpolates whole steps"),
    "other pieces": (2, "pieces coarse ensemble", {"cutoff": 1}, "not in the same pieces"),
    "diffusion": (2, "grid", {"static": "diffusion"}, "--static diffusion cannot be divided"),
}
# Starting MPI costs more than a small run does, so each launch makes several.
SEVERAL = "import json, sys; from hyvar.cli import main; sys.exit(max([main(w) for w in json.loads(sys.argv[1])]))"


def launch(ranks, *words):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *words]
    # Without the throttle, MPICH's waiting ranks spin on the cores that the others need.
    environment = os.environ | {"OMP_NUM_THREADS": "1", "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    return subprocess.run(command, capture_output=True, text=True, timeout=200, env=environment)


def on_grid(folder, ice):
    axes = np.linspace(0, 1, 7), np.linspace(0, 1, 5)
    points = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
    sea = np.where(points[:, 1] > 0.3, waves(points, 6), -1.0)
    sea[:, 10:12] = sea[2 * ice : 3 * ice, 17] = -1.0
    stored = sea.reshape(6, 5, 7).transpose(2, 0, 1)
    variables = {"x": ("x", axes[0], {}), "y": ("y", axes[1], {}), "c": ("x time y", stored, {"_FillValue": -1.0})}
    positions = np.random.default_rng(0).uniform([0, 0.3], 1, (14, 2))
    positions[0] = 0.4, 0.55
    table = write_table(folder / "grid.csv", positions, waves(positions, 6, 1))
    return {"background": write_netcdf(folder / f"grid{ice}.nc", variables), "observations": table, "sigma": 0.05}


def make_inputs(folder):
    inputs = {}
    for name, pieces in (("pieces", 2), ("whole", None)):
        (folder / name).mkdir()
        case = Case(folder / name, steps=6, pieces=pieces)
        positions = np.random.default_rng(1).random((15, 2))
        readings = waves(positions, 6, 1) + np.random.default_rng(2).normal(0, 0.05, (6, 15))
        readings[2, 3], readings[4, 5] = np.nan, 14
        table = write_table(folder / name / "between.csv", positions, readings)
        inputs |= {f"{name} fields": case.fields, f"{name} sensors": case.fields | {"observations": table}}
    for step in range(6):
        for name, (points, cells), seed in (("coarse", square(4), 1), ("adaptive", square(5 + step % 2), 0)):
            write_vtu(folder / name / f"a_{step}.vtu", points, cells, {"c": waves(points, 6, seed)[step]})
    vectors = [np.stack([series, series**2 / 10], axis=2) for series in (case.background, case.truth)]
    vectors[1][3, 70, 1] = 40
    inputs["npy"] = {"field": "c", "sigma": 0.05}
    for name, array in zip(("background", "observations", "points"), [*vectors, case.points], strict=True):
        inputs["npy"][name] = folder / f"{name}.npy"
        np.save(inputs["npy"][name], array)
    return inputs | {
        "pieces ensemble": inputs["pieces sensors"] | {"ensemble": folder / "pieces" / "truth"},
        "pieces coarse ensemble": inputs["pieces sensors"] | {"ensemble": folder / "coarse"},
        "pieces coarse": inputs["pieces fields"] | {"observations": folder / "coarse"},
        "adaptive": inputs["whole sensors"] | {"background": folder / "adaptive"},
        "grid": on_grid(folder, ice=False),
        "grid ice": on_grid(folder, ice=True),
    }


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    inputs = make_inputs(folder)
    # One process began this run, and its files for two steps are lost.
    run(folder / "resumed", **inputs["whole fields"], members=4)
    for name in ("analysis_1.vtu", "analysis_4.vtu", "summary.json"):
        (folder / "resumed" / name).unlink()
    for ranks in (2, 3):
        jobs = [arguments(folder / name, **inputs[job[1]] | job[2]) for name, job in JOBS.items() if job[0] == ranks]
        child = launch(ranks, "-c", SEVERAL, json.dumps(jobs))
        assert child.returncode == 0, child.stderr
        assert child.stdout.count("wrote") == len(jobs)
    return folder, inputs


def written(folder):
    """The analysis and its standard deviation, and for a mesh each step's on its own nodes."""
    if (folder / "std.npy").exists():
        return np.array([np.load(folder / "analysis.npy"), np.load(folder / "std.npy")])
    files = sorted(folder.glob("*.nc")) or sorted(folder.glob("*.pvtu")) or sorted(folder.glob("*.vtu"))
    return np.hstack([open_series(path, ["c", "c_std"]).read() for path in files])


@pytest.mark.parametrize("name", JOBS)
def test_ranks_give_the_serial_result(launched, tmp_path, name):
    (folder, inputs), (_, source, options, warning) = launched, JOBS[name]
    serial = run(tmp_path, **inputs[source] | options | {"no_report": True})
    assert_allclose(written(folder / name), written(tmp_path), rtol=0, atol=1e-8)
    summary = json.loads((folder / name / "summary.json").read_text())
    added = [text for text in summary.pop("warnings") if text not in serial["warnings"]]
    assert any(warning in text for text in added) if warning else not added
    del serial["warnings"], serial["settings"]["no_report"], summary["settings"]["no_report"]
    assert serial["held_out"]["error"] > 0
    assert leaves(summary) == nearly(serial, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", ["tsvd", "the error model in pieces", "resumed"])
def test_every_vtk_file_has_the_record_whichever_rank_wrote_it(launched, name):
    folder = launched[0] / name
    expected = provenance(json.loads((folder / "summary.json").read_text()))
    paths = list(folder.glob("*.vtu"))
    assert len(paths) >= 6 and json.loads(expected["hyvar_inputs"])["background"]["count"] >= 6
    for path in paths:
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(path))
        reader.Update()
        found = reader.GetOutput().GetFieldData()
        assert {key: found.GetAbstractArray(key).GetValue(0) for key in expected} == expected


def test_the_report_of_a_divided_file_has_its_maps(launched):
    assert "step 3" in (launched[0] / "tsvd" / "report.html").read_text(encoding="utf-8")


def test_nothing_the_size_of_the_state_crosses_ranks(tmp_path):
    points, positions = np.random.default_rng(0).random((60_000, 2)), np.random.default_rng(1).random((12, 2))
    np.save(tmp_path / "model.npy", waves(points, 4))
    np.save(tmp_path / "points.npy", points)
    table = write_table(tmp_path / "s.csv", positions, waves(positions, 4, 1))
    words = arguments(tmp_path / "out", background=tmp_path / "model.npy", points=tmp_path / "points.npy", quiet=True)
    code = "import sys; from hyvar import _parallel, cli; cli.main(sys.argv[1:]); print(f'{_parallel.Ranks.sent} ')"
    child = launch(2, "-c", code, *words, "--observations", table)
    assert np.isfinite(np.load(tmp_path / "out" / "analysis.npy")).all(), child.stderr
    assert max(map(int, child.stdout.split())) < len(points) / 2


def test_an_error_on_one_rank_ends_all_with_its_message(tmp_path):
    case = Case(tmp_path, steps=4, pieces=2)
    piece = tmp_path / "model" / "a_2" / "a_2_1.vtu"
    piece.write_bytes(piece.read_bytes()[:-50])
    # This one is met after the writing has begun.
    truth = np.where(np.arange(70)[:, None] * np.arange(81) == 68 * 80, np.inf, waves(case.points, 70, 1))
    np.save(tmp_path / "model.npy", waves(case.points, 70))
    np.save(tmp_path / "truth.npy", truth)
    arrays = {"background": tmp_path / "model.npy", "observations": tmp_path / "truth.npy", "sigma": 0.1}
    jobs = [arguments(tmp_path / "out", **case.fields), arguments(tmp_path / "late", **arrays, members=4)]
    child = launch(2, "-c", SEVERAL, json.dumps(jobs))
    assert child.returncode != 0
    assert f"hyvar: error: on rank 1: {piece} is truncated" in child.stderr
    assert f"hyvar: error: on rank 1: {tmp_path / 'truth.npy'} holds infinite values" in child.stderr
    assert child.stderr.count("hyvar: error") == 2
    assert [path.name for path in (tmp_path / "late").iterdir()] == [".progress.jsonl"]


ASSIMILATE = """
import sys
import numpy as np
from mpi4py import MPI
import hyvar as hv
sys.path.insert(0, sys.argv[1])
from in_memory import FIXED, field, readings, shuffled

folder, turned = sys.argv[2], field().transpose("lon", "time", "lat")
given = hv.Observations(field(seed=1).values[:, 2, :3], operator=[3, 17, 30])
for number, (model, seen, options) in enumerate([
    (turned, shuffled(readings()), {}),
    (turned, shuffled(readings()), {"covariates": {"hills": field(seed=2)[0].where(lambda own: own.lat > 51)}}),
    (turned, given, {"sigma": 0.05}),
    (turned, given, FIXED),
    (turned, field(seed=1), {"sigma": 0.1, "out": folder + "/fields"}),
    (folder + "/model", folder + "/sensors.csv", {"sigma": 0.05, "cutoff": 1}),
    (folder + "/model", folder + "/sensors.csv", {"sigma": 0.05, "cutoff": 1, "out": folder + "/pieces"}),
]):
    divided = hv.assimilate(model, seen, comm=MPI.COMM_WORLD, no_report=True, **options)
    assert (divided is None) == (MPI.COMM_WORLD.rank > 0)
    if divided is not None:
        alone = hv.assimilate(model, seen, **options | {"out": None})
        assert divided.summary["tuned_flags"] == alone.summary["tuned_flags"]
        found, expected = divided.to_dataset(), alone.to_dataset()
        for name in expected.variables:
            np.testing.assert_allclose(found[name].astype(float), expected[name].astype(float), 1e-6, 1e-9)
        if model is turned and divided.summary["score"]:
            sites = readings(1).assign(lat=51.4)
            ours, theirs = (own.at(sites, [0.1]).iloc[:, 2:].to_numpy() for own in (divided, alone))
            np.testing.assert_allclose(ours, theirs, 1e-6)
        print("equal", number)

sys.path.insert(0, sys.argv[1] + "/workflow")
import unlike_ranks
unlike_ranks.check(MPI.COMM_WORLD, folder)
"""


def test_ranks_given_one_call_get_what_one_process_gets_and_others_are_refused(tmp_path):
    Case(tmp_path, steps=4, pieces=2)
    done = launch(2, "-c", ASSIMILATE, str(Path(__file__).parents[1]), str(tmp_path))
    assert (done.returncode, done.stdout.count("equal")) == (0, 7), done.stderr
