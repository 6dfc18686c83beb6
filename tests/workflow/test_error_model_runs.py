"""The error model as `assimilate` uses it."""

import json
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hyvar as hv
from biased import AXIS, Biased
from command_line import run
from hyvar.tuning import _conditioned
from hyvar.workflow import _fitted, _history


@pytest.fixture(scope="module")
def case():
    return Biased(steps=12, sensors=30)


@pytest.fixture(scope="module")
def result(case):
    return hv.assimilate(case.model, case.readings)


def test_it_finds_the_level_and_the_slopes_and_beats_the_tuned_hybrid(case, result):
    found = result.summary["error_model"]
    assert found["contrasts"] == pytest.approx(0.4, abs=0.1) and found["changes"] == pytest.approx(0.7, abs=0.1)
    assert result.summary["settings"]["sigma"] == found["noise"]
    assert f"contrasts between places count for {found['contrasts']:.2g}" in repr(result)
    assert case.error(result.state) < 0.7 * case.error(
        hv.assimilate(case.model, case.readings, covariance="auto").state
    )
    assert 0.85 < (abs(result.state - case.truth) < 1.96 * result.std()).mean() < 0.99
    assert result.summary["diagnostics"]["chi_squared"] == pytest.approx(1, abs=0.1)


def test_twin_instruments_reveal_the_noise(case):
    twins = case.read(case.sites).assign(site=lambda table: table["site"] + "b")
    found = hv.assimilate(case.model, pd.concat([case.readings, twins])).summary["error_model"]
    assert found["noise"] == pytest.approx(0.3, rel=0.1)


def test_the_numpy_twin_and_any_division_into_blocks_give_the_same(case, result, monkeypatch):
    monkeypatch.setattr(_history, "BLOCK_BYTES", 16 * 256 * 5)
    monkeypatch.setattr(_conditioned, "runs", lambda count, sensors: [slice(100), slice(100, None)])
    with hv.use_backend("numpy"):
        again = hv.assimilate(case.model, case.readings)
    assert again.summary["backend"] == "numpy"
    xr.testing.assert_allclose(again.to_dataset(), result.to_dataset(), rtol=1e-7)


@pytest.mark.parametrize("level", [100.0, 12.0])
def test_no_unit_and_no_order_of_the_sites_matters(level):
    case = Biased(steps=3, sensors=14, level=level)
    first = hv.assimilate(case.model.clip(0), case.readings)
    model = (3e-9 * case.model.clip(0)).assign_coords(x=AXIS * 7e3, y=AXIS * 7e3)
    scaled = case.readings.assign(value=lambda t: 3e-9 * t.value, x=lambda t: 7e3 * t.x, y=lambda t: 7e3 * t.y)
    second = hv.assimilate(model, scaled.sort_values(["time", "y"]))
    assert (len(first.summary["error_model"]["scales"]) > 1) == (level < 100)
    assert_allclose(second.state / 3e-9, first.state, 1e-4)
    assert_allclose(second.std() / 3e-9, first.std(), 1e-3)


def test_a_field_that_is_never_negative_stays_so():
    case = Biased(steps=4, sensors=15, level=0.0)
    model, readings = case.model.clip(0), case.readings.assign(value=lambda t: (3 * t.value - 16).clip(0))
    result = hv.assimilate(model, readings)
    assert result.state.min() == 0 and result.summary["clipped"] > 0
    assert result.at(case.sites, [0.001], reading=True)[0.001].min() == 0
    assert hv.assimilate(model, readings, min=-100).state.min() < 0
    assert hv.assimilate(model, readings.assign(value=lambda t: t.value - 1)).state.min() < 0
    two = xr.Dataset({"c": model, "other": case.model})
    both = hv.assimilate(two, readings, field=["c", "other"]).state
    assert both["c"].min() == 0 > both["other"].min()


@pytest.mark.filterwarnings("ignore:there are readings from only")
@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("sensors", [1, 2, 3])
def test_a_few_sites_correct_the_bias_and_do_no_harm(steps, sensors):
    errors = []
    for seed in range(3):
        case = Biased(steps, sensors, seed)
        result = hv.assimilate(case.model, case.readings)
        assert np.isfinite(result.std()).all() and (abs(result.state - case.truth) < 3 * result.std()).mean() > 0.7
        json.dumps(result.summary, allow_nan=False)
        assert any("too few" in warning for warning in result.summary["warnings"]) == (sensors < 3)
        errors.append([case.error(result.state), case.error(case.model)])
    ours, model = np.mean(errors, axis=0)
    assert ours < model


