"""Stations onto a grid against gridpp, and the local solver's growth. The data is synthetic."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.distance import cdist

import hyvar as hv
from stations import LENGTH, SIGMA, Stations


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def alone(job, *sizes):
    command = [sys.executable, Path(__file__).with_name("stations.py"), job, *map(str, sizes)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def exact_std(stations, low, high):
    """The nodes of a square, and their standard deviation by dense algebra on all stations within six lengths."""
    nodes = np.flatnonzero(((stations.points >= low) & (stations.points < high)).all(axis=1))
    near = ((stations.sites > low - 6 * LENGTH) & (stations.sites < high + 6 * LENGTH)).all(axis=1)
    H, soar = stations.operator()[near], hv.SOAR(LENGTH)
    read = np.unique(H.indices)
    H, points = H[:, read], stations.points[read]
    root = np.linalg.cholesky(H @ (H @ soar(cdist(points, points))).T + SIGMA**2 * np.eye(H.shape[0]))
    reduced = scipy.linalg.solve_triangular(root, H @ soar(cdist(points, stations.points[nodes])), lower=True)
    return nodes, np.sqrt(1 - np.square(reduced).sum(axis=0))


@pytest.mark.parametrize(("count", "reach"), [(2000, 30), (20_000, 60)])
def test_against_gridpp(race, report, count, reach):
    stations, work = Stations(count), f"{count:,} stations onto 500 × 500 nodes"
    (theirs, (their_mean, _)), (narrow, (narrow_mean, _)) = timed(stations.gridpp), timed(stations.gridpp, True)
    race(work, stations.local, {"gridpp": (theirs, reach), "gridpp, narrow search": (narrow, None)}, seconds=0.5)
    (mean, std), (exactly, (exact, _)) = stations.local(), timed(stations.auto)
    report(f"{count:,} stations, exact mean", "gridpp", exactly, theirs, 1 if count > 2000 else None)
    report("  RMS error", "gridpp", stations.error(mean), stations.error(their_mean), 1)
    report("  RMS error", "gridpp, narrow search", stations.error(mean), stations.error(narrow_mean))
    report("  largest error of the mean, in std", "limit", np.abs((mean - exact) / std).max(), 0.05, 1)
    report("  the same for gridpp", "limit", np.abs((their_mean - exact) / std).max(), 0.05)
    squares = [exact_std(stations, *ends) for ends in ((0, 60), (230, 270))]
    report("  largest error of the std", "limit", max(np.abs(std[k] / own - 1).max() for k, own in squares), 0.01, 1)
    first = alone("local", count)
    report("  the first call of a process", "gridpp", first["seconds"], theirs)
    report("  peak MB of the process", "limit", first["peak"] / 1e6, 300, 1)
    report("  peak MB of the process, exact mean", "limit", alone("auto", count)["peak"] / 1e6, 1000, 1)


def test_growth_to_a_million_readings(benchmark, report):
    small = min((alone("local", 62_500, 500) for _ in range(2)), key=lambda own: own["seconds"])
    large = benchmark.pedantic(alone, ("local", 1_000_000, 2000), rounds=1)
    work = "1,000,000 stations onto 2000 × 2000 nodes"
    report(work, "16 times a sixteenth of it", large["seconds"], 16 * small["seconds"], 1 / 1.5)
    report("  peak MB of the process", "16 times a sixteenth of it", large["peak"] / 1e6, 16 * small["peak"] / 1e6, 1)
