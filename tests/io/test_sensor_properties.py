import csv
import datetime as dt
import io
import traceback
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hyvar.io import SensorTable, read_sensors

NAMES = ["North Road", "Müller-Straße", "A, west", 'The "Green"', "St John's; 2", "007", "<b>$x$"]
FORMATS = ["%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%y %H.%M.%S", "%d-%b-%Y %H:%M"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@settings(max_examples=120)
@given(
    names=st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True),
    hours=st.lists(st.integers(1, 9000), max_size=5, unique=True),
    seed=st.integers(0, 99),
    wide=st.booleans(),
    delimiter=st.sampled_from(",;\t|"),
    comma=st.booleans(),
    stamp=st.sampled_from(FORMATS),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    blank=st.sampled_from(["", "NA", "No data", "-200"]),
    titles=st.lists(st.sampled_from([[], ["Export of 02/04/2024"], ["Date", "02/04/2024"], ["Rows", "12"]])),
    ending=st.sampled_from(["\n", "\r\n"]),
)
def test_any_way_of_writing_gives_the_readings_back(
    path, names, hours, seed, wide, delimiter, comma, stamp, encoding, case, blank, titles, ending
):
    rng = np.random.default_rng(seed)
    times = [dt.datetime(2024, 1, 25) + dt.timedelta(hours=hour) for hour in [0, *hours]]
    values = np.round(rng.normal(size=(len(times), len(names))) * 10.0 ** rng.integers(0, 5), 2) + 1e-4
    values[1:][rng.random(values[1:].shape) < 0.3] = np.nan

    def cell(value):
        return blank if np.isnan(value) else repr(float(value)).replace(".", "," if comma else ".")

    stamped = [(time.strftime(stamp), row) for time, row in zip(times, values, strict=True)]
    if wide:
        rows = [[case("time"), *names], *([time, *map(cell, row)] for time, row in stamped)]
    else:
        rows = [[case("site"), case("time"), case("value")]]
        rows += [[name, time, cell(v)] for time, row in stamped for name, v in zip(names, row, strict=True)]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=ending).writerows([*titles, *rows, [], ["End"]])
    path.write_bytes(text.getvalue().encode(encoding))

    table = read_sensors(path, missing=-200)
    assert table.sites == tuple(names)
    np.testing.assert_array_equal(table.match(times, tolerance=0).values, values)


@settings(max_examples=200)
@given(st.lists(st.tuples(st.integers(0, 130), st.integers(0, 9), st.text(',;"\n:.-/ 019eTa#', max_size=3))))
def test_a_damaged_table_is_read_or_refused_but_never_crashes(path, edits):
    text = "Title\ndate,time,site,lat,lon,no2,sigma\n"
    text += "13/03/2024,23:00,A,51.5,-0.1,41.5,1\n14/03/2024,01:00,B,51.4,-0.2,37,2\n"
    for at, cut, insert in edits[:3]:
        text = text[:at] + insert + text[at + cut :]
    path.write_text(text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            table = read_sensors(path)
        except ValueError as error:
            # The refusal is the reader's own, not an accident inside it.
            origin = traceback.extract_tb(error.__traceback__)[-1]
            assert "_sensors" in origin.filename and origin.line.startswith("raise"), error
        else:
            assert np.isfinite(table.values).all()
            assert table.site.max() == len(table.sites) - 1


@given(seed=st.integers(0, 1000), tolerance=st.floats(0.5, 3))
def test_matching_equals_a_search_of_every_pair(seed, tolerance):
    rng = np.random.default_rng(seed)
    steps, times, site = rng.uniform(0, 10, 6), rng.uniform(-2, 12, 60), rng.integers(0, 3, 60)
    values, sigma = rng.normal(size=60), rng.uniform(1, 2, 60)
    table = SensorTable(sites=("a", "b", "c"), site=site, times=times, values=values, sigma=sigma)
    matched = table.match(steps, tolerance=tolerance)
    distance = np.abs(times[:, None] - steps)
    near = distance.min(axis=1) <= tolerance
    np.testing.assert_array_equal(matched.unmatched, np.flatnonzero(~near))
    for k, j in np.ndindex(6, 3):
        mine = near & (distance.argmin(axis=1) == k) & (site == j)
        expected = [np.nan, np.nan]
        if mine.any():
            expected = [
                np.average(values[mine], weights=sigma[mine] ** -2),
                np.mean(sigma[mine] ** -2) ** -0.5,
            ]
        np.testing.assert_allclose([matched.values[k, j], matched.sigma[k, j]], expected)
