"""A DataFrame is read as the file that it came from."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hyvar.io import read_sensors
from in_memory import readings, shuffled

FILES = {
    "long": ("time,site,x,y,value,sigma\n0,B,1,2,1.234,0.5\n0,A,3,4,,0.5\n60,B,1,2,1e-9,\n60,A,3,4,7,0.25\n", {}),
    "wide": ("date,Roof,Kerb\n2024-03-12 00:00,1,2\n2024-03-12 01:00,No data,4\n", {}),
    "repeated headings": (
        "date,NO2,status,O3,status\n2024-03-12,1,bad,2,ok\n2024-03-13,3,ok,4,bad\n",
        {"species": "O3"},
    ),
    "a point in a name": ("step,site,PM2,PM2.5\n0,A,1,2\n1,A,3,4\n", {"species": "PM2.5"}),
    "row numbers": (",step,site,value\n0,0,A,1\n1,1,A,3\n", {}),
    "sites in rows": ("site,lat,lon,2024-03-12,2024-03-13\nB,51,0,1,2\nA,52,1,3,4\n", {}),
    "parts of a date": ("year,month,day,hour,site,value\n2024,3,12,0,7,1\n2024,3,12,1,7,2\n", {}),
    "title rows": ("Station data,,\nSite,Roof,Kerb\ndate,no2,no2\n2024-03-12,1,2\n2024-03-13,3,4\n", {}),
}


def assert_same(table, other):
    for name in ("sites", "site", "times", "values", "sigma", "positions", "axes", "unit"):
        assert_array_equal(getattr(table, name), getattr(other, name), name)


@pytest.mark.parametrize(
    "types", [lambda frame: frame, pd.DataFrame.convert_dtypes, lambda frame: frame.astype("category")]
)
@pytest.mark.parametrize("layout", FILES)
def test_a_frame_gives_what_its_file_gives(tmp_path, layout, types):
    text, options = FILES[layout]
    (tmp_path / "the DataFrame.csv").write_text(text)
    frame = types(pd.read_csv(io.StringIO(text)))
    assert_same(read_sensors(frame, **options), read_sensors(tmp_path / "the DataFrame.csv", **options))


@pytest.mark.parametrize("steps", [1, 8])
def test_a_shuffle_changes_nothing(steps):
    frame = readings(steps)
    table = read_sensors(shuffled(frame))
    assert_same(table, read_sensors(frame))
    assert_same(table, read_sensors(frame.sample(frac=1, random_state=1)))
    assert_array_equal(table.values, frame.value)


def test_two_levels_of_columns():
    frame = readings().assign(o3=lambda own: 2 * own.value).rename(columns={"value": "no2"})
    wide = frame.pivot(index="time", columns="site", values=["no2", "o3"]).rename_axis(columns=["species", "site"])
    for form in (wide, wide.swaplevel(axis=1)):
        table = read_sensors(form, species="o3", sites=frame[["site", "lat", "lon"]])
        assert_same(table, read_sensors(frame, species="o3"))


def test_an_unnamed_index_of_dates_is_the_time():
    frame = pd.DataFrame({"Roof": [1.0, 2.0]}, pd.to_datetime(["2024-03-12 00:00", "2024-03-12 00:30"]))
    assert_array_equal(read_sensors(frame).times, frame.index.values)


def test_local_times_keep_their_offsets_when_the_clocks_go_back():
    times = pd.date_range("2024-10-27 00:00", periods=3, freq="60min", tz="UTC")
    frame = pd.DataFrame({"time": times.tz_convert("Europe/London"), "Roof": [1.0, 2.0, 3.0]})
    assert_array_equal(read_sensors(shuffled(frame)).times, times.tz_convert(None))


def test_an_hour_that_comes_twice_is_not_guessed_from_shuffled_rows():
    clocks = ["00:00", "01:00", "01:00", "02:00", "03:00"]
    frame = pd.DataFrame({"time": [f"2024-10-27 {clock}" for clock in clocks], "Roof": np.arange(5.0)})
    assert_array_equal(read_sensors(frame, timezone="Europe/London").values, np.arange(5))
    with pytest.raises(ValueError, match="happened twice"):
        read_sensors(frame.iloc[[3, 2, 0, 1, 4]], timezone="Europe/London")


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame(), "the DataFrame"),
        (pd.DataFrame({"time": [], "value": []}), "the DataFrame: found no header with data"),
        (pd.DataFrame({"step": [0, 1], "x": [1, "far"], "value": 1.0}), "the DataFrame, line 3: x is 'far'"),
    ],
)
def test_a_bad_frame_is_refused_with_its_line(frame, message):
    with pytest.raises(ValueError, match=message):
        read_sensors(frame)
