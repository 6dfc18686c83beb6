"""The simple methods that an analysis has to beat at sites left out, and the clusters that make that too easy."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hyvar._checks import Array, Indices

# As shares of the spacing of an even network. One that is scattered at random has a fifth of its sites as near
# as the first to another.
_CROWDED, _LINKED = 0.25, 0.5


def site_labels(positions: Array) -> Indices:
    """A number for each (p, d) position, which is the same for sensors that stand together."""
    span = float(np.ptp(positions, axis=0).max()) or 1.0
    return np.unique(((positions - positions[0]) / span).round(9), axis=0, return_inverse=True)[1].ravel()


def clusters(positions: Array) -> Indices | None:
    """A number for each sensor's cluster, if most sites crowd together and there is more than one cluster."""
    sites = site_labels(positions)
    distinct = positions[np.unique(sites, return_index=True)[1]]
    if (count := len(distinct)) < 4:
        return None
    centred = distinct - distinct.mean(axis=0)
    sides = np.sort(np.ptp(centred @ np.linalg.svd(centred, full_matrices=False)[2].T, axis=0))[::-1]
    even = max((np.prod(sides[:size]) / count) ** (1 / size) for size in range(1, min(len(sides), 2) + 1))
    tree = KDTree(distinct)
    if np.median(tree.query(distinct, k=2)[0][:, 1]) > _CROWDED * even:
        return None
    first, second = tree.query_pairs(_LINKED * even, output_type="ndarray").T
    found, labels = connected_components(coo_matrix((np.ones(len(first)), (first, second)), (count, count)), False)
    return labels[sites] if found > 1 else None


def _mean_of_others(values: Array, weights: Array) -> tuple[Array, Array]:
    """Weighted means of the other sensors' values at each step, and over all steps, which stands in for a lone one."""
    present, filled = 1.0 * ~np.isnan(values), np.nan_to_num(values)
    sums, counts = filled @ weights, present @ weights
    with np.errstate(invalid="ignore", divide="ignore"):
        overall = sums.sum(axis=0) / counts.sum(axis=0)
        return np.where(counts > 0, sums / counts, overall), np.broadcast_to(overall, values.shape)


def rms(errors: Array) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))


def rival_errors(values: Array, model: Array, positions: Array, groups: Indices) -> dict[str, float | None]:
    """The RMS error of each rival in predicting (K, p) readings without any from the same group.

    The bias is the others' mean departure, at each step or over all of them, whichever does better. Interpolation
    weighs the others' readings by their inverse square distance.
    """
    reports = ~np.isnan(values).all(axis=0)
    found: dict[str, float | None] = {"model": rms(values - model), "model_without_bias": None, "interpolation": None}
    if len(np.unique(groups[reports])) > 1:
        others, squares = groups[:, None] != groups, cdist(positions, positions, "sqeuclidean")
        biases = _mean_of_others(values - model, 1.0 * others)
        found["model_without_bias"] = min(rms(values - model - bias) for bias in biases)
        weights = others / (squares / (squares.max() or 1.0) + 1e-18)
        found["interpolation"] = rms(values - _mean_of_others(values, weights)[0])
    return found
