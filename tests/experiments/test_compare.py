import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

import hyvar as hv
from hyvar.cli import main
from hyvar.experiments import Experiment


def dense_analysis(background, values, covariance, operator, sigma):
    gain = covariance @ operator.T @ np.linalg.inv(operator @ covariance @ operator.T + np.diag(sigma**2))
    return background + (values - background @ operator.T) @ gain.T


def mean_error(modelled, values):
    return np.mean(np.linalg.norm(modelled - values, axis=1) / np.linalg.norm(values, axis=1))


def test_fit_and_held_out_error_equal_the_dense_formulas(rng):
    background, values = rng.normal(size=(6, 12)), rng.normal(size=(6, 5))
    operator, sigma = rng.random((5, 12)), rng.uniform(0.5, 1, 5)
    experiment = Experiment(background, values, sigma, sparse.csr_matrix(operator), rng.random((12, 2)))
    score = experiment.score("all", lambda: hv.EnsembleCovariance(background))

    def predict(used):
        covariance = np.cov(background.T)
        return dense_analysis(background, values[:, used], covariance, operator[used], sigma[used]) @ operator.T

    # Five sites in five folds is leave-one-out, whatever the seed.
    unseen = np.column_stack([predict(np.arange(5) != j)[:, j] for j in range(5)])
    assert score.fit == pytest.approx(mean_error(predict(slice(None)), values), rel=1e-8)
    assert score.held_out == pytest.approx(mean_error(unseen, values), rel=1e-8)


@pytest.mark.parametrize(("positions", "folds"), [(1, 0), (3, 3), (40, 5), (2500, 1)])
def test_values_at_one_position_are_held_out_together(rng, positions, folds):
    points = np.tile(rng.random((positions, 2)), (3, 1))
    experiment = Experiment(np.ones((2, len(points))), np.ones((2, len(points))), 1.0, None, points)
    assert len(experiment.folds) == folds
    for fold in experiment.folds:
        assert 0 < fold.sum() < len(fold)
        assert (fold.reshape(3, -1) == fold[:positions]).all()


def test_the_cylinder_gives_the_known_answers(data, tmp_path):
    folder = data / "cylinder"
    options = [
        "--field",
        "Velocity",
        "--magnitude",
        "--sigma",
        "3e-4",
        "--sampling",
        "mean",
        "--rank",
        "28",
        "--sizes",
        "10",
        "40",
    ]
    words = [
        "compare",
        "--background",
        folder / "background",
        "--observations",
        folder / "observed",
        *options,
    ]
    assert main([*words, "--out", tmp_path]) == 0
    result = json.loads((tmp_path / "comparison.json").read_text())
    fits = [row["fit"] for row in result["table"]]
    np.testing.assert_allclose(fits[:3], [0.0557844, 0.0058315, 0.0061944], atol=1e-7)
    assert result["ensemble_size"][1]["fit"] == pytest.approx(fits[2])
    assert all(row["fit"] < row["held_out"] < fits[0] for row in result["table"][1:])
    assert (tmp_path / "ensemble-size.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def arrays(rng, tmp_path):
    """The flags for a smooth 3D series, with a masked node and a missing observation."""
    points = rng.random((150, 3)) * (100, 100, 30)
    run = 5 + rng.normal(size=(24, 8)) @ np.sin(rng.normal(size=(8, 3)) @ points.T / 40)
    run[:, 3] = run[20, 7] = np.nan
    for name, array in (("b", run[:12]), ("y", run[12:]), ("points", points)):
        np.save(tmp_path / f"{name}.npy", array)
    return ["compare", "--background", tmp_path / "b.npy", "--observations", tmp_path / "y.npy"]


def test_arrays_in_3d_and_the_explained_variance(arrays, tmp_path, capsys):
    words = [*arrays, "--sigma", "0.01", "--points", tmp_path / "points.npy", "--vertical-scale", "8"]
    words += ["--sizes", "3", "12", "--out", tmp_path / "out"]
    assert main(words) == 0
    assert "horizontal and vertical localisation" in capsys.readouterr().out
    result = json.loads((tmp_path / "out" / "comparison.json").read_text())
    assert result["ensemble_size"][1]["held_out"] < 0.01 * result["table"][0]["held_out"]
    z = np.load(tmp_path / "points.npy")[:, 2]
    eigenvalues = np.linalg.eigvalsh(1 / (1 + ((z[:, None] - z) / 8) ** 2))[::-1]
    np.testing.assert_allclose(result["explained_variance"]["vertical"][:4], eigenvalues.cumsum()[:4] / 150, atol=0.01)
    assert main(words) == 1
    assert "--overwrite" in capsys.readouterr().err


def test_a_sensor_table(arrays, tmp_path, capsys):
    points, truth = np.load(tmp_path / "points.npy"), np.load(tmp_path / "y.npy")
    rows = [[k, *points[j], truth[k, j]] for k in range(11) for j in range(10, 50)]
    np.savetxt(tmp_path / "sensors.csv", rows, delimiter=",", header="time,x,y,z,value")
    words = [*arrays[:-1], tmp_path / "sensors.csv", "--points", tmp_path / "points.npy", "--sigma", "0.01"]
    assert main([*words, "--sizes", "12", "--out", tmp_path / "out"]) == 0
    assert "each of 5 groups" in capsys.readouterr().out
    table = json.loads((tmp_path / "out" / "comparison.json").read_text())["table"]
    assert table[2]["held_out"] < 0.01 * table[0]["held_out"]


@pytest.mark.parametrize(
    ("options", "message"),
    [("", "--sigma"), ("--sigma 1 --members 13", "12 steps"), ("--sigma 1 --cutoff 5", "--points")],
)
def test_refusals(arrays, capsys, options, message):
    assert main([*arrays, *options.split()]) == 1
    assert message in capsys.readouterr().err


SMALL_DEMO = """
import sys
sys.modules.update(dict.fromkeys(sys.argv[2:]))
from hyvar.cli import _demo, main
_demo.QUICK = 2000, 50, 100
sys.exit(main(["demo", "--out", sys.argv[1]]))
"""


@pytest.mark.parametrize("absent", ["", "matplotlib vtk vtkmodules pandas xarray netCDF4 cftime openpyxl mpi4py"])
def test_the_demo_with_and_without_the_extras(tmp_path, absent):
    command = [sys.executable, "-c", SMALL_DEMO, tmp_path, *absent.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Synthetic data" in done.stdout
    assert (tmp_path / "demo.png").exists() != bool(absent)
    assert ("hyvar[plot]" in done.stdout) == bool(absent)
    result = json.loads((tmp_path / "demo.json").read_text())
    none, *assimilated = (row["held_out"] for row in result["table"])
    assert len(assimilated) == 4
    assert max(assimilated) < none
    none, *_, tuned = result["sensors"]["error"].values()
    assert tuned < none
