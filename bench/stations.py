"""Stations onto a grid with error bars, on synthetic data.

`python stations.py JOB STATIONS [SIDE]` runs one job in a process of its own, and prints its time and peak
memory. JOB is local, auto or gridpp.
"""

import json
import sys
import time

import numpy as np

import hyvar as hv
from footprint import peak

# The grid has a node every kilometre. The field has a standard deviation of 1.
LENGTH, SIGMA, NEIGHBOURS = 10.0, 0.3, 20


class Stations:
    """Stations anywhere on a square grid, which read a field with a SOAR correlation."""

    def __init__(self, count, side=500):
        rng, self.axis = np.random.default_rng(count), np.arange(side, dtype=float)
        self.y, self.x = np.meshgrid(self.axis, self.axis, indexing="ij")
        self.points, self.sites = (
            np.column_stack([self.y.ravel(), self.x.ravel()]),
            rng.uniform(0, side - 1, (count, 2)),
        )
        # White noise, filtered by the root of SOAR's spectrum on a wider, periodic grid.
        size = side + int(20 * LENGTH)
        waves = np.square(2 * np.pi * LENGTH * np.fft.fftfreq(size))
        root = (1 + waves[:, None] + waves[: size // 2 + 1]) ** -1.25 * np.sqrt(6 * np.pi) * LENGTH
        self.truth = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(size, size))) * root, (size, size))[
            :side, :side
        ].ravel()
        self.values = self.operator() @ self.truth + SIGMA * rng.normal(size=count)

    def operator(self):
        return hv.io.sensor_operator(self.sites, axes=[self.axis, self.axis]).matrix

    def analyse(self, solver):
        covariance = hv.DistanceCovariance(self.points, 1.0, hv.SOAR(LENGTH))
        readings = hv.Observations(self.values, SIGMA, self.operator())
        return hv.var3d(np.zeros(len(self.points)), readings, covariance, solver=solver)

    def local(self):
        result = self.analyse("local")
        return result.state, result.std()

    def auto(self):
        return self.analyse("auto").state, None

    def gridpp(self, narrow=False):
        """With its own search radius, or a `narrow` one. That must span the neighbours, or the answer is wrong."""
        import gridpp

        gridpp.set_omp_threads(hv.kernels.threads())
        radius = np.sqrt(9 * NEIGHBOURS * len(self.points) / len(self.sites) / np.pi)
        structure = gridpp.SoarStructure(1e3 * LENGTH, 0, 0)
        if narrow:
            # gridpp's search stops well short of the limit that it is given.
            origin, limits = gridpp.Point(0, 0, 0, 0, gridpp.Cartesian), 1e3 * radius * 1.03 ** np.arange(60)
            structures = (gridpp.SoarStructure(1e3 * LENGTH, 0, 0, limit) for limit in limits)
            structure = next(own for own in structures if own.localization_distance(origin) >= 1e3 * radius)
        flat, none = np.zeros(self.x.shape), np.zeros(len(self.sites))
        grid = gridpp.Grid(1e3 * self.y, 1e3 * self.x, flat, flat, gridpp.Cartesian)
        sites = gridpp.Points(*(1e3 * self.sites.T), none, none, gridpp.Cartesian)
        readings = self.values, none + SIGMA**2, none, none + 1
        mean, variance = gridpp.optimal_interpolation_full(
            grid, flat, flat + 1, sites, *readings, structure, NEIGHBOURS
        )
        return np.ravel(mean), np.sqrt(np.ravel(variance))

    def error(self, mean):
        return float(np.sqrt(np.mean((mean - self.truth) ** 2)))


if __name__ == "__main__":
    job = getattr(Stations(*map(int, sys.argv[2:])), sys.argv[1])
    start = time.perf_counter()
    job()
    print(json.dumps({"seconds": time.perf_counter() - start, "peak": peak()}))
