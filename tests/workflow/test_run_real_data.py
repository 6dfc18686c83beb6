import runpy
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import LinearNDInterpolator

from command_line import run, write_table
from hyvar.io import open_series
from model_files import IRIS, read_vtu, write_netcdf


def share_left(analysis, background, truth):
    return np.sqrt(np.nansum((analysis - truth) ** 2) / np.nansum((background - truth) ** 2))


@pytest.fixture
def cylinder(data):
    folder = data / "cylinder"
    return {"background": folder / "background", "observations": folder / "observed", "field": "Velocity"}


@pytest.mark.parametrize(
    ("options", "known"),
    [
        ({"covariance": "ensemble", "members": 40, "sampling": "mean"}, 0.0061944),
        ({"covariance": "tsvd", "rank": 28}, 0.0058315),
    ],
)
def test_the_cylinder_gives_the_known_answers(tmp_path, cylinder, options, known):
    summary = run(tmp_path, **cylinder, magnitude=True, sigma=3e-4, **options)
    assert summary["background_error"] == pytest.approx(0.0557844, abs=5e-8)
    assert summary["analysis_error"] == pytest.approx(known, abs=5e-8)
    assert (summary["observations_used"], summary["format_version"]) == (100 * 11136, 1)
    assert options.items() <= summary["settings"].items()
    assert 0.9 * 28 < summary["diagnostics"]["degrees_of_freedom"] < 39
    written = open_series(tmp_path, "Velocity_magnitude").read()
    truth = open_series(cylinder["observations"], "Velocity", magnitude=True).read()
    errors = np.linalg.norm(written - truth, axis=1) / np.linalg.norm(truth, axis=1)
    assert errors.mean() == pytest.approx(known, abs=5e-8)


def test_sensors_correct_the_cylinder_where_they_did_not_look(tmp_path, cylinder, rng):
    truth = open_series(cylinder["observations"], "Velocity", magnitude=True)
    positions = rng.uniform([0.3, 0], [2.2, 0.41], (40, 2))
    operator = truth.sensor_operator(positions).matrix
    readings = np.column_stack([truth.read() @ operator.T, np.ones(100)])
    table = write_table(tmp_path / "s.csv", [*positions, (0.2, 0.2)], readings, times=np.arange(1, 101) + 0.1)
    summary = run(tmp_path / "out", **cylinder | {"observations": table}, magnitude=True, no_report=False)
    assert summary["settings"]["covariance"] == "fitted"
    assert "inside a building" in summary["dropped_sensors"]["S40"]
    unseen = operator.getnnz(axis=0) == 0
    analysis = open_series(tmp_path / "out", "Velocity_magnitude").read()
    background = open_series(cylinder["background"], "Velocity", magnitude=True).read()
    assert share_left(analysis[:, unseen], background[:, unseen], truth.read()[:, unseen]) < 0.5
    assert "S39" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_sensors_correct_the_adaptive_saline_series(tmp_path, data, rng):
    # The model lags the truth by five outputs.
    files, name = open_series(data / "saline", "SoluteMassFraction").files, "SoluteMassFraction"
    model = files[2:42:2]
    truths = [LinearNDInterpolator((step := read_vtu(path))["xyz"][:, :2], step[name]) for path in files[7:47:2]]
    positions = rng.uniform([0, -1], [2, 0], (40, 2))
    table = write_table(tmp_path / "s.csv", positions, np.array([truth(positions) for truth in truths]))
    run(tmp_path / "out", background=list(model), observations=table, field=name, min=0)
    rows = []
    for index, (path, truth) in enumerate(zip(model, truths, strict=True)):
        before, after = read_vtu(path), read_vtu(tmp_path / "out" / f"analysis_{index:02}.vtu")
        assert_array_equal(after["xyz"], before["xyz"])
        assert_allclose(after[name], before[name] + after[f"{name}_increment"], atol=1e-15)
        unseen = open_series(path, name).sensor_operator(positions).matrix.getnnz(axis=0) == 0
        rows.append(np.array([after[name], before[name], truth(before["xyz"][:, :2])])[:, unseen])
    analysis, background, truth = np.hstack(rows)
    assert analysis.min() >= 0
    assert share_left(analysis, background, truth) < 0.8


