"""Runs of `hyvar run` on synthetic files, and what is kept of each to show that its results have not changed.

`workflow/stored/runs-0.1.0.json` holds the results of release 0.1.0. Running this file prints the same record
for whichever hyvar is installed.
"""

import contextlib
import html
import io
import json
import re
import tempfile
from pathlib import Path

import netCDF4
import numpy as np

from command_line import arguments, write_table
from hyvar.cli import main
from model_files import read_vtu, square, waves, write_netcdf, write_pvtu, write_vtu

STEPS = 10
# What release 0.1.0 did with sensors by default.
AUTO = {"covariance": "auto"}
# By name: the inputs, and the options.
RUNS = {
    "auto": ("mesh", {**AUTO, "sigma": None, "no_report": False}),
    "auto with a sigma and a sample": ("mesh", {"members": 6, "seed": 2}),
    "auto, checked and weighted": ("outlier", {"background_check": True, "alpha": 2, "no_report": False}),
    "auto, localised": ("rough", AUTO),
    "auto on fields": ("fields", {"covariance": "auto", "members": 4}),
    "auto with two fields": ("joint", {"members": 4, "float32": True}),
    "auto in a window": ("mesh", {"window": 3}),
    "auto on logarithms": ("mesh", {"log": 1}),
    "auto on one step": ("one step", {**AUTO, "sigma": None}),
    "auto on the globe": ("globe", {**AUTO, "sigma": None, "offset": 273.15, "height": 850, "no_report": False}),
    "ensemble": ("mesh", {"cutoff": 0.8, "inflation": 1.3, "solver": "cg"}),
    "ensemble in modes": ("mesh", {"members": 5, "cutoff": 2, "vertical_scale": 1, "modes": "3,2", "float32": True}),
    "the paper's": ("fields", {"members": 4, "sampling": "independent", "cutoff": 2, "taper": "cosine", "seed": 5}),
    "fields": ("fields", {"members": 5, "sampling": "mean", "no_report": False}),
    "fields on other nodes": ("coarse", {"observed_field": "c=seen", "rank": 4}),
    "fields without std": ("fields", {"no_std": True, "solver": "lbfgs", "alpha": 0.5}),
    "hybrid": ("mesh", {"hybrid_weight": 0.6, "static_length": 0.3, "static_floor": 0.4, "cutoff": 1}),
    "hybrid in single precision": ("mesh", {"covariance": "hybrid", "float32": True, "inflation": 1.5}),
    "hybrid, diagonal": ("mesh", {"static_length": 0, "hybrid_weight": 0.5}),
    "hybrid in modes": ("fields", {"static": "modes", "static_length": 0.4, "static_floor": 0.2, "window": 4}),
    "diffusion round land": ("ice", {"static": "diffusion", "hybrid_weight": 0.3}),
    "a steady model": ("steady", {"static": "modes"}),
    "levels": ("globe", {"offset": 273.15, "height": 700, "static_vertical_length": 200, "vertical_scale": 300}),
    "bounds": ("mesh", {"covariance": "hybrid", "min": 9.5, "max": 10.8}),
    "huber": ("outlier", {"covariance": "ensemble", "huber": True}),
    "checked in a window": ("outlier", {"covariance": "hybrid", "window": 4, "background_check": 4, "log": 2}),
    "ice on logarithms": ("ice", {"covariance": "hybrid", "log": True, "no_report": False}),
    "adaptive": ("adaptive", {"covariance": "hybrid", "log": 1, "max": 10.5}),
    "pieces": ("pieces", {"covariance": "tsvd", "rank": 0.95}),
    "a member dimension": ("members", {"cutoff": 0.9}),
    "a member dimension, tuned": ("members", AUTO),
    "a member dimension in a window": ("members", {"covariance": "hybrid", "window": 4}),
    "an own ensemble": ("own", {"covariance": "ensemble", "members": 4}),
    "two fields": ("joint", {"observed_field": "u:y", "covariance": "hybrid", "min": "c=9.6", "no_report": False}),
    "vectors": ("vectors", {"sigma": [0.1, 0.5]}),
    "magnitudes": ("vectors", {"magnitude": True, "rank": 3}),
    "dates and sigmas": ("dated", {"time_step": 3600, "time_origin": "2024-03-01", "covariance": "ensemble"}),
}


