"""The printed score, against really leaving each site out and running again."""

import numpy as np
import pandas as pd
import pytest

import hyvar as hv
from biased import AXIS, Biased

HYBRID = {"covariance": "hybrid", "sigma": 0.3, "static_length": 30.0}


def really_left_out(case, readings, groups="site", **options):
    errors = []
    for _, own in readings.groupby(groups):
        found = hv.assimilate(case.model, readings.drop(own.index), **options).at(own.drop_duplicates("site"))
        both = own.merge(found, on=["time", "site"])
        errors += (both["value_x"] - both["value_y"]).tolist()
    assert len(errors) == len(readings)
    return np.sqrt(np.mean(np.square(errors)))


def on_nodes(case, count):
    """The readings of sensors at nodes, where bounds and logarithms need no interpolation."""
    nodes = np.random.default_rng(0).choice(256, count, replace=False)
    return case.read(case.places(np.column_stack([AXIS[nodes % 16], AXIS[nodes // 16]])))


@pytest.mark.filterwarnings("ignore:one state has no spread")
@pytest.mark.parametrize(("seed", "options"), [(0, {}), (1, {}), (2, {"max": 25}), (3, {"covariance": "auto"})])
def test_with_one_step_and_eight_sensors_it_includes_the_cost_of_fitting(seed, options):
    case = Biased(1, 8, seed, level=20.0)
    summary = hv.assimilate(case.model, case.readings, **options).summary
    assert summary["score"]["analysis"] == summary["held_out"]["analysis_rms"]
    assert summary["score"]["analysis"] == pytest.approx(really_left_out(case, case.readings, **options), rel=0.05)
    assert "without it" in summary["score"]["method"]


@pytest.mark.parametrize("options", [{"max": 104}, {"log": 1.0, "min": 106}, {"log": 1.0}])
def test_it_has_the_bounds_and_is_in_the_readings_unit(options):
    case = Biased(3, 1)
    readings = on_nodes(case, 9)
    summary = hv.assimilate(case.model, readings, **HYBRID, **options).summary
    score, held = summary["score"], summary["held_out"]
    assert score["analysis"] == pytest.approx(really_left_out(case, readings, **HYBRID, **options), rel=1e-6)
    modelled = case.model.sel(readings[["time", "x", "y"]].to_xarray())
    assert (
        score["model"] == pytest.approx(np.sqrt(np.mean((readings["value"] - modelled) ** 2)))
        and score["unit"] == "ppb"
    )
    assert held["error"] == pytest.approx(held["analysis_rms"] / held["background_rms"])
    # With a logarithm, the older keys keep their meaning.
    assert held["analysis_rms"] == pytest.approx(score["analysis"] / (106 if "log" in options else 1), rel=0.03)


def test_it_has_hubers_loss():
    case = Biased(3, 1)
    readings, options = on_nodes(case, 14), HYBRID | {"sigma": 1.0, "static_length": 80.0, "hybrid_weight": 0.1}
    readings.loc[[5, 20], "value"] += 60
    plain, robust = (hv.assimilate(case.model, readings, **options, huber=own).summary["score"] for own in (None, 1.5))
    assert robust["analysis"] == pytest.approx(really_left_out(case, readings, **options, huber=1.5), rel=0.02)
    assert plain["analysis"] > 1.1 * robust["analysis"]


@pytest.mark.parametrize(("options", "tolerance"), [({}, 0.15), (HYBRID, 1e-6)])
def test_clustered_sites_are_also_left_out_by_the_cluster(rng, options, tolerance):
    case = Biased(2, 1)
    towns = np.repeat([[15.0, 20], [80, 15], [50, 55], [20, 85], [85, 80]], 4, axis=0)
    readings = case.read(case.places(towns + rng.normal(0, 1.5, towns.shape))).assign(town=lambda t: t.index % 20 // 4)
    result = hv.assimilate(case.model, readings, **options)
    score = result.summary["score"]
    assert (score["groups"], score["clusters"]["groups"]) == (20, 5) and "each of 5 clusters left out" in repr(result)
    assert score["clusters"]["analysis"] > 1.3 * score["analysis"]
    expected = really_left_out(case, readings, "town", **options)
    assert score["clusters"]["analysis"] == pytest.approx(expected, rel=tolerance)


@pytest.mark.filterwarnings("ignore:one state has no spread")
def test_it_says_plainly_when_a_rival_is_not_beaten(tmp_path):
    case = Biased(1, 14)
    result = hv.assimilate(case.model, case.readings, **HYBRID, inflation=0.01)
    words = "the analysis does not beat the model with its bias removed, or interpolation of the readings alone"
    assert result.summary["score"]["not_beaten"] == ["model_without_bias", "interpolation"]
    assert words in repr(result) and words in result.report(tmp_path / "report.html").read_text(encoding="utf-8")

    good = hv.assimilate(case.model, case.readings)
    page = good.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "does not beat" not in repr(
        good
    ) + page and f"the model alone {good.summary['score']['model']:.4g} ppb" in repr(good)
    assert "The analysis, with the site left out" in page and "contrasts between places count for" in page


def test_twin_instruments_are_left_out_together():
    case = Biased(1, 7)
    twins = case.readings.assign(site=lambda t: t["site"] + "b", value=lambda t: t["value"] + 0.01)
    both = case.readings.merge(twins, how="outer")
    score = hv.assimilate(case.model, both).summary["score"]
    assert score["groups"] == 7 and score["analysis"] == pytest.approx(really_left_out(case, both, "x"), rel=0.05)


def test_a_grid_that_is_too_coarse_for_the_readings_is_named_in_the_score():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 201)
    places = np.linspace(0.1, 9.9, 60)
    readings = pd.DataFrame({"x": places, "value": 20 + 3 * np.sin(3 * places) + rng.normal(0, 0.1, 60)})
    for nodes, named in ((x, False), (x[::50], True)):
        method = hv.assimilate(20 + 0.1 * nodes[None], readings, points=nodes).summary["score"]["method"]
        assert ("Interpolating between the nodes is less accurate" in method) == named