def test_sites_in_one_corner_leave_the_far_side_uncertain(rng):
    case = Biased(steps=4, sensors=1)
    result = hv.assimilate(case.model, case.read(case.places(rng.uniform(0, 8, (12, 2)))))
    assert case.error(result.state) < case.error(case.model)
    assert result.std()[:, -1, -1].min() > 5 * result.std()[:, 0, 0].max()
    assert (abs(result.state - case.truth) < 1.96 * result.std()).mean() > 0.85


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_constant_readings_give_that_constant(steps, value):
    case = Biased(steps, 12, level=20.0)
    readings = case.readings.assign(value=value)
    for model in (case.model, 0 * case.model + 3, 0 * case.model + value):
        result = hv.assimilate(model, readings)
        rounding = 100 * np.spacing(value)
        assert abs(result.state - value).max() <= 0.05 * abs(model - value).max() + rounding
        assert np.isfinite(result.std()).all()
        assert "interpolation" in result.summary["score"]["not_beaten"]
        json.dumps(result.summary, allow_nan=False)


def test_a_stated_sigma_is_used(case):
    nodes = case.places(np.column_stack([AXIS[1:13], AXIS[[3, 9, 1, 14, 6, 11] * 2]]))
    readings = case.read(nodes)
    for sigma, low, high in ((1e-2, 0, 1e-2), (3.0, 0.3, 3)):
        found = hv.assimilate(case.model, readings, sigma=sigma).at(nodes)
        assert low <= np.std(found["value"] - readings["value"]) < high and found["std"].max() < sigma


def test_a_gross_error_is_kept_out_of_the_fit_and_rejected_on_request(case, result):
    spoilt = case.readings.copy()
    spoilt.loc[40, "value"] = 900.0
    kept, checked = (hv.assimilate(case.model, spoilt, background_check=limit) for limit in (None, 4))
    assert kept.summary["error_model"]["set_aside"] == 1 and not kept.summary["rejected"]
    assert "site 'S10'" in kept.summary["diagnostics"]["remarks"][0]
    assert [(own["site"], own["step"]) for own in checked.summary["rejected"]] == [("S10", 1)]
    assert case.error(checked.state) < 1.03 * case.error(result.state)
    assert checked.summary["score"]["analysis"] == pytest.approx(result.summary["score"]["analysis"], rel=0.03)


def test_a_step_without_readings_gets_the_correction_that_persists(case):
    result = hv.assimilate(case.model, case.readings[case.readings["time"] != 5])
    assert abs(result.state - case.truth)[5].mean() < 0.2 * abs(case.model - case.truth)[5].mean()
    assert result.std()[5].mean() > result.std()[4].mean()


@pytest.mark.parametrize("options", [{"huber": True}, {"alpha": 2}, {"members": 3}, {"solver": "cg"}, {"window": 2}])
def test_an_option_of_the_tuned_hybrid_still_asks_for_it(options):
    case = Biased(steps=4, sensors=13)
    assert hv.assimilate(case.model, case.readings, **options).summary["settings"]["covariance"] == "auto"
    if "members" not in options:
        with pytest.raises(ValueError, match=f"error model, which cannot go with {next(iter(options))}="):
            hv.assimilate(case.model, case.readings, covariance="fitted", **options)


def test_inputs_that_it_cannot_serve_are_tuned_for_and_said_to_be(case):
    means = np.kron(np.eye(16), np.full(16, 1 / 16))
    given = hv.Observations(case.truth.values.mean(axis=2), 0.1, means)
    summary = hv.assimilate(case.model, given).summary
    assert summary["settings"]["covariance"] == "auto" and "read the field at a point" in summary["notes"][-1]
    with pytest.raises(ValueError, match="read the field at a point"):
        hv.assimilate(case.model, given, covariance="fitted")