def write_inputs(folder):
    """Every input, by the name that RUNS gives it."""
    rng, (points, cells), ticks = np.random.default_rng(0), square(7), np.linspace(0, 1, 7)
    points = points ** [1, 1.3]  # On a symmetric mesh, rounding chooses among modes of equal weight.
    model, truth, sites = waves(points, STEPS), waves(points, STEPS, 1), rng.random((16, 2))
    readings = waves(sites, STEPS, 1) + rng.normal(0, 0.1, (STEPS, 16))
    readings[rng.random(readings.shape) < 0.1], readings[6] = np.nan, np.nan
    for step in range(STEPS):
        vectors = np.column_stack([model[step] ** 2 / 10, model[step] + points[:, 0]])
        write_vtu(folder / "model" / f"{step}.vtu", points, cells, {"c": model[step], "u": vectors})
        write_vtu(folder / "steady" / f"{step}.vtu", points, cells, {"c": model[0]})
        write_vtu(folder / "truth" / f"{step}.vtu", points, cells, {"c": truth[step] + rng.normal(0, 0.1, 49)})
        write_pvtu(folder / "pieces" / f"{step}.pvtu", points, cells, {"c": model[step]})
        for name, (xy, own), field, seed in (("coarse", square(4), "seen", 1), ("fit", square(5 + step % 2), "c", 0)):
            write_vtu(folder / name / f"{step}.vtu", xy, own, {field: waves(xy, STEPS, seed)[step]})
    grid = {"x": ("x", ticks, {}), "y": ("y", ticks**1.3, {})}
    sea = np.where(points[:, 0] + points[:, 1] < 0.4, np.nan, model)
    sea[2:5, 24] = np.nan
    members = waves(points, 5 * STEPS, 2).reshape(STEPS, 5, 7, 7)
    globe = {
        "time": ("time", np.arange(STEPS) * 6.0, {"units": "hours since 2024-03-01"}),
        "lev": ("lev", [1000.0, 600.0], {"units": "hPa"}),
        "lat": ("lat", 55 - 5 * ticks, {}),
        "lon": ("lon", 8 * ticks, {}),
        "c": ("time lev lat lon", 273.15 + np.stack([model, model**2 / 10], 1).reshape(-1, 2, 7, 7), {"units": "K"}),
    }
    hours = np.datetime64("2024-03-01T00:00") + np.arange(STEPS) * np.timedelta64(1, "h")
    degrees = np.column_stack([55 - 5 * sites[:, 1], 8 * sites[:, 0]])
    spoilt = readings + 30 * (np.arange(STEPS * 16).reshape(STEPS, 16) == 50)
    dated = write_table(folder / "dated.csv", sites, readings, times=hours)
    lines = dated.read_text().split()
    sigmas = ["sigma", *rng.uniform(0.1, 0.3, len(lines) - 1).round(2)]
    dated.write_text("\n".join(f"{line},{sigma}" for line, sigma in zip(lines, sigmas, strict=True)))
    for name, series in (("b", model), ("y", truth)):
        np.save(folder / f"{name}.npy", np.stack([series, series**2 / 10], axis=2))
    # Errors that change sign from node to node, which only a localised ensemble can describe.
    shapes = np.exp(-20 * ((points[:, None] - points) ** 2).sum(axis=2)) * rng.choice([-1, 1], 49)
    rough = 10 + rng.normal(size=(2, STEPS, 49)) @ shapes
    np.save(folder / "rough.npy", rough[0])
    np.save(folder / "xy.npy", points)
    # The last sensor lies outside the mesh.
    table = write_table(folder / "sensors.csv", np.r_[sites, [[3, 3]]], np.c_[readings, readings[:, 0]])
    mesh = {"background": folder / "model", "observations": table, "field": "c", "sigma": 0.1}
    changes = {
        "mesh": {},
        "steady": {"background": folder / "steady"},
        "outlier": {"observations": write_table(folder / "outlier.csv", sites, spoilt)},
        "one step": {
            "background": folder / "model" / "0.vtu",
            "observations": write_table(folder / "once.csv", sites, readings[:1]),
        },
        "fields": {"observations": folder / "truth"},
        "coarse": {"observations": folder / "coarse"},
        "own": {"ensemble": folder / "truth"},
        "joint": {"field": ["c", "u"]},
        "adaptive": {"background": folder / "fit"},
        "pieces": {"background": folder / "pieces"},
        "dated": {"observations": dated, "sigma": None},
        "vectors": {"background": folder / "b.npy", "observations": folder / "y.npy"},
        "rough": {
            "background": folder / "rough.npy",
            "observations": write_table(folder / "rough.csv", points, rough[1] + rng.normal(0, 0.1, (STEPS, 49))),
            "points": folder / "xy.npy",
        },
        "ice": {"background": write_netcdf(folder / "ice.nc", grid | {"c": ("time y x", sea.reshape(-1, 7, 7), {})})},
        "members": {"background": write_netcdf(folder / "m.nc", grid | {"c": ("time member y x", members, {})})},
        "globe": {
            "background": write_netcdf(folder / "globe.nc", globe),
            "observations": write_table(
                folder / "globe.csv", degrees, readings, "lat,lon", hours[0] + 6 * (hours - hours[0])
            ),
        },
    }
    return {name: mesh | change for name, change in changes.items()}


