"""The analysis at places that need not be nodes."""

import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hyvar as hv
from biased import AXIS, Biased
from command_line import arguments, run
from hyvar.cli import main

HYBRID = {"covariance": "hybrid", "sigma": 0.3}
NAMES = ["007", "1e3", "=1+1", '@a, "b"', "-x", "NA", "Müller Straße", "2024-03-01"]


@pytest.fixture(scope="module")
def case():
    return Biased(steps=4, sensors=40, level=20.0)


@pytest.fixture(scope="module")
def result(case):
    return hv.assimilate(case.model, case.readings)


@pytest.mark.parametrize("options", [{}, HYBRID, HYBRID | {"log": 1.0, "max": 26}])
def test_at_a_node_it_is_the_analysis(case, result, options):
    result = hv.assimilate(case.model, case.readings, **options) if options else result
    sites = case.places(np.column_stack([AXIS[[0, 3, 15]], AXIS[[7, 2, 15]]]))
    found = result.at(sites, quantiles=[0.025, 0.5, 0.975])
    assert list(found.columns) == ["time", "site", "value", "std", 0.025, 0.5, 0.975]
    assert found["site"].tolist() == ["S0", "S1", "S2"] * 4 and found["time"].tolist() == sorted([0, 1, 2, 3] * 3)
    for name, whole in (("value", result.state), ("std", result.std())):
        assert_allclose(found[name], whole.values[:, [7, 2, 15], [0, 3, 15]].ravel(), 1e-9)
    assert (found[0.025] <= found[0.5]).all() and (found[0.5] <= found[0.975]).all()
    free = found[0.975] < options.get("max", np.inf)
    assert found[0.975].max() <= options.get("max", np.inf)
    assert_allclose((found[0.975] - found[0.025])[free], 3.92 * found["std"][free], 0.02)


def test_the_interval_of_a_reading_covers_new_sensors(case, result, rng):
    sites = case.places(rng.uniform(0, 100, (300, 2)))
    field, reading = (result.at(sites, [0.05, 0.95], reading=noise) for noise in (False, True))
    assert 0.84 < case.read(sites)["value"].between(reading[0.05], reading[0.95]).mean() < 0.96
    noise = np.sqrt(reading["std"] ** 2 - field["std"] ** 2)
    assert noise.mean() == pytest.approx(result.summary["error_model"]["noise"], rel=0.1)


@pytest.mark.parametrize("options", [{"sigma": 0.3}, HYBRID])
def test_a_reading_has_the_stated_sigma(case, options):
    result = hv.assimilate(case.model, case.readings, **options)
    field, reading = (result.at(case.sites, reading=noise)["std"] for noise in (False, True))
    assert_allclose(np.sqrt(reading**2 - field**2), 0.3, 0.05)


def test_a_site_outside_or_in_a_masked_cell_has_no_value(case):
    model = case.model.copy()
    model[:, :2, :2] = model[2, -2:, -2:] = np.nan
    with pytest.warns(hv.HyvarWarning, match="masked at some steps"):
        result = hv.assimilate(model, case.readings)
    sites = case.places(np.array([[50.0, 50], [300, 0], [1, 1], [99, 99]])).assign(site=[7, 8, 9, 7])
    with pytest.warns(hv.HyvarWarning, match="2 of 4 sites have no value"):
        found = result.at(sites, 0.9)
    assert found["site"].tolist() == [7, 8, 9, 7] * 4
    for name in ("value", "std", 0.9):
        assert np.argwhere(found[name].notna().to_numpy().reshape(4, 4).T)[:, 0].tolist() == [0] * 4 + [3] * 3


MISTAKES = {
    "strictly between 0 and 1": lambda sites: (sites, [2.5, 97.5]),
    "should have a site column": lambda sites: (sites[["x", "y"]],),
    "the model has x, y": lambda sites: (sites[["site", "x"]],),
    "no site lies within the model": lambda sites: (sites.assign(x=-50),),
    "x is 'here', which is not a number": lambda sites: (sites.assign(x="here"),),
    "has no rows": lambda sites: (sites[:0],),
    "a file name or a DataFrame": lambda sites: (sites.to_numpy(),),
    "reading must be True or False": lambda sites: (sites, (), "yes"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(case, result, message):
    with pytest.raises(ValueError, match=message):
        result.at(*MISTAKES[message](case.sites))


def test_a_model_that_has_changed_is_refused(case):
    model = case.model.copy()
    result = hv.assimilate(model, case.readings, **HYBRID)
    model.values[3, 4, 5] += 0.01
    with pytest.raises(ValueError, match="has changed since it was analysed"):
        result.at(case.sites)


def test_the_command_writes_a_table_whose_names_stay_text(case, result, tmp_path, capsys):
    case.model.to_netcdf(tmp_path / "model.nc")
    case.readings.to_csv(tmp_path / "readings.csv", index=False)
    case.sites[:8].assign(site=NAMES).to_csv(tmp_path / "schools.csv", index=False)
    inputs = {"background": tmp_path / "model.nc", "observations": tmp_path / "readings.csv"}
    out, table = tmp_path / "out", tmp_path / "out" / "analysis_at_sites.csv"
    run(out, **inputs, at=tmp_path / "schools.csv")
    assert "analysis_at_sites.csv" in capsys.readouterr().out
    with table.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["time", "site", "value", "std", "0.025", "0.975"] and ',"007",' in table.read_text("utf-8")
    assert [row[1] for row in rows] == ["'" * (name[0] in "=@-") + name for name in NAMES] * 4
    expected = result.at(tmp_path / "schools.csv", [0.025, 0.975])
    assert expected["site"].tolist() == NAMES * 4
    assert_allclose(pd.read_csv(table).iloc[:, 2:], expected.iloc[:, 2:], 1e-8)

    assert main(arguments(out, **inputs, at=table, overwrite=True)) == 1 and table.exists()
    run(out, **inputs, **HYBRID, at=tmp_path / "schools.csv", overwrite=True)
    assert pd.read_csv(table).notna().iloc[:, 2:].all(axis=None)
    run(out, **inputs, **HYBRID, overwrite=True)
    assert not table.exists()
    with pytest.raises(ValueError, match="use the result's at method"):
        hv.assimilate(case.model, case.readings, at=case.sites)