@pytest.mark.parametrize("options", [{}, {"covariance": "hybrid", "static": "diffusion", "sigma": 0.1}])
def test_buoys_correct_sea_temperature_and_land_stays_land(tmp_path, rng, options):
    # Two years stand for the model, and the next two for the truth.
    with netCDF4.Dataset(IRIS / "ostia_monthly.nc") as source:
        north, east, sea = (source[name][:] for name in ("latitude", "longitude", "surface_temperature"))
    variables = {
        "lat": ("lat", north, {}),
        "lon": ("lon", east, {}),
        "sst": ("time lat lon", sea[:24].filled(9.96921e36), {}),
    }
    background, truth = (sea[start : start + 24].filled(np.nan).reshape(24, -1) for start in (0, 24))
    land = np.isnan(truth[0])
    nodes = [*rng.choice(np.flatnonzero(~land), 50, replace=False), np.flatnonzero(land)[500]]
    rows, columns = np.unravel_index(nodes, sea.shape[1:])
    positions = np.column_stack([north[rows], (east[columns].astype(float) + 180) % 360 - 180])
    table = write_table(tmp_path / "s.csv", positions, np.nan_to_num(truth[:, nodes], nan=300), "latitude,longitude")
    summary = run(
        tmp_path / "out", background=write_netcdf(tmp_path / "sea.nc", variables), observations=table, **options
    )
    assert summary["dropped_sensors"] == {"S50": "in a masked cell, such as land"}
    with netCDF4.Dataset(tmp_path / "out" / "analysis.nc") as result:
        for name in ("sst", "sst_increment", "sst_std"):
            assert_array_equal(result[name][:].mask, sea[:24].mask)
        analysis = result["sst"][:].filled(np.nan).reshape(24, -1)
    assert share_left(*(np.delete(series, nodes, axis=1) for series in (analysis, background, truth))) < 0.7


def test_a_member_dimension_gives_each_step_its_own_covariance(tmp_path, data):
    with netCDF4.Dataset(data / "era5-members.nc") as source:
        t, z = (np.asarray(source[name][:], float) for name in "tz")
    readings = t[:, :, 1, 10, 119].mean(axis=0)[:, None] + 1
    times = ["2017-01-01T00:00", "2017-01-01T12:00", "2017-01-02T00:00", "2017-01-02T12:00"]
    table = write_table(tmp_path / "s.csv", [(60, -3)], readings, "latitude,longitude", times)
    options = {"field": ["z", "t"], "observed_field": "t", "height": 500, "sigma": 0.1, "covariance": "ensemble"}
    run(tmp_path / "out", background=data / "era5-members.nc", observations=table, **options, no_report=False)
    seen = t[:, :, 1, 10, 119] - t[:, :, 1, 10, 119].mean(axis=0)
    expected = np.einsum("mkljx,mk->kljx", z - z.mean(axis=0), seen / 9 / (seen.var(axis=0, ddof=1) + 0.01))
    with netCDF4.Dataset(tmp_path / "out" / "analysis.nc") as result:
        assert_allclose(result["z_increment"][:], expected, rtol=1e-6, atol=1e-6)
    assert (tmp_path / "out" / "report.html").exists()


def test_every_layout_of_the_sample_readings_gives_one_analysis(tmp_path, data, rng):
    variables = {
        "time": ("time", np.arange(22.0, 28), {"units": "hours since 2024-03-12"}),
        "lat": ("lat", [51.52, 51.5, 51.48], {}),
        "lon": ("lon", [359.85, 359.9, 359.95], {}),
        "no2": ("time lat lon", rng.uniform(20, 40, (6, 3, 3)), {}),
    }
    options = {"background": write_netcdf(tmp_path / "a.nc", variables), "sigma": 2, "covariance": "ensemble"}
    options |= {"sites": data / "sensors" / "sites.csv", "missing": -200}
    results = []
    for name in ("clean", "long-by-species", "site-blocks", "wide-semicolons"):
        assert run(tmp_path / name, observations=data / "sensors" / f"{name}.csv", **options)["observations_used"] == 5
        results.append(open_series(tmp_path / name, "no2_increment").read())
        assert_allclose(results[-1], results[0], atol=1e-10)
    assert_array_equal(results[0].any(axis=1), [False, True, True, True, False, False])


def test_the_example_from_files_to_a_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "from_files.py"), run_name="__main__")
    assert found["after"] < found["before"] / 2
    assert (tmp_path / "from-files" / "from_files.png").read_bytes().startswith(b"\x89PNG")
