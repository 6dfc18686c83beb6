"""A run takes the local solver when the exact one would be slow, and says how near it comes. The data is synthetic."""

import json

import numpy as np
import pytest

import hyvar as hv
from hyvar.solvers import _cost

POINTS = np.random.default_rng(0).random((2500, 2))
HISTORY = hv.DistanceCovariance(POINTS, 1.0, hv.SOAR(0.1)).sample(6, seed=0)
OPTIONS = {"points": POINTS, "covariance": "hybrid", "static_length": 0.1, "hybrid_weight": 0.3, "quiet": True}


def run(sensors=900, **options):
    readings = hv.Observations(HISTORY[3:, :sensors], 0.3, np.arange(sensors))
    return hv.assimilate(HISTORY[:3], readings, **OPTIONS, **options)


def test_a_small_problem_stays_exact():
    summary = run(400).summary
    assert (summary["solver"], summary["distance_from_exact"], summary["std_is_exact"]) == ("dual", None, True)


def test_a_costly_one_is_solved_locally_and_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(_cost, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(_cost, "_PREMIUM", 0.1)
    ours, theirs = run(out=tmp_path, no_report=True), run(solver="dual")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["solver"], summary["std_is_exact"]) == ("local", False)
    distance, std = summary["distance_from_exact"], theirs.std()
    assert 0 < distance["mean"] < 1.5 * np.abs((ours.state - theirs.state) / std).max() < 0.075
    assert distance["std"] < 0.01 and np.abs(ours.std() / std - 1).max() < 0.01
    assert "the local solver was used" in str(ours) and "the local solver was used" in summary["notes"][-1]


def test_a_local_answer_that_is_far_from_exact_is_warned_of(monkeypatch):
    monkeypatch.setattr("hyvar.solvers._local_covariance.enough", lambda *_: 2)
    with pytest.warns(hv.HyvarWarning, match="further than usual"):
        run(solver="local")


@pytest.mark.filterwarnings("ignore:at sites left out")
def test_asking_for_the_local_solver_keeps_the_static_part_whole(monkeypatch):
    monkeypatch.setattr("hyvar.workflow._covariance._SPARSE_NETWORK", 100)
    assert run(200, solver="local").summary["settings"]["static"] == "soar"
    summary = run(200).summary
    assert summary["settings"]["static"] == "modes" and "cut to its leading modes" in summary["notes"][0]


def test_a_smooth_noisy_image_with_a_cloud_keeps_its_noise_apart():
    grid = np.indices((120, 120)).reshape(2, -1).T
    truth = hv.DistanceCovariance(grid, 1.0, hv.SOAR(6.0)).sample(seed=0)
    image = truth + 0.2 * np.random.default_rng(0).normal(size=len(grid))
    image[((grid > [30, 40]) & (grid < [60, 90])).all(axis=1)] = np.nan
    assert 0.17 < hv.tune(np.zeros(len(grid)), hv.Observations(image), points=grid).sigma < 0.23
