"""`hv.assimilate` takes its inputs in any form, and gives what the command gives on the same data in files."""

import inspect
import json
import logging
import re
import sys
import tracemalloc
import types
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import hyvar as hv
from command_line import Case, arguments, leaves, run, textbook
from hyvar.cli import main
from hyvar.cli._main import build_parser
from hyvar.io import open_series, read_sensors
from hyvar.workflow import _history, _solve
from in_memory import FIXED, field, readings, shuffled
from model_files import square, waves

DIFFER = ("/output", "/settings/background", "/settings/observations", "/settings/sites", "/settings/no_report")


def comparable(summary):
    """Without what names the inputs."""
    return {
        path: value for path, value in leaves(summary).items() if not path.startswith((*DIFFER, "/notes", "/inputs"))
    }


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    field().to_netcdf(folder / "model.nc")
    readings().to_csv(folder / "readings.csv", index=False)
    return {"background": folder / "model.nc", "observations": folder / "readings.csv"}


@pytest.fixture(scope="module")
def reference():
    return hv.assimilate(field(), readings(), **FIXED)


@pytest.mark.parametrize("options", [{}, FIXED, {"window": 2, "sigma": 0.1, "min": 9.5, "huber": True}])
def test_an_xarray_field_and_a_shuffled_frame_give_what_the_command_gives(files, tmp_path, options):
    summary = run(tmp_path, **files, **options)
    result = hv.assimilate(field(), shuffled(readings()), **options)
    assert comparable(result.summary) == comparable(summary)
    with xr.open_dataset(tmp_path / "analysis.nc") as written:
        xr.testing.assert_allclose(result.to_dataset(), written, rtol=0, atol=1e-14)


def test_with_paths_and_out_it_writes_what_the_command_writes(files, tmp_path):
    readings(sites=2).to_csv(tmp_path / "two.csv", index=False)
    files = files | {"observations": tmp_path / "two.csv"}
    run(tmp_path / "command", **files, **FIXED, no_report=False)
    result = hv.assimilate(*files.values(), **FIXED, out=tmp_path / "call")
    for name in ("summary.json", "report.html", "analysis.nc"):
        assert (tmp_path / "call" / name).read_bytes() == (tmp_path / "command" / name).read_bytes()
    assert result.summary == json.loads((tmp_path / "call" / "summary.json").read_text())
    assert result.report(tmp_path / "again.html").read_bytes() == (tmp_path / "call" / "report.html").read_bytes()


def test_it_is_the_textbook_analysis(rng):
    points = square(5)[0]
    model, nodes = waves(points, 6), [3, 11, 17]
    values = waves(points, 6, 1)[:, nodes]
    result = hv.assimilate(model, hv.Observations(values, 0.1, nodes), covariance="ensemble")
    analysis, std = textbook(model, values, np.eye(25)[nodes], np.cov(model.T), 0.1)
    assert_allclose(result.state, analysis)
    assert_allclose(result.increment, analysis - model, atol=1e-10)
    assert_allclose(result.std(), np.broadcast_to(std, model.shape))


