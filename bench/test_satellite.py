"""A satellite image with gaps under clouds: fit and prediction, beside GPBoost on the same cores.

The data is that of Heaton et al., "A Case Study Competition Among Methods for Analyzing Large Spatial Data". It is read
from the folder `satellite` in HYVAR_TEST_DATA.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.stats import norm

import hyvar as hv

xarray = pytest.importorskip("xarray")


@pytest.fixture(scope="module")
def image():
    """The observed field, and the values that the clouds hide."""
    folder = Path(os.environ.get("HYVAR_TEST_DATA", "")) / "satellite"
    if not (folder / "observed.nc").exists():
        pytest.skip("HYVAR_TEST_DATA has no satellite image")
    return tuple(xarray.load_dataarray(folder / name) for name in ("observed.nc", "truth.nc"))


def positions(field):
    return np.stack(np.meshgrid(field.lon, field.lat), axis=-1)


def by_hyvar(observed, hidden):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "one state has no spread")
        result = hv.assimilate(xarray.zeros_like(observed), observed, covariance="auto", quiet=True)
    std = np.hypot(np.asarray(result.std()), result.summary["settings"]["sigma"])
    return np.asarray(result.state).reshape(hidden.shape)[hidden], std.reshape(hidden.shape)[hidden]


def by_gpboost(observed, hidden):
    """An exponential correlation, a linear trend and 20 Vecchia neighbours."""
    gpboost, seen, where = pytest.importorskip("gpboost"), np.isfinite(observed.values), positions(observed)
    trend = np.dstack([np.ones(seen.shape), where - where.mean(axis=(0, 1))])
    model = gpboost.GPModel(gp_coords=where[seen], cov_function="exponential", gp_approx="vecchia", num_neighbors=20)
    model.fit(y=observed.values[seen].astype(float), X=trend[seen])
    found = model.predict(gp_coords_pred=where[hidden], X_pred=trend[hidden], predict_var=True)
    return found["mu"], np.sqrt(found["var"])


def by_inverse_distance(observed, hidden):
    seen, where = np.isfinite(observed.values), positions(observed)
    distances, nearest = KDTree(where[seen]).query(where[hidden], 50)
    return np.average(observed.values[seen][nearest], axis=1, weights=distances**-2.0)


def measured(method, observed, truth, rounds=1):
    """The least time in seconds, the RMSE, the CRPS and the coverage of the 95% intervals."""
    hidden, times = np.isfinite(truth.values) & np.isnan(observed.values), []
    for _ in range(rounds):
        start = time.perf_counter()
        mean, std = method(observed, hidden)
        times.append(time.perf_counter() - start)
    z = (truth.values[hidden] - mean) / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return min(times), np.sqrt(np.mean((z * std) ** 2)), crps.mean(), np.mean(np.abs(z) <= 1.96)


def test_beside_gpboost(benchmark, report, image):
    ours, theirs = benchmark.pedantic(measured, (by_hyvar, *image, 3), rounds=1), measured(by_gpboost, *image)
    report("satellite, fit and prediction", "GPBoost", ours[0], theirs[0], 20)
    for name, own, other in zip(("RMSE", "CRPS", "coverage"), ours[1:], theirs[1:], strict=True):
        report(f"satellite, {name}", "GPBoost", own, other)
    assert ours[1] <= 1.60 and ours[2] <= 0.85 and 0.9 < ours[3] < 0.98


@pytest.mark.parametrize("clouds", ["upside down", "mirrored", "shifted"])
def test_under_other_clouds(benchmark, report, image, clouds):
    whole, gaps = image[0].fillna(image[1]), np.isnan(image[0].values)
    gaps = {"upside down": gaps[::-1], "mirrored": gaps[:, ::-1], "shifted": np.roll(gaps, (120, 200), (0, 1))}[clouds]
    observed, hidden = whole.where(~gaps), gaps & np.isfinite(whole.values)
    plain = np.sqrt(np.mean((by_inverse_distance(observed, hidden) - whole.values[hidden]) ** 2))
    _, error, crps, coverage = benchmark.pedantic(measured, (by_hyvar, observed, whole), rounds=1)
    print(f"clouds {clouds}: RMSE {error:.3f}, CRPS {crps:.3f}, coverage {coverage:.3f}")
    report(f"satellite, clouds {clouds}, RMSE", "inverse distance", error, plain, 1)
    assert 0.88 < coverage < 0.98
