"""Analyses of synthetic data whose posterior draws are timed: `python draws.py [CASE ...]` prints the seconds for each.

It uses only the public interface, so it also times an earlier version that is put first on PYTHONPATH.
"""

import sys
import time
from functools import partial

import numpy as np

import hyvar as hv

SIDE = 300


def grid(side=SIDE):
    return np.stack(np.meshgrid(*[np.arange(float(side))] * 2, indexing="ij"), axis=-1).reshape(-1, 2)


def analysed(covariance, stations, steps=()):
    """With `stations` None, every node is observed."""
    rng, nodes = np.random.default_rng(0), covariance.shape[0]
    sensors = None if stations is None else rng.choice(nodes, stations, replace=False)
    readings = hv.Observations(rng.standard_normal((*steps, stations or nodes)), 0.3, sensors)
    return hv.var3d(np.zeros((*steps, nodes)), readings, covariance)


def distance(side=SIDE):
    return hv.DistanceCovariance(grid(side), 1.0, hv.SOAR(side / 20))


def hybrid():
    """What `hv.tune` builds: an exactly localised ensemble of 40 members, and a static part."""
    members = np.random.default_rng(1).standard_normal((40, 200**2))
    return hv.tuning.build_covariance(members, grid(200), cutoff=60.0, hybrid_weight=0.7, static_length=10.0)


def modes():
    """The paper's size: 100,040 nodes, 40 members and 3 x 3 modes."""
    rng = np.random.default_rng(1)
    taper = hv.Localisation(rng.random((100_040, 3)), hv.GaspariCohn(1.3), hv.InverseQuadratic(0.4), modes=(3, 3))
    return hv.EnsembleCovariance(rng.standard_normal((40, 100_040)), taper)


def drawing(covariance, stations, size, steps=()):
    return partial(analysed(covariance, stations, steps).members, size, seed=0)


CASES = {
    "distance-200": lambda: drawing(distance(), 200, 10),
    "distance-2000": lambda: drawing(distance(), 2000, 10),
    "distance-2000-one": lambda: drawing(distance(), 2000, 1),
    "hybrid-200": lambda: drawing(hybrid(), 200, 10),
    "series": lambda: drawing(distance(100), 500, 2, (40,)),
    "modes-200": lambda: drawing(modes(), 200, 100),
    "modes-all": lambda: drawing(modes(), None, 100),
    "modes-series": lambda: drawing(modes(), 200, 2, (50,)),
    "recursive": lambda: drawing(hv.RecursiveFilterCovariance((SIDE, SIDE), 1.0, length=15), 50, 100),
    "diffusion": lambda: drawing(hv.DiffusionCovariance((SIDE, SIDE), 1.0, length=15), 50, 50),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        draw, times = CASES[name](), []
        while sum(times) < 1.5:
            start = time.perf_counter()
            members = draw()
            times.append(time.perf_counter() - start)
        print(f"{name:20} {min(times):8.4f} s, sum of squares {np.vdot(members, members):.12e}")
