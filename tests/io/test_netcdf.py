import itertools

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import hyvar as hv
from hyvar.io import open_series, points_of, sensor_operator
from model_files import IRIS, write_netcdf

NORTH, EAST = np.array([60.0, 50, 40]), np.array([170.0, 180, -170, -160])
VALUES = np.arange(120.0).reshape(5, 2, 3, 4)


def grid(values=VALUES, dimensions="when p j i", start=0, calendar="standard", **attributes):
    return {
        "when": ("when", start + np.arange(5.0), {"units": "days since 2000-02-27", "calendar": calendar}),
        "p": ("p", [850.0, 500.0], {"units": "hPa"}),
        "j": ("j", NORTH, {"units": "degrees_north"}),
        "i": ("i", EAST, {"units": "degrees_east"}),
        "v": (dimensions, values, {"units": "K", **attributes}),
    }


@pytest.mark.parametrize("order", list(itertools.permutations(range(4)))[::3])
def test_dimensions_in_any_order(tmp_path, order):
    dimensions = " ".join(np.array(["when", "p", "j", "i"])[list(order)])
    series = open_series(write_netcdf(tmp_path / "a.nc", grid(VALUES.transpose(order), dimensions)))
    assert_array_equal(series.read(), VALUES.reshape(5, -1))
    assert_array_equal(series.read([3, 0, 1]), VALUES.reshape(5, -1)[[3, 0, 1]])
    assert (series.fields[0].shape, series.fields[0].units) == ((2, 3, 4), "K")
    assert_allclose(series.sensor_operator([[55, 185, 675]]).matrix @ series.read(0), [VALUES[0, :, :2, 1:3].mean()])
    with xr.open_dataset(series.write(tmp_path / "out", series.read() * 2)) as back:
        assert_array_equal(back.v, 2 * VALUES.transpose(order))
        assert_array_equal(back.v_increment, VALUES.transpose(order))
        assert (back.title, back.v.units, back.p.units) == ("synthetic", "K", "hPa")


@pytest.mark.parametrize(
    ("dtype", "fill", "attributes"),
    [
        ("f4", 9.96921e36, {}),
        ("f8", 9.97e36, {}),
        ("f4", 9.96921e36, {"_FillValue": np.float32(-1)}),
        ("f4", -99, {"missing_value": np.float32(-99)}),
        ("f8", np.nan, {"valid_range": [0.0, 200.0]}),
        ("i2", -5, {"_FillValue": np.int16(-5), "scale_factor": 0.01, "add_offset": 270.0}),
    ],
)
def test_fills_stay_masked_and_an_analysis_may_leave_the_stored_range(tmp_path, dtype, fill, attributes):
    raw = VALUES.astype(dtype)
    raw[..., 0, 0] = fill
    series = open_series(write_netcdf(tmp_path / "a.nc", grid(raw, **attributes), "NETCDF3_CLASSIC"))
    expected = VALUES * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    expected[..., 0, 0] = np.nan
    assert_allclose(series.read(), expected.reshape(5, -1))
    with netCDF4.Dataset(series.write(tmp_path / "out", series.read() + 5000)) as back:
        assert back.data_model == "NETCDF3_CLASSIC"
        assert_array_equal(back["v"][:].mask, np.isnan(expected))
        assert_allclose(back["v"][:].filled(np.nan), expected + 5000)


def test_many_files_are_ordered_by_time_in_their_own_calendar(tmp_path):
    for name, start in (("early", 0), ("after", 5)):
        write_netcdf(tmp_path / f"{name}.nc", grid(VALUES + 1000 * start, start=start, calendar="360_day"))
    series = open_series(tmp_path)
    assert series.times[3].isoformat() == "2000-02-30T00:00:00"
    assert_array_equal(series.read(slice(4, 6))[:, 0], [96, 5000])
    series.write(tmp_path / "out", series.read() + 1)
    assert_array_equal(open_series(tmp_path / "out", "v").read(), series.read() + 1)
    write_netcdf(tmp_path / "moved.nc", grid(calendar="360_day") | {"j": ("j", NORTH + 1, {"units": "degrees_N"})})
    with pytest.raises(ValueError, match="moved.nc: its grid"):
        open_series(tmp_path)


@pytest.mark.parametrize("model", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_a_file_that_lacks_its_last_value_is_refused(tmp_path, model):
    path = write_netcdf(tmp_path / "wrfout", grid(), model)
    assert len(open_series(path)) == 5
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(OSError, match="wrfout is truncated"):
        open_series(path).read()


def test_a_member_dimension(data, tmp_path):
    series = open_series(data / "era5-members.nc", ["t", "z"])
    with xr.open_dataset(data / "era5-members.nc", decode_timedelta=False) as source:
        assert_array_equal(series.times, source.time)
        assert_array_equal(series.read_members(2)[:, series.fields[1].entries], source.z[:, 2].values.reshape(10, -1))
        with xr.open_dataset(series.write(tmp_path, series.read()), decode_timedelta=False) as back:
            assert_allclose(back.t, source.t.astype(float).mean("number"), rtol=1e-7)
    assert_array_equal(np.unique(series.points.vertical), [500, 850])
    assert np.ptp(series.points.horizontal[:120], axis=0).max() < 1e-9, "a pole is one point"


def test_a_rotated_pole_lands_where_the_model_ran():
    # The file's terrain is that of the Welsh border.
    positions = open_series(IRIS / "hybrid_height.nc").positions
    assert_allclose(positions[:, :2].mean(axis=0), [52.4, -3.1], atol=0.05)


def test_an_xarray_field_gets_points_and_an_operator_in_its_own_order(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", grid(VALUES.transpose(3, 0, 1, 2), "i when p j", calendar="noleap"))
    field = xr.load_dataset(path).v
    expected = hv.sphere_points(NORTH, EAST[:, None, None], np.array([[850], [500]]))
    assert_allclose(points_of(field).horizontal, expected.horizontal)
    assert_array_equal(points_of(xr.Dataset({"a": field, "b": field})).vertical, np.tile(expected.vertical, 2))
    matrix = sensor_operator([[55, 185, 675]], field=field).matrix
    assert_allclose(matrix @ field.isel(when=0).values.ravel(), [VALUES[0, :, :2, 1:3].mean()])


SAMPLES = [path for path in sorted(IRIS.rglob("*.nc")) if path.stem[:3] not in ("E1_", "SOI")]


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_iris_samples_are_read_interpolated_and_written_back(tmp_path, path):
    field = {"atlantic_profiles": "theta", "space_weather": "Ne"}.get(path.stem)
    series = open_series(path, field)
    name, states = series.fields[0].name, series.read()
    with netCDF4.Dataset(path) as source, netCDF4.Dataset(series.write(tmp_path, states + 1)) as back:
        assert_array_equal(states.ravel(), np.ma.filled(source[name][:].astype(float), np.nan).ravel())
        assert_allclose(back[name][:].filled(np.nan).ravel(), states.ravel() + 1, rtol=1e-6)
        source.set_auto_mask(False)
        back.set_auto_mask(False)
        for other in set(source.variables) - {name}:
            assert_array_equal(back[other][...], source[other][...])
            assert set(back[other].ncattrs()) == set(source[other].ncattrs())
    assert len(series) == {"A1B": 240, "ost": 54, "vls": 150}.get(path.stem[:3], 1)
    nodes = np.flatnonzero(~np.isnan(states[0]))[::97][:40]
    assert_allclose(series.sensor_operator(series.positions[nodes]).matrix @ states[0], states[0, nodes], rtol=1e-6)
