"""One LETKF analysis on a ring, beside batched NumPy and, where it can be imported, DAPPER."""

import importlib.util

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

import hyvar as hv

CUTOFF = 14.56


def numpy_letkf(members, values, near, weights):
    """Every node's local analysis at once, given its neighbours and their weights."""
    mean, degrees = members.mean(axis=0), len(members) - 1
    x = np.ascontiguousarray((members - mean).T)
    local = x[near]
    tapered = local.transpose(0, 2, 1) * (weights / degrees)[:, None]
    eigenvalues, vectors = np.linalg.eigh(tapered @ local)
    rotated, eigenvalues = x[:, None] @ vectors, 1 + eigenvalues[:, None]
    pull = vectors.transpose(0, 2, 1) @ (tapered @ (values - mean)[near][:, :, None])
    spread = (rotated / np.sqrt(eigenvalues)) @ vectors.transpose(0, 2, 1)
    return mean + (spread + (rotated / eigenvalues) @ pull)[:, 0].T


def dapper_letkf(members, values, near, weights):
    """DAPPER's analysis with a batch for each node, which is what gives the same answer."""
    # Importing it limits every thread pool in the process to one thread, which this block undoes.
    with threadpool_limits():
        from dapper.da_methods.ensemble import local_analyses
        from dapper.tools.matrices import CovMat

    errors, batches = CovMat(np.ones(len(values)), "diag"), list(np.arange(len(values))[:, None])

    def taper(batch):
        return near[batch[0]], weights[batch[0]]

    pools = ThreadpoolController()

    def analyse():
        with pools.limit(limits=1):  # as DAPPER chooses
            return local_analyses(members.copy(), members, errors, values, batches, taper)[0]

    return analyse


@pytest.mark.parametrize(("nodes", "size"), [(40, 7), (2000, 20), (2000, 40)])
def test_letkf(race, nodes, size):
    rng, points = np.random.default_rng(0), hv.ring_points(nodes)
    members, values = rng.standard_normal((size, nodes)), rng.standard_normal(nodes)
    taper, observations = hv.Localisation(points, hv.GaspariCohn(CUTOFF), modes="exact"), hv.Observations(values, 1.0)
    # The baselines get their neighbours for nothing.
    first = hv.GaspariCohn(CUTOFF)(np.linalg.norm(points.horizontal - points.horizontal[0], axis=1))
    near = (np.arange(nodes)[:, None] + np.flatnonzero(first)) % nodes
    given = (members, values, near, np.tile(first[first != 0], (nodes, 1)))

    def ours():
        return hv.letkf(members, observations, localisation=taper).ensemble

    has_dapper = importlib.util.find_spec("dapper") is not None
    baselines = {"batched NumPy": (lambda: numpy_letkf(*given), None if has_dapper else 10)}
    if has_dapper:
        baselines["DAPPER"] = (dapper_letkf(*given), 10)
    for function, _ in baselines.values():
        np.testing.assert_allclose(function(), ours(), atol=1e-8)
    race(f"LETKF, {nodes} nodes, {size} members", ours, baselines, rounds=2)
