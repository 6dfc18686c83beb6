"""Run the command line in this process, on small synthetic cases."""

import json
from pathlib import Path

import numpy as np
import pytest

from hyvar.cli import main
from model_files import square, waves, write_pvtu, write_vtu


def arguments(out, *extra, **options):
    """`hyvar run` with keywords as options: a list repeats one, and True is a switch."""
    words = ["run", "--out", out, *extra]
    for name, value in {"no_report": True, **options}.items():
        for item in value if isinstance(value, list) else [value]:
            if item is not None and item is not False:
                words += [f"--{name.replace('_', '-')}", *([] if item is True else [item])]
    return [str(word) for word in words]


def run(out, *extra, **options):
    """The summary of a run that must succeed."""
    assert main(arguments(out, *extra, **options)) == 0
    return json.loads((Path(out) / "summary.json").read_text())


def write_table(path, positions, values, axes="x,y", times=None):
    """A long table of (K, p) readings, by step unless times are given."""
    lines = [f"{'step' if times is None else 'time'},site,{axes},value"]
    for (step, site), value in np.ndenumerate(values):
        if np.isfinite(value):
            place = ",".join(f"{x:.15f}" for x in positions[site])
            lines.append(f"{step if times is None else times[step]},S{site},{place},{value:.15f}")
    path.write_text("\n".join(lines) + "\n")
    return path


class Case:
    """A series on the unit square, a truth, and sensors on some nodes."""

    def __init__(self, folder, steps=12, side=9, sensors=15, pieces=None):
        self.folder, (self.points, self.cells) = folder, square(side)
        self.background, self.truth = (waves(self.points, steps, seed) for seed in (0, 1))
        for name, series in (("model", self.background), ("truth", self.truth)):
            (folder / name).mkdir()
            for step, values in enumerate(series):
                if pieces:
                    write_pvtu(folder / name / f"a_{step}.pvtu", self.points, self.cells, {"c": values}, pieces)
                else:
                    write_vtu(folder / name / f"a_{step}.vtu", self.points, self.cells, {"c": values})
        self.nodes = np.random.default_rng(0).choice(len(self.points), sensors, replace=False)
        table = write_table(folder / "sensors.csv", self.points[self.nodes], self.truth[:, self.nodes])
        self.fields = {"background": folder / "model", "observations": folder / "truth", "field": "c", "sigma": 0.05}
        self.sensors = self.fields | {"observations": table}


def textbook(background, values, operator, covariance, sigma):
    """The analysis and its standard deviation by the dense formula."""
    system = operator @ covariance @ operator.T + np.diag(np.broadcast_to(sigma, len(operator)) ** 2)
    gain = np.linalg.solve(system, operator @ covariance).T
    variance = np.diag(covariance - gain @ operator @ covariance)
    return background + (values - background @ operator.T) @ gain.T, np.sqrt(np.maximum(variance, 0))


def leaves(value, path=""):
    """A nest of dicts and lists as one flat dict."""
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {name: leaf for key, item in items for name, leaf in leaves(item, f"{path}/{key}").items()}


def nearly(value, **tolerance):
    """`leaves`, with the floats made equal to any within the tolerance."""
    found = leaves(value).items()
    return {path: pytest.approx(leaf, **tolerance) if isinstance(leaf, float) else leaf for path, leaf in found}
