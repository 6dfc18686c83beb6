"""Print the tables under "Many sensors" in docs/error-model.md. The fields are synthetic.

Run ``python bench/many_sensors.py accuracy`` or ``timing``. Sizes such as 20000x12 give the sensors and the steps.
"""

import argparse
import resource
import sys
import time

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import hyvar as hv

NOISE = 0.3
SIZES = {
    "accuracy": ["250x1", "262x1", "395x1", "405x1", "2950x1", "3050x1", "11900x1", "12100x1"],
    "timing": ["5000x1", "20000x1", "100000x1", "5000x12", "20000x12"],
}


def rough(rng: np.random.Generator, count: int, side: int) -> np.ndarray:
    """Fields on a square of 100 with a variance of 1, and about an exponential correlation of length 25."""
    waves = 2 * np.pi * np.fft.fftfreq(2 * side, 100 / side)
    sizes = (1 + 25**2 * (waves[:, None] ** 2 + waves[: side + 1] ** 2)) ** -0.75
    fields = [np.fft.irfft2(np.fft.rfft2(rng.normal(size=(2 * side,) * 2)) * sizes)[:side, :side] for _ in range(count)]
    return np.array(fields) / np.linalg.norm(np.fft.irfft2(sizes))


def case(sensors: int, steps: int, side: int) -> tuple[xr.DataArray, pd.DataFrame, np.ndarray]:
    """A biased model, readings and the truth. A larger network of one step has all the readings of a smaller one."""
    fields, places, errors = map(np.random.default_rng, (0, 1, 2))
    axis, mean, anomalies = (
        np.linspace(0, 100, side),
        5 * rough(fields, 1, side),
        2 * rough(fields, steps, side) * (steps > 1),
    )
    truth = 105 + 0.4 * mean + 0.7 * anomalies + 0.7 * rough(fields, 1, side) + 0.5 * rough(fields, steps, side)
    model = xr.DataArray(100 + mean + anomalies, {"time": np.arange(1.0 * steps), "y": axis, "x": axis}, name="c")
    yx = places.uniform(0, 100, (sensors, 2))
    values = RegularGridInterpolator((axis, axis), truth.transpose(1, 2, 0))(yx).T + errors.normal(
        0, NOISE, (steps, sensors)
    )
    step, site = np.nonzero(errors.random(values.shape) >= 0.15 * (steps > 1))
    columns = {"time": 1.0 * step, "site": site, "y": yx[site, 0], "x": yx[site, 1], "value": values[step, site]}
    return model, pd.DataFrame(columns), truth


def accuracy(sensors: int, steps: int) -> list[str]:
    """Solver | RMS error | Coverage of the 95% interval | Score | Gross errors found | Others rejected"""
    model, readings, truth = case(sensors, steps, 150)
    result = hv.assimilate(model, readings)
    errors, bad = (result.state - truth).to_numpy(), readings["site"] % 50 == 3
    spoilt = readings.assign(value=readings["value"] + bad * NOISE * np.where(readings["site"] % 3, 15, -50))
    rejected = hv.assimilate(model, spoilt, background_check=4).summary["rejected"]
    found = sum(int(own["site"]) % 50 == 3 for own in rejected)
    return [
        result.summary["solver"],
        f"{np.sqrt(np.mean(errors**2)):.3f}",
        f"{np.mean(np.abs(errors) < 1.96 * result.std().to_numpy()):.0%}",
        f"{result.summary['score']['analysis']:.3f}",
        f"{found} of {bad.sum()}",
        str(len(rejected) - found),
    ]


def timing(sensors: int, steps: int) -> list[str]:
    """Time | Peak memory of the process so far | Mean from exact | Standard deviation from exact"""
    model, readings, _ = case(sensors, steps, 500)
    start = time.perf_counter()
    distance = hv.assimilate(model, readings, covariance="fitted", solver="local").summary["distance_from_exact"]
    seconds = time.perf_counter() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return [f"{seconds:.1f} s", f"{memory:.1f} GB", f"{distance['mean']:.3f}", f"{distance['std']:.1%}"]


def main() -> None:
    tables = {"accuracy": accuracy, "timing": timing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("sizes", nargs="*")
    args = parser.parse_args()
    print(heading := f"| Sensors × steps | {tables[args.table].__doc__} |")
    print("|---" * (heading.count("|") - 1) + "|")
    for size in args.sizes or SIZES[args.table]:
        sensors, steps = map(int, size.split("x"))
        print(f"| {sensors:,} × {steps} | {' | '.join(tables[args.table](sensors, steps))} |", flush=True)


if __name__ == "__main__":
    main()
