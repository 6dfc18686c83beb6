"""One analysis of synthetic members in its own process: `python filter_memory.py METHOD MEMBERS NODES SENSORS ...`.

Further words choose the variant, as `problem` lists them. It prints the time, and the peak of resident memory above
the inputs, in units of one float64 ensemble. Linux only.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import hyvar as hv


def resident(field):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def problem(size, nodes, sensors, words):
    """The members, the observations and the options. With no sensors, every node is observed."""
    rng, side = np.random.default_rng(0), round(nodes**0.5)
    members = rng.standard_normal((size, nodes), dtype=np.float32 if "float32" in words else np.float64)
    points = np.column_stack(np.divmod(np.arange(nodes), side)) / side
    points = rng.permutation(points) if "shuffled" in words else points
    read = rng.choice(np.arange(1000, nodes), sensors, replace=False) if sensors else None
    observations, options = hv.Observations(rng.standard_normal(sensors or nodes), 1.0, read), {}
    if "exact" in words:  # about ten sensors reach each node
        taper = hv.GaspariCohn((3 / (sensors or nodes)) ** 0.5)
        options["localisation"] = hv.Localisation(points, taper, modes="exact")
    if "modes" in words:
        options["localisation"] = hv.Localisation(points, hv.GaspariCohn(1.0), modes=6)
    if "hybrid" in words:
        options["covariance"] = hv.tuning.build_covariance(members, points, cutoff=0.2, hybrid_weight=0.7)
    if "options" in words:
        options |= {"inflation": 1.1, "bounds": (-2.0, None), "background_check": 5.0}
    if "nan" in words or "masked" in words:
        members[:, :1000] = np.nan
    if "masked" in words:
        members = np.ma.masked_invalid(members, copy=False)
    if "xarray" in words:
        import xarray

        members = xarray.DataArray(members, dims=("member", "node"))
    return members, observations, options


def main(method, size, nodes, sensors, *words):
    members, observations, options = problem(int(size), int(nodes), int(sensors), words)
    options |= {"seed": 0} if method == "enkf" else {}
    Path("/proc/self/clear_refs").write_text("5")  # this resets the peak
    before, start = resident("VmRSS"), time.perf_counter()
    result = getattr(hv, method)(members, observations, **options)
    seconds, peak = time.perf_counter() - start, resident("VmHWM") - before
    squares = float(np.nansum(np.square(np.asarray(result.ensemble)[:, ::97])))
    print(json.dumps({"seconds": seconds, "ensembles": peak / (8 * members.size), "squares": squares}))


if __name__ == "__main__":
    main(*sys.argv[1:])