def test_without_out_nothing_is_written_and_no_input_changes(files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    before = sorted(files["background"].parent.iterdir())
    model, frame = field(), readings()
    for inputs in ((model, frame), files.values()):
        hv.assimilate(*inputs).to_dataset()
    assert not list(tmp_path.iterdir()) and sorted(files["background"].parent.iterdir()) == before
    assert model.identical(field()) and frame.equals(readings())
    assert capsys.readouterr() == ("", "")


def wide(frame):
    return frame.pivot(index="time", columns="site", values="value")


def sites(frame):
    return frame[["site", "lat", "lon"]].drop_duplicates()


LAYOUTS = {
    "wide": lambda frame: (wide(frame), {"sites": sites(frame)}),
    "wide and shuffled": lambda frame: (wide(frame).sample(frac=1, random_state=0), {"sites": sites(frame)}),
    "an index": lambda frame: (frame.set_index(["time", "site"]), {}),
    "a column": lambda frame: (frame.set_index(["time", "site"])["value"], {"sites": sites(frame).set_index("site")}),
    "species": lambda frame: (frame.rename(columns={"value": "NO2"}).assign(o3=1.0), {}),
    "named columns": lambda frame: (frame.rename(columns={"value": "v"}).assign(w=1), {"column": {"value": "v"}}),
    "a zone": lambda frame: (frame.assign(time=frame.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")), {}),
    "text": lambda frame: (frame.assign(time=frame.time.dt.strftime("%m/%d/%Y %H:%M")), {"month_first": True}),
    "late": lambda frame: (frame.assign(time=frame.time + timedelta(minutes=9)), {"time_tolerance": timedelta(0, 600)}),
    "a table": lambda frame: (read_sensors(frame), {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_readings_in_any_layout(reference, layout):
    given, options = LAYOUTS[layout](readings())
    xr.testing.assert_allclose(hv.assimilate(field(), given, **FIXED, **options).state, reference.state, rtol=1e-12)


MODELS = {
    "transposed": lambda model: model.transpose("lon", "time", "lat"),
    "unnamed": lambda model: model.rename(None),
    "a level of one": lambda model: model.expand_dims(level=[10.0], axis=1),
    "north first": lambda model: model.isel(lat=slice(None, None, -1)),
}


@pytest.mark.parametrize("out", [False, True])
@pytest.mark.parametrize("form", MODELS)
def test_results_have_the_model_s_own_form(reference, tmp_path, form, out):
    change = MODELS[form]
    result = hv.assimilate(change(field()), readings(), **FIXED, out=tmp_path if out else None, no_report=True)
    for found, expected in ((result.state, reference.state), (result.std(), reference.std())):
        xr.testing.assert_allclose(found, change(expected), rtol=1e-10)
        assert found.attrs == field().attrs and found.name == (change(field()).name or "values")
    xr.testing.assert_allclose(result.increment, result.state - change(field()), atol=1e-12)


@pytest.mark.parametrize("out", [False, True])
def test_a_dataset_gives_a_dataset(tmp_path, out):
    model = xr.Dataset({"o3": 2 * field(seed=2), "no2": field(), "height": field()[0].drop_vars("time")})
    model.attrs = {"checked": True, "history": None}
    options = {"field": ["no2", "o3"], "sigma": 0.05, "covariance": "ensemble", "max": {"o3": 20.5}, "no_report": True}
    result = hv.assimilate(model, readings(), **options, out=tmp_path if out else None)
    assert list(result.state) == ["no2", "o3"] and result.state.o3.max() == 20.5 and abs(result.increment.o3).min() > 0
    assert list(result.to_dataset()) == ["no2", "o3", "no2_increment", "o3_increment", "no2_std", "o3_std"]
    assert result.to_dataset().no2_std.attrs == {
        "units": "ug/m3",
        "long_name": "standard deviation of the analysis error in NO2",
    }


def test_a_stacked_field_can_be_written(tmp_path):
    model = field().stack(cell=["lat", "lon"])
    kept, written = (hv.assimilate(model, readings(), **FIXED, out=out, no_report=True) for out in (None, tmp_path))
    xr.testing.assert_identical(written.state, kept.state)
    assert kept.state.unstack().dims == field().dims


def test_an_array_is_given_dates_by_a_step_and_an_origin():
    flat = field().stack(cell=["lat", "lon"])
    times = {"time_step": pd.Timedelta(hours=1), "time_origin": np.datetime64("2024-03-12")}
    result = hv.assimilate(flat.values, readings(), points=hv.io.points_of(field()), **times, **FIXED)
    assert_allclose(result.state, hv.assimilate(flat, readings(), **FIXED).state)


def test_several_netcdf_files_give_one_field(reference, tmp_path):
    for name, steps in (("a_1.nc", slice(5, 8)), ("a_2.nc", slice(5))):
        field()[steps].to_netcdf(tmp_path / name)
    for out in (None, tmp_path / "out"):
        result = hv.assimilate(tmp_path / "a_*.nc", readings(), **FIXED, out=out, no_report=True)
        xr.testing.assert_identical(result.state, reference.state)


def test_packing_masks_members_and_calendars_are_read_as_in_a_file(tmp_path):
    model = xr.concat([field(seed=seed) for seed in (0, 2, 3)], "member").where(field().lon < 0.4)
    model = model.convert_calendar("noleap").assign_attrs(valid_range=np.array([-9000, 9000], "i2"))
    packing = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 10.0, "_FillValue": -32767}
    model.to_netcdf(tmp_path / "model.nc", encoding={"no2": packing})
    frame = readings().query("lon < 0.2")
    expected = hv.assimilate(tmp_path / "model.nc", frame, **FIXED).state
    assert expected.dims == ("time", "lat", "lon") and expected.isnull().sum() == 8 * 5 and not expected.encoding
    assert "valid_range" not in expected.attrs
    for number, decoding in enumerate(({}, {"decode_cf": False})):
        with xr.open_dataset(tmp_path / "model.nc", **decoding) as opened:
            for out in (None, tmp_path / str(number)):
                found = hv.assimilate(opened, frame, **FIXED, out=out, no_report=True).state.no2
                assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("out", [False, True])
def test_arrays_with_points(tmp_path, out):
    case = Case(tmp_path)
    np.save(tmp_path / "model.npy", case.background)
    np.save(tmp_path / "points.npy", case.points)
    inputs = {"background": tmp_path / "model.npy", "points": tmp_path / "points.npy"}
    run(tmp_path / "command", **inputs, observations=tmp_path / "sensors.csv", sigma=0.05, cutoff=1)
    expected, frame = np.load(tmp_path / "command" / "analysis.npy"), pd.read_csv(tmp_path / "sensors.csv")
    unplaced = xr.DataArray(case.background.T, dims=("node", "time"))
    for number, (model, form) in enumerate(
        [
            (case.background, expected),
            (case.background.reshape(12, 9, 9), expected.reshape(12, 9, 9)),
            (unplaced, expected.T),
        ]
    ):
        options = {"out": tmp_path / str(number) if out else None, "no_report": True}
        result = hv.assimilate(model, frame, points=case.points, sigma=0.05, cutoff=1, **options)
        assert type(result.state) is type(model)
        assert_allclose(result.state, form, rtol=1e-12)
    with pytest.raises(ValueError, match="the model object holds no positions.*add points="):
        hv.assimilate(unplaced, frame)


def test_an_array_on_the_sphere_takes_sensors_by_latitude_and_longitude():
    model = field()
    north, east = (axis.ravel() for axis in np.meshgrid(model.lat, model.lon, indexing="ij"))
    frame = pd.DataFrame({"step": 0, "lat": north[[3, 20]], "lon": east[[3, 20]], "value": [11.0, 9.0]})
    masked = np.ma.masked_array(model.values.reshape(8, -1), np.broadcast_to(np.arange(35) == 7, (8, 35)))
    result = hv.assimilate(masked, frame, points=hv.sphere_points(north, east), **FIXED | {"sigma": 1e-4})
    assert_allclose(result.state[0, [3, 20]], [11, 9], rtol=1e-6)
    assert_array_equal(result.state.mask, masked.mask)
    assert_allclose(result.to_dataset().latitude, north)


def test_vtk_files_and_a_series_give_flat_states(tmp_path):
    case = Case(tmp_path)
    run(tmp_path / "command", **case.sensors, cutoff=1)
    expected, series = open_series(tmp_path / "command", "c").read(), open_series(tmp_path / "model")
    for model, out in ((tmp_path / "model", None), (series, tmp_path / "out"), (series.files, None)):
        result = hv.assimilate(model, tmp_path / "sensors.csv", sigma=0.05, cutoff=1, out=out, no_report=True)
        assert_array_equal(result.state, expected)
        data = result.to_dataset()
        assert_array_equal(data.c_increment, expected - case.background)
        assert_allclose(np.column_stack([data.x, data.y]), case.points)
    hv.assimilate(series, tmp_path / "truth", sigma=1, time_step=60)
    assert series.times[-1] == 11


@pytest.mark.parametrize("form", [lambda m: m, sparse.csr_matrix.toarray, aslinearoperator])
@pytest.mark.parametrize("dims", [("time", "lat", "lon"), ("lon", "time", "lat")])
def test_observations_act_on_a_step_as_var3d_flattens_it(reference, dims, form):
    model, frame = field().transpose(*dims), readings()
    operator = hv.io.sensor_operator(sites(frame)[["lat", "lon"]], field=model).matrix
    given = hv.Observations(wide(frame), operator=form(operator))
    xr.testing.assert_allclose(hv.assimilate(model, given, **FIXED).state, reference.state.transpose(*dims))


def test_observations_are_tuned_for_as_a_table_is(rng):
    # Exact readings leave the search a flat valley, in which the last bit of the operator picks the third digit.
    frame = readings().assign(value=lambda own: own.value + rng.normal(0, 0.2, len(own)))
    operator = hv.io.sensor_operator(sites(frame)[["lat", "lon"]], field=field())
    result = hv.assimilate(field(), hv.Observations(wide(frame), operator=operator))
    assert result.summary["tuned_flags"] == hv.assimilate(field(), frame).summary["tuned_flags"] is not None


def test_the_seed_chooses_the_sensors_on_which_a_large_network_is_scored(rng):
    points = rng.random((4500, 2))
    model, given = waves(points, 3), hv.Observations(waves(points, 3, 1), 0.5, np.arange(4500))
    scores = [
        hv.tuning.cross_validate(model, given, hv.EnsembleCovariance(model), points=points, seed=seed)
        for seed in (0, 1)
    ]
    result = hv.assimilate(model, given, points=points, covariance="ensemble", seed=1)
    assert result.summary["held_out"]["analysis_rms"] == pytest.approx(scores[1].rms) != scores[0].rms


def test_observations_of_a_vector_array_and_with_correlated_errors(rng):
    model, nodes = rng.normal(size=(6, 10, 2)), [1, 4, 5]
    errors = 0.1 * (np.eye(3) + 0.5)
    given, flat = (
        hv.Observations(rng.normal(size=(6, 3)), operator=nodes, error_covariance=errors),
        model.reshape(6, -1),
    )
    expected = hv.var3d(flat, given, hv.EnsembleCovariance(flat))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "at sites left out")  # the readings are noise
        result = hv.assimilate(model, given, covariance="ensemble")
    assert_allclose(result.state, expected.state.reshape(model.shape))
    assert_allclose(result.std(), expected.std().reshape(model.shape))


@pytest.mark.parametrize(
    "form",
    [
        lambda truth: truth,
        lambda truth: truth.transpose("lon", "lat", "time").rename(None),
        lambda truth: truth.to_dataset().assign(other=truth),
        lambda truth: truth.values,
        lambda truth: open_series(truth),
        lambda truth: hv.Observations(truth.transpose("time", "lon", "lat")),
        lambda truth: hv.Observations(truth.values.reshape(8, -1)),
    ],
)
def test_whole_fields_as_readings(form):
    model, truth = field(), field(seed=1)
    expected = hv.var3d(model, hv.Observations(truth, 0.1), hv.EnsembleCovariance(model)).state
    xr.testing.assert_allclose(hv.assimilate(model, form(truth), sigma=0.1).state, expected)


@pytest.mark.parametrize("form", [lambda members: members.transpose(..., "member"), lambda members: members.values])
def test_an_ensemble_in_memory(form):
    members = field(5, seed=3).rename(time="member").drop_vars("member")
    expected = hv.var3d(field(), hv.Observations(field(seed=1), 0.1), hv.EnsembleCovariance(members)).state
    xr.testing.assert_allclose(hv.assimilate(field(), field(seed=1), sigma=0.1, ensemble=form(members)).state, expected)


class Square:
    def __call__(self, x):
        return x[:1] ** 2

    tangent = adjoint = __call__


TURNED = field().transpose("time", "lon", "lat")
REFUSED = {
    "model must be a file": (readings(), readings(), {}),
    "readings must be a file": (field(), {"a": 1}, {}),
    "sites must be a file name or a DataFrame": (field(), readings(), {"sites": 3}),
    "covariance must be one of": (field(), readings(), {"covariance": hv.EnsembleCovariance(field())}),
    "the model object has no field 'o3'": (field(), readings(), {"field": "o3"}),
    "with field=; its fields are a, b": (xr.Dataset({"a": field(), "b": field()}), readings(), {}),
    "the model object has its own positions": (field(), readings(), {"points": np.zeros((35, 2))}),
    "its first axis counts the steps": (field().values[0], readings(), {"points": np.zeros((35, 2))}),
    "is open already": (open_series(field()), readings(), {"field": "o3"}),
    "has 8 steps but the readings have 2": (field(), hv.Observations(np.ones((2, 1)), 1, [0]), {}),
    "needs a linear operator": (field(), hv.Observations(np.ones((8, 1)), 1, Square()), {}),
    "no errors of their own": (field(), hv.Observations(np.ones((8, 1)), 1, [0]), {"sigma": 2}),
    "scale= cannot apply to readings of type SensorTable": (field(), read_sensors(readings()), {"scale": 2}),
    "timezone= cannot apply": (field(), field(), {"timezone": "UTC", "sigma": 1}),
    "a bare array cannot be paired": (TURNED, TURNED.values.reshape(8, -1), {"sigma": 1}),
    "bare array cannot be": (TURNED, TURNED, {"sigma": 1, "ensemble": TURNED.values.reshape(8, -1)}),
    "not in order of time": (field()[[0, 2, 1]], readings(), {"window": 2}),
    "sigma must be a positive number, not '-1'": (field(), readings(), {"sigma": -1}),
    "cutoff must be a positive number, not True": (field(), readings(), {"cutoff": True}),
    r"seed must be a whole number of 0 or more, not \[1, 2\]": (field(), readings(), {"seed": [1, 2]}),
    "no_std must be True or False": (field(), readings(), {"no_std": "no"}),
    "solver must be one of 'auto'": (field(), readings(), {"solver": "lu"}),
    "completes a run in the folder out=": (field(), readings(), {"resume": True}),
    "not both": (field(), readings(), {"day_first": True, "month_first": True}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_with_its_cause(message):
    model, given, options = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        hv.assimilate(model, given, **options)


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match="no option 'columns'; did you mean column="):
        hv.assimilate(field(), readings(), columns={})


@pytest.mark.parametrize(
    ("options", "argument", "flag"),
    [
        ({"covariance": "ensemble"}, "give sigma=.*covariance='auto'", "give --sigma.*--covariance auto"),
        ({"time_step": 1}, "leave time_step= out", "leave --time-step out"),
        ({"time_origin": "2024-03-12"}, "time_origin= is only", "--time-origin is only"),
        ({"time_tolerance": "soon"}, "time_tolerance= must be", "--time-tolerance must be"),
        ({"timezone": "Mars"}, "timezone='Europe/London'", "--timezone Europe/London"),
        ({"column": "place=a"}, "a role in column=", "a role in --column"),
        ({"min": 2, "max": 1}, "min= is above max=", "--min is above --max"),
        ({"min": "o3=1"}, r"write min=\{'FIELD': 1.0\}", "write --min FIELD=1,"),
        ({"window": 2, "rank": 2}, "window= needs members", "--window needs members"),
        ({"window": 8}, "shorten window=", "shorten --window"),
        ({"tolerance": 2, "sigma": 1, "cutoff": 99}, "tolerance= is a relative", "--tolerance is a relative"),
        ({"log": True}, "log= needs it", "--log needs it"),
    ],
)
def test_an_error_names_the_argument_in_python_and_the_flag_on_the_command_line(
    files, tmp_path, capsys, options, argument, flag
):
    with pytest.raises(ValueError, match=argument) as raised:
        hv.assimilate(*files.values(), **options)
    assert "--" not in str(raised.value)
    assert main(arguments(tmp_path, **files, **options)) == 1
    assert re.search(flag, said := capsys.readouterr().err) and not re.search(r"[a-z]=", said)


def test_a_warning_is_given_once_and_kept_in_the_summary():
    with pytest.warns(hv.HyvarWarning, match="does not use rank=") as caught:
        result = hv.assimilate(field(), readings(), **FIXED, rank=2)
    assert result.summary["warnings"] == [str(warning.message) for warning in caught]
    assert caught[0].filename == __file__


def test_every_flag_is_an_argument_and_both_are_documented():
    parser = build_parser()._subparsers._group_actions[0].choices["run"]
    flags = {flag for action in parser._actions for flag in action.option_strings} - {"-h", "--help"}
    names = set(inspect.signature(hv.assimilate).parameters) - {"model", "readings", "comm"}
    typed = names - {"covariates"} | {"covariate", "background", "observations"}
    assert {flag[2:].replace("-", "_") for flag in flags} == typed
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert [flag for flag in flags if not re.search(rf"{flag}\b(?!-)", manual)] == []


def test_the_repr_says_how_well_it_did(reference):
    held = reference.summary["held_out"]
    assert repr(reference).startswith("<Assimilation of no2: 8 steps of 35 values\n  held-out error")
    assert f"{held['background_rms']:.4g} before, {held['analysis_rms']:.4g} after" in repr(reference)


@pytest.mark.parametrize("out", [False, True])
def test_the_plot_shows_the_step_asked_for(tmp_path, out):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    result = hv.assimilate(field(), readings(), **FIXED, out=tmp_path if out else None, no_report=True)
    for step, figure in ((4, result.plot()), (7, result.plot(-1, field="no2"))):
        expected = field(), result.state, result.increment, result.std()
        for ax, values in zip(figure.axes, expected, strict=True):
            assert_allclose(ax.collections[0].get_array().reshape(5, 7), values[step], atol=1e-12)
        assert f"step {step}" in figure.get_suptitle()
        pyplot.close(figure)


def test_what_a_result_cannot_give_is_refused(files, tmp_path):
    result = hv.assimilate(*files.values(), **FIXED, no_std=True, out=tmp_path, no_report=True)
    assert list(result.to_dataset()) == ["no2", "no2_increment"]
    with pytest.raises(ValueError, match="no_std=True"):
        result.std()
    with pytest.raises(ValueError, match="is an input"):
        result.report(files["observations"])
    with pytest.raises(FileExistsError, match="overwrite=True or resume=True"):
        hv.assimilate(*files.values(), **FIXED, out=tmp_path)
    hv.assimilate(*files.values(), **FIXED, alpha=2, out=tmp_path, overwrite=True, no_report=True)
    with pytest.raises(OSError, match="moved or replaced since this run"):
        result.to_dataset()
    with pytest.raises(ValueError, match="nothing to map"):
        hv.assimilate(field().values.reshape(8, -1), field(seed=1).values.reshape(8, -1), sigma=1).plot()


def test_the_file_behind_an_xarray_object_is_never_replaced(tmp_path):
    field().to_netcdf(tmp_path / "analysis.nc")
    with xr.open_dataarray(tmp_path / "analysis.nc") as model, pytest.raises(ValueError, match="is an input"):
        hv.assimilate(model, readings(), out=tmp_path, overwrite=True)


def test_a_run_on_data_in_memory_resumes_only_with_the_same_data(reference, tmp_path, monkeypatch):
    monkeypatch.setattr(_history, "BLOCK_BYTES", 3 * 16 * 35)
    solve, options = _solve.BlockSolver.__call__, FIXED | {"out": tmp_path, "no_report": True}

    def interrupted(self, block, *rest):
        if block[0]:
            raise KeyboardInterrupt
        return solve(self, block, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="resume=True completes"):
        patch.setattr(_solve.BlockSolver, "__call__", interrupted)
        hv.assimilate(field(), readings(), **options)
    for role, inputs in {
        "background": (field() + 1e-9, readings()),
        "observation": (field(), readings().assign(value=lambda frame: frame.value + 1e-9)),
    }.items():
        with pytest.raises(ValueError, match=f"the {role} data has been changed"):
            hv.assimilate(*inputs, **options, resume=True)
    xr.testing.assert_allclose(hv.assimilate(field(), readings(), **options, resume=True).state, reference.state)


def test_with_out_memory_does_not_grow_with_a_lazy_field(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(_history, "BLOCK_BYTES", 1 << 19)
    monkeypatch.setattr("hyvar.io._reader.BLOCK_BYTES", 1 << 19)
    peaks, axis = [], np.linspace(0, 1, 200)
    options = {"sigma": 1, "covariance": "ensemble", "ensemble": rng.normal(size=(4, 200**2)), "no_report": True}
    for steps in (13, 13, 33):
        values = 10 + rng.normal(size=(steps, 1, 1)) + np.zeros((200, 200))
        xr.DataArray(values, {"y": axis, "x": axis}, ("time", "y", "x"), "c").to_netcdf(tmp_path / "model.nc")
        with xr.open_dataarray(tmp_path / "model.nc") as model:
            tracemalloc.start()
            hv.assimilate(model, model, **options, out=tmp_path / str(len(peaks)))
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[2] - peaks[1] < 20 * 8 * 200**2 / 4


def test_results_that_do_not_fit_are_refused_before_any_work():
    long = np.broadcast_to(np.ones(1000), (10_000, 1000))
    with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError, match="give out= to stream"):
        patch.setattr("hyvar._checks.available_memory", lambda: 1e8)
        hv.assimilate(long, long, sigma=1)


@pytest.mark.parametrize("where", ["terminal", "notebook"])
def test_progress_shows_in_a_terminal_and_in_a_notebook(capsys, monkeypatch, where):
    if where == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        shell = types.SimpleNamespace(kernel=object())
        monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    hv.assimilate(field(), readings(sites=14))
    shown = capsys.readouterr()[where == "terminal"]
    assert "tuning" in shown and re.search(r"analysing.*/8 \[", shown)
    hv.assimilate(field(), readings(), **FIXED, quiet=True)
    assert capsys.readouterr() == ("", "")


def test_what_was_understood_goes_to_the_log(caplog):
    with caplog.at_level(logging.INFO, "hyvar"):
        result = hv.assimilate(field(), readings(sites=14))
    assert result.summary["notes"][-1] in caplog.text and result.summary["tuned_flags"] in caplog.text


def test_threads_are_restored():
    before = hv.kernels.threads()
    hv.assimilate(field(), readings(), **FIXED, threads=before + 1)
    assert hv.kernels.threads() == before


@pytest.mark.filterwarnings("ignore::hyvar.HyvarWarning")
def test_real_ozone_as_xarray_and_a_shuffled_frame_gives_what_the_command_gives(data, tmp_path):
    folder = data / "real" / "us_o3"
    inputs = {"background": folder / "model.nc", "observations": folder / "readings.csv", "sites": folder / "sites.csv"}
    summary = run(tmp_path, **inputs)
    frame, places = (shuffled(pd.read_csv(inputs[name])) for name in ("observations", "sites"))
    with xr.open_dataarray(folder / "model.nc") as model, xr.open_dataset(tmp_path / "analysis.nc") as written:
        result = hv.assimilate(model, frame, sites=places)
        xr.testing.assert_equal(result.to_dataset().astype("f4"), written)
    assert comparable(result.summary) == comparable(summary)