def test_a_run_resumes_and_one_that_release_0_1_0_began_stays_tuned(tmp_path):
    case = Biased(steps=3, sensors=13)
    case.model.to_netcdf(tmp_path / "model.nc")
    case.readings.to_csv(tmp_path / "readings.csv", index=False)
    inputs = {"background": tmp_path / "model.nc", "observations": tmp_path / "readings.csv"}
    first = run(tmp_path / "new", **inputs)
    assert run(tmp_path / "new", **inputs, resume=True) == first
    assert run(tmp_path / "again", *shlex.split(first["tuned_flags"]), **inputs) == first

    tuned, journal = run(tmp_path / "old", **inputs, covariance="auto"), tmp_path / "old" / ".progress.jsonl"
    head, *blocks = map(json.loads, journal.read_text().splitlines())
    del head["covariance"], head["settings"]["covariates"]
    head["format_version"], head["settings"]["covariance"] = 1, None
    journal.write_text("".join(json.dumps(line) + "\n" for line in (head, *blocks)))
    for _ in range(2):
        resumed = run(tmp_path / "old", **inputs, resume=True)
        assert (resumed["held_out"], resumed["tuned_flags"]) == (tuned["held_out"], tuned["tuned_flags"])


@pytest.mark.parametrize(("pair", "kriging"), [("europe_pm10", 10.48), ("pnw_t2m", 1.965)])
def test_real_stations_that_are_withheld_are_predicted_about_as_well_as_by_the_best_kriging(data, pair, kriging):
    folder, name = data / "real" / pair, pair.split("_")[1]
    readings, sites = (pd.read_csv(folder / f"{own}.csv", dtype={"site": str}) for own in ("readings", "sites"))
    readings["time"], found = pd.to_datetime(readings["time"]), []
    for _, withheld in sites.groupby("fold"):
        known = readings[~readings["site"].isin(withheld["site"])]
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = hv.assimilate(folder / "model.nc", known, sites=sites.drop(withheld.index), field=name)
        found.append(result.at(withheld, [0.025, 0.975], reading=True))
    both = readings.merge(pd.concat(found), on=["time", "site"], suffixes=("", "_predicted"))
    assert len(both) == len(readings)
    assert np.sqrt(np.mean((both["value"] - both["value_predicted"]) ** 2)) < 1.02 * kriging
    assert 0.90 < both["value"].between(both[0.025], both[0.975]).mean() < 0.97


@pytest.mark.parametrize("steps", [1, 3])
def test_the_local_solver_gives_what_the_exact_one_gives(steps):
    case = Biased(steps, sensors=40, hills=0.01, level=12.0)
    given = {"covariates": {"hills": case.hills}, "background_check": 4}
    model, readings, sites = (
        case.model.clip(0),
        case.readings.drop([3, 17]),
        case.places(np.array([[3.0, 77], [50, 1]])),
    )
    exact, local = (hv.assimilate(model, readings, solver=name, **given) for name in ("dual", "local"))
    assert [(own.summary["solver"], own.summary["std_is_exact"]) for own in (exact, local)] == [
        ("dual", True),
        ("local", False),
    ]
    assert (abs(local.state - exact.state) / exact.std()).max() < 0.05
    assert abs(local.std() / exact.std() - 1).max() < 0.02
    theirs, ours = (own.at(sites, [0.9], reading=True)[["value", "std", 0.9]] for own in (exact, local))
    assert (abs(ours - theirs).max(axis=1) < 0.05 * theirs["std"]).all()
    assert local.summary["score"]["analysis"] == pytest.approx(exact.summary["score"]["analysis"], rel=0.01)
    assert local.summary["error_model"]["covariates"] == pytest.approx(exact.summary["error_model"]["covariates"], 0.01)


def test_without_room_for_the_exact_solve_it_goes_local_or_says_so(monkeypatch):
    case = Biased(sensors=13)
    monkeypatch.setattr(_fitted, "two_way_costs", lambda *sizes: (True, 1e18))
    assert hv.assimilate(case.model, case.readings).summary["solver"] == "local"
    with pytest.raises(MemoryError, match="so many sensors needs .* use solver=.local"):
        hv.assimilate(case.model, case.readings, covariance="fitted", solver="dual")
