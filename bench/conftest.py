"""Times hyvar beside its baselines, turn and turn about in one process, and prints the ratios."""

import json
import time
from pathlib import Path

import numpy as np
import pytest

from hyvar.models import UrbanPlume

ROWS = []


def best(function, seconds):
    """The quickest of as many calls as fit, after a pause in which the last library's threads stop spinning."""
    time.sleep(0.25)
    times, end = [], time.perf_counter() + seconds
    while not times or time.perf_counter() < end:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


@pytest.fixture
def report(benchmark):
    """report(work, baseline, ours, theirs, reach=None): one row. The ratio theirs / ours should be >= reach."""

    def add(work, baseline, ours, theirs, reach=None):
        ROWS.append({"work": work, "baseline": baseline, "ours": ours, "theirs": theirs, "reach": reach})
        benchmark.extra_info[f"{work} / {baseline}"] = theirs / ours

    return add


@pytest.fixture
def race(benchmark, report):
    """race(work, ours, {baseline: (function or seconds, reach)}). A third entry scales the baseline's time."""

    def run(work, ours, baselines, rounds=5, seconds=0.2):
        functions = [ours, *(entry[0] for entry in baselines.values())]
        times = np.min([[best(f, seconds) if callable(f) else f for f in functions] for _ in range(rounds)], axis=0)
        benchmark.pedantic(ours, rounds=int(np.clip(0.3 / times[0], 1, 100)))
        for (name, (_, reach, *scale)), theirs in zip(baselines.items(), times[1:], strict=True):
            report(work, name, times[0], theirs * np.prod(scale), reach)

    return run


@pytest.fixture(scope="session")
def plume():
    """(background, truth, points) at the paper's size. The data is synthetic."""
    values, points = UrbanPlume().series(988, nodes=100_040)
    return values[:494], values[494:], points


def pytest_terminal_summary(terminalreporter, config):
    if not ROWS:
        return
    terminalreporter.section("ratios")
    for row in ROWS:
        ratio, reach = row["theirs"] / row["ours"], row["reach"]
        verdict = "" if reach is None else f"{'reached' if ratio >= reach else 'MISSED'} {reach:.3g}"
        terminalreporter.line(
            f"{row['work']:52} {row['ours']:9.4g} | {row['baseline']:32} {row['theirs']:9.4g} | {ratio:8.2f} {verdict}"
        )
    folder = Path(config.rootpath) / "build"
    folder.mkdir(exist_ok=True)
    (folder / "ratios.json").write_text(json.dumps(ROWS, indent=1))