def arrays_in(folder):
    """Every array that was written, by name, as the format's own library reads it."""
    found = {}
    for path in sorted(folder.iterdir()):
        if path.suffix == ".npy":
            arrays = {path.stem: np.load(path)}
        elif path.suffix == ".vtu":
            arrays = {name: values for name, values in read_vtu(path).items() if name[0] in "cu" and name != "cells"}
        elif path.suffix == ".nc":
            with netCDF4.Dataset(path) as dataset:
                arrays = {name: dataset[name][:].filled(np.nan) for name in dataset.variables if name[0] == "c"}
        else:
            continue
        for name, values in arrays.items():
            found[name] = np.r_[found.get(name, []), values.ravel()]
    return found


def fingerprint(values):
    """A few numbers that a change in any value, or in their order, would move."""
    weights = np.cos(np.outer([0.0, 0.7, 2.3], np.arange(len(values))))
    return [len(values), int(np.isnan(values).sum()), *(weights @ np.nan_to_num(values)).tolist()]


def record(name, inputs, out):
    """The summary, the arrays' fingerprints, the printed lines and the report's words for one run."""
    source, options = RUNS[name]
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()):
        assert main(arguments(out, **inputs[source] | options)) == 0
    page = (out / "report.html").read_text(encoding="utf-8") if (out / "report.html").exists() else ""
    found = {
        "summary": json.loads((out / "summary.json").read_text()),
        "arrays": {key: fingerprint(values) for key, values in arrays_in(out).items()},
        "files": sorted(path.name for path in out.iterdir()),
        "printed": printed.getvalue().replace(str(out), "OUT").splitlines(),
        "report": " ".join(html.unescape(re.sub("<[^>]*>", " ", page.partition("<body>")[2])).split()),
    }
    return json.loads(json.dumps(found).replace(str(inputs["mesh"]["background"].parent), "IN"))


def shortened(value):
    """With ten digits, which is more than the comparison needs."""
    if isinstance(value, dict):
        return {key: shortened(item) for key, item in value.items()}
    if isinstance(value, list):
        return [shortened(item) for item in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        made = write_inputs(Path(scratch, "in"))
        records = {name: shortened(record(name, made, Path(scratch, name))) for name in RUNS}
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(one)}" for name, one in records.items()) + "\n}")
