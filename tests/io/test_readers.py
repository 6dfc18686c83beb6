"""The contract of a reader, which every format keeps, and the one set of rules for files and xarray objects."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hyvar.io import Portion, Request, field_names, open_reader, open_series, points_of
from hyvar.io._formats import READERS, locate
from model_files import IRIS, square, waves, write_vtu

POINTS, CELLS = square(4)
VALUES = waves(POINTS, 3)
GRID = xr.DataArray(VALUES.reshape(3, 4, 4), {"y": POINTS[::4, 1], "x": POINTS[:4, 0]}, ("time", "y", "x"), "c")


def source_of(kind, folder):
    """The same series in each format, and the points that it needs."""
    if kind == "VtkReader":
        return [write_vtu(folder / f"a_{k}.vtu", POINTS, CELLS, {"c": row}) for k, row in enumerate(VALUES)], None
    if kind == "NetcdfReader":
        GRID.transpose("x", "time", "y").to_netcdf(folder / "a.nc")
        return folder / "a.nc", None
    if kind == "NpyReader":
        np.save(folder / "a.npy", VALUES)
        return folder / "a.npy", POINTS
    return {"XarrayReader": (GRID.transpose("x", "time", "y"), None), "ArrayReader": (VALUES, POINTS)}[kind]


@pytest.mark.parametrize("kind", [*(reader.__name__ for reader in READERS), "XarrayReader", "ArrayReader"])
def test_a_reader_keeps_the_contract(kind, tmp_path):
    source, points = source_of(kind, tmp_path)
    reader = open_reader(source, Request(points=points))
    assert type(reader).__name__ == kind and field_names(source) == [reader.fields[0].name]
    for path in reader.files:
        assert [other for other in READERS if other.recognises(path)] == [locate(source, "source")[0]]
    assert_array_equal(reader.times, [0, 1, 2])
    assert_allclose(reader.positions, POINTS)
    assert_array_equal(reader.read([2, 0]), VALUES[[2, 0]])
    assert_array_equal(np.concatenate([next(reader.steps([1], Portion(k, 5))).state for k in range(5)]), VALUES[1])
    assert_allclose(reader.place(POINTS[[5]], None)[0] @ VALUES[0], VALUES[0, 5])
    assert bool(list(reader.held_in_memory())) == (kind not in ("VtkReader", "NetcdfReader"))

    written = open_series(source, points=points).write(tmp_path / "out", 2 * VALUES, std=np.ones(16))
    for quantity, expected in {"analysis": 2 * VALUES, "increment": VALUES, "std": np.ones((3, 16))}.items():
        assert_array_equal(reader.results([written], quantity, [2, 1]), expected[[2, 1]])
    assert reader.labelled(VALUES)[reader.fields[0].name].sum() == pytest.approx(VALUES.sum())
    assert np.size(reader.restore(VALUES)) == VALUES.size


@pytest.mark.parametrize(
    "name",
    [
        "A1B_north_america.nc",
        "hybrid_height.nc",
        "orca2_votemper.nc",
        "ostia_monthly.nc",
        "rotated_pole.nc",
        "SOI_Darwin.nc",
        "space_weather.nc",
        "toa_brightness_stereographic.nc",
        "vlstr_type.nc",
    ],
)
@pytest.mark.parametrize("decoding", [{}, {"decode_times": False}, {"decode_coords": "all"}])
@pytest.mark.filterwarnings("ignore")  # of xarray, about what it decodes
def test_a_real_file_and_its_xarray_object_are_one_series(name, decoding):
    field = field_names(IRIS / name)[0]
    with xr.open_dataset(IRIS / name, **decoding) as data:
        stored, opened = open_series(IRIS / name, field), open_series(data, field)
        assert (opened.fields, opened.geographic, opened.members) == (stored.fields, stored.geographic, stored.members)
        assert_array_equal(opened.times, stored.times)
        assert_array_equal(opened.positions, stored.positions)
        assert_array_equal(opened.read(-1), stored.read(-1))
        assert opened.files == (IRIS / name,)


@pytest.mark.parametrize(("time", "member"), [("valid_time", "number"), ("Time", "ens"), ("t", "realization")])
def test_names_of_dimensions_mean_the_same_everywhere(tmp_path, time, member):
    data = xr.concat([GRID, 3 * GRID], member).rename(time=time)
    data.to_netcdf(tmp_path / "a.nc")
    for series in (open_series(data), open_series(tmp_path / "a.nc")):
        assert (series.members, series.shape) == (2, (3, 16))
        assert_array_equal(series.read_members(1), [VALUES[1], 3 * VALUES[1]])
    assert_allclose(points_of(data).horizontal, POINTS)


def test_lead_times_are_seconds():
    assert_array_equal(open_series(GRID.assign_coords(time=pd.to_timedelta([0, 1, 2], "h"))).times, [0, 3600, 7200])


def test_points_for_an_xarray_object_follow_its_own_order():
    bare = GRID.drop_vars(["x", "y"]).transpose("time", "x", "y")
    own = POINTS.reshape(4, 4, 2).swapaxes(0, 1).reshape(16, 2)
    assert_allclose(open_series(bare, points=own).positions, POINTS)
