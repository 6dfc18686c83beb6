"""Run under mpiexec: the window methods on shares of a mesh equal the serial ones."""

import itertools

import numpy as np
import pytest
from mpi4py import MPI

import hyvar as hv

comm, rng = MPI.COMM_WORLD, np.random.default_rng(0)
points, decay = rng.uniform(0, 10, (50, 2)), rng.uniform(0.5, 1.2, 50)
runs, series = rng.normal(size=(8, 3, 50)), rng.normal(size=(3, 50))
sensors = {step: (rng.random((5, 50)) * (rng.random((5, 50)) < 0.1), rng.normal(size=5)) for step in (0, 2)}
fields = rng.normal(size=(3, 50))
# Uneven shares, and with three ranks an empty one.
share = np.split(np.arange(50), [13, 13][: comm.size - 1])[comm.rank]


def analyse(nodes, comm, modes, hybrid, replicated):
    taper = hv.Localisation(points[nodes], hv.GaspariCohn(12.0), modes=modes, comm=comm)
    covariance = hv.EnsembleCovariance(runs[:, 0, nodes], taper)
    if hybrid:
        static = hv.DistanceCovariance(points[nodes], 1.0, hv.SOAR(2.0))
        covariance = hv.HybridCovariance([(0.7, covariance), (0.3, static)])
    readings = {
        step: hv.Observations(y, 0.5, h[:, nodes], replicated=True)
        if replicated
        else hv.Observations(fields[step, nodes], 0.5)
        for step, (h, y) in sensors.items()
    }
    stored = hv.envar4d(series[:, nodes], readings, covariance, trajectories=runs[:, :, nodes], comm=comm)
    modelled = hv.envar4d(series[0, nodes], readings, covariance, np.diag(decay[nodes]), comm=comm)
    first_guess = hv.fgat(series[:, nodes], readings, covariance, comm=comm)
    return np.vstack([stored.trajectory, stored.trajectory_std(), modelled.trajectory, first_guess.trajectory])


for case in itertools.product([4, "exact"], [False, True], [False, True]):
    whole = analyse(np.arange(50), None, *case)
    np.testing.assert_allclose(analyse(share, comm, *case), whole[:, share], atol=1e-8, err_msg=str(case))

spoiled = np.full(len(share), np.nan if comm.rank == 0 else 1.0)
broken = type("Broken", (), {"step": lambda self, x: x * spoiled})()
with pytest.raises(ValueError, match="from step 0 to 1, returned NaN"):
    readings = {1: hv.Observations(fields[1, share], 0.5)}
    hv.envar4d(series[0, share], readings, hv.EnsembleCovariance(runs[:, 0, share]), broken, comm=comm)

series[:, :13] = runs[:, :, :13] = np.nan  # the first rank has only land
masked = [
    hv.envar4d(
        series[:, nodes],
        {2: hv.Observations(fields[2, nodes], 0.5)},
        hv.EnsembleCovariance(runs[:, 0, nodes], comm=own),
        trajectories=runs[:, :, nodes],
        comm=own,
    ).trajectory
    for nodes, own in ((np.arange(50), None), (share, comm))
]
np.testing.assert_allclose(masked[1], masked[0][:, share], atol=1e-8)
print("agreed")
