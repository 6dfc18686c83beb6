"""Finds the readings near each node, and hands the LETKF's local analyses to the kernel."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from hyvar import kernels
from hyvar._checks import Array
from hyvar._geometry import Points, as_points
from hyvar.covariance._localisation import Localisation
from hyvar.methods._window import Readings

_PAIRS = 2**20  # at a time, which keeps a block under 2**16 nodes
# The local Hessians square the ratio of spread to error. At this ratio a reading is exact to 1e-8,
# and a larger one would only push the unit term below their rounding error.
_SUREST = 1e4


def _columns(points: Points) -> Array:
    return points.horizontal if points.vertical is None else np.column_stack([points.horizontal, points.vertical])


def locate(readings: Readings, points: Points, sites: Any) -> Array:
    """Each reading's horizontal coordinates, then its vertical one if the nodes have that."""
    nodes = _columns(points)
    if sites is not None:
        given, shape = _columns(as_points(sites, split=False)), (len(readings.values), nodes.shape[1])
        if given.shape != shape:
            raise ValueError(f"sites have shape {given.shape}, not {shape}: one row, like the nodes', a reading")
        return given
    if readings.linear is not None and readings.linear.is_identity:
        return nodes
    matrix = None if readings.linear is None else readings.linear.sparse()
    if matrix is None:
        raise ValueError("the LETKF cannot tell where this operator's readings were taken; pass sites=")
    weights = abs(matrix)
    total = weights @ np.ones(len(nodes))
    return np.asarray(weights @ nodes / np.where(total > 0, total, 1)[:, None])


def local_analyses(
    anomalies: Array, observed: Array, innovation: Array, sites: Array, localisation: Localisation
) -> Array:
    """Analysed members less the background mean. `observed` (N, p) and `innovation` are whitened."""
    trust = _SUREST / np.maximum(np.abs(observed).max(axis=0), _SUREST)
    observed, innovation = np.ascontiguousarray((observed * trust).T), innovation * trust
    nodes, split = _columns(localisation.points), localisation.points.horizontal.shape[1]
    given = (localisation.horizontal, localisation.vertical)
    directions = zip(given, localisation._tapers, (slice(split), slice(split, None)), strict=True)
    tapers = sorted(
        ((taper, axes) for own, taper, axes in directions if own is not None), key=lambda t: not t[0]._compact
    )
    (first, axes), others = tapers[0], tapers[1:]
    few = len(nodes) * len(sites) <= _PAIRS // 256
    tree = cKDTree(sites[:, axes], balanced_tree=False) if first._compact and not few else None
    crowd = len(sites)
    if tree is not None and len(nodes) * crowd > _PAIRS:
        probes = nodes[:: max(len(nodes) // 100, 1), axes]
        crowd = int(tree.query_ball_point(probes, first._length, return_length=True).max())

    result, block = np.empty(anomalies.shape), max(_PAIRS // max(crowd, 32), 1)
    for start in range(0, len(nodes), block):
        span = slice(start, start + block)
        own = nodes[span]
        if tree is None:
            distance = cdist(own[:, axes], sites[:, axes]).ravel()
            node, site = np.divmod(np.arange(len(distance)), len(sites))
        else:
            near = cKDTree(own[:, axes], balanced_tree=False)
            pairs = near.sparse_distance_matrix(tree, first._length, output_type="ndarray")
            node, site, distance = pairs["i"], pairs["j"], pairs["v"]
        weight = first(distance)
        for taper, rest in others:
            weight *= taper(np.linalg.norm(own[node, rest] - sites[site, rest], axis=1))
        used = np.flatnonzero(weight > 0)
        # NumPy sorts 16-bit keys in linear time.
        used = used[np.argsort(node[used].astype(np.uint16), kind="stable")]
        indptr = np.searchsorted(node[used], np.arange(len(own) + 1))
        local = (indptr.astype(np.int64), site[used].astype(np.int64), weight[used])
        result[:, span] = kernels.letkf(anomalies[:, span], observed, innovation, *local)
    return result
