"""The 494-step series on synthetic random data, shared between MPI ranks. Prints seconds and bytes sent."""

import json
import time

import numpy as np
from mpi4py import MPI

import hyvar as hv
from hyvar._parallel import Ranks

comm = MPI.COMM_WORLD
rng, nodes = np.random.default_rng(comm.rank), 100_040 // comm.size
background, values, points = rng.random((494, nodes)), rng.random((494, nodes)), rng.random((nodes, 3))
times = []
for _ in range(3):
    comm.Barrier()
    start, sent = time.perf_counter(), Ranks.sent
    taper = hv.Localisation(points, hv.GaspariCohn(1.3), hv.InverseQuadratic(0.4), modes=(3, 3), comm=comm)
    analyser = hv.Analyser(hv.EnsembleCovariance(hv.sample_ensemble(background, 40, comm=comm), taper), 0.1, comm=comm)
    analyser(background, values)
    times.append(time.perf_counter() - start)
    total = Ranks.sent - sent
sent = Ranks.sent
analyser(background[0], values[0])
if comm.rank == 0:
    print(json.dumps({"seconds": min(times), "total": total, "step": Ranks.sent - sent}))
