"""The readings near each node, with a localisation's weight for each."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from hyvar._checks import Array, Indices
from hyvar.covariance._localisation import Localisation
from hyvar.geometry import coordinates

_PAIRS = 2**20  # at a time, which keeps a block under 2**16 nodes


def local_weights(localisation: Localisation, sites: Array) -> Iterator[tuple[slice, Indices, Indices, Array]]:
    """For one run of nodes after another, its slice and the taper between it and `sites` as a CSR matrix's parts."""
    nodes, split = coordinates(localisation.points), localisation.points.horizontal.shape[1]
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

    block = max(_PAIRS // max(crowd, 32), 1)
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
        yield span, indptr.astype(np.int64), site[used].astype(np.int64), weight[used]
