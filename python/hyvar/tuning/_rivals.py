"""The simple methods that an analysis has to beat at sites left out, and the clusters that make that too easy."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar.solvers import halves_of, over_cells

# As shares of the spacing of an even network. One that is scattered at random has a fifth of its sites as near
# as the first to another.
_CROWDED, _LINKED = 0.25, 0.5
# Beyond so many links for each site, they are drawn between boxes, of which so many span a link.
_MOST_LINKS, _BOXES = 200, 6
# Interpolation weighs every pair of sensors if they are this few. Otherwise a cell is small if its size is at most
# this share of its distance.
_EVERY_PAIR, _SMALL = 2**21, 0.6


def site_labels(positions: Array) -> Indices:
    """A number for each (p, d) position, which is the same for sensors that stand together."""
    span = float(np.ptp(positions, axis=0).max()) or 1.0
    scaled = ((positions - positions[0]) / span).round(9)
    order, labels = np.lexsort(scaled.T[::-1]), np.empty(len(scaled), np.int64)
    labels[order] = np.cumsum(np.diff(scaled[order], axis=0, prepend=scaled[order[:1]]).any(axis=1))
    return labels


def clusters(positions: Array) -> Indices | None:
    """A number for each sensor's cluster, if most sites crowd together and there is more than one cluster."""
    sites = site_labels(positions)
    distinct = positions[np.unique(sites, return_index=True)[1]]
    if (count := len(distinct)) < 4:
        return None
    centred = distinct - distinct.mean(axis=0)
    sides = np.sort(np.ptp(centred @ np.linalg.svd(centred, full_matrices=False)[2].T, axis=0))[::-1]
    even = max((np.prod(sides[:size]) / count) ** (1 / size) for size in range(1, min(len(sides), 2) + 1))
    if np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]) > _CROWDED * even:
        return None
    found, labels = _linked(distinct, _LINKED * even)
    return labels[sites] if found > 1 else None


def _linked(points: Array, reach: float) -> tuple[int, Indices]:
    """The number of groups that links of at most `reach` join, and each point's group."""
    tree, box = KDTree(points), np.arange(len(points))
    if tree.count_neighbors(tree, reach) > _MOST_LINKS * len(points):
        # A crowd has too many pairs to list, so one point stands for each small box.
        boxes = site_labels(np.floor((points - points.min(axis=0)) * (_BOXES / reach) + 0.4142))
        tree, box = KDTree(points[np.unique(boxes, return_index=True)[1]]), boxes
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    found, labels = connected_components(coo_matrix((np.ones(len(first)), (first, second)), (tree.n, tree.n)), False)
    return found, labels[box]


def _weighted_sums(rows: Array, positions: Array, groups: Indices, targets: Indices) -> Array:
    """At each target, the sum of (m, p) rows over the other groups' sensors, each divided by its squared distance.

    In a large network, the sensors of a cell that looks small from the target count as standing at their centre, as
    in Barnes and Hut, "A hierarchical O(N log N) force-calculation algorithm".
    """
    if len(targets) * len(positions) <= _EVERY_PAIR:
        squares = cdist(positions, positions[targets], "sqeuclidean")
        return np.asarray(rows @ ((groups[:, None] != groups[targets]) / (squares / (squares.max() or 1.0) + 1e-18)))
    points = (positions - positions.min(axis=0)) / (np.ptp(positions, axis=0).max() or 1.0)
    tree = kernels.Tree(np.ascontiguousarray(points.T[: kernels.AXES] * 2**23 + 0.4142, np.int32))
    sums, centres = over_cells(tree, np.ascontiguousarray(rows.T)), over_cells(tree, points) / tree.counts[:, None]
    low, high = over_cells(tree, points, np.minimum), over_cells(tree, points, np.maximum)
    sizes = np.square(high - low).sum(axis=1)
    is_pure = over_cells(tree, groups, np.minimum) == over_cells(tree, groups, np.maximum)
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    least, most = np.minimum.reduceat(points[order], starts), np.maximum.reduceat(points[order], starts)
    found = np.zeros((len(targets), len(rows)))
    for span in np.array_split(np.arange(len(targets)), -(-len(targets) // 1024)):
        target, cell = np.arange(len(span)), np.zeros(len(span), np.int64)
        while len(cell):
            sensor = targets[span][target]
            group, offsets = groups[sensor], centres[cell] - points[sensor]
            squares = np.einsum("cd,cd->c", offsets, offsets)
            foreign = ~is_pure[cell] | (groups[tree.representatives[cell]] != group)
            whole = foreign & (sizes[cell] <= _SMALL**2 * squares)
            # A cell can hold some of a group only if it touches the group's box.
            mixed = np.flatnonzero(whole & ~is_pure[cell])
            whole[mixed] = np.any(
                (low[cell[mixed]] > most[group[mixed]]) | (high[cell[mixed]] < least[group[mixed]]), 1
            )
            weights = coo_matrix((1 / (squares[whole] + 1e-18), (target[whole], cell[whole])), (len(span), len(sums)))
            found[span] += weights @ sums
            cut = foreign & ~whole
            target, cell = np.tile(target[cut], 2), halves_of(tree, cell[cut]).ravel()
    return found.T


def _means(sums: Array, counts: Array) -> tuple[Array, Array]:
    """Weighted means at each step, and over all steps, which stands in where a step has no other reading."""
    with np.errstate(invalid="ignore", divide="ignore"):
        overall = sums.sum(axis=0) / counts.sum(axis=0)
        return np.where(counts > 0, sums / counts, overall), np.broadcast_to(overall, sums.shape)


def _with_counts(values: Array) -> Array:
    return np.vstack([np.nan_to_num(values), ~np.isnan(values)])


def rms(errors: Array) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))


def rival_errors(
    values: Array, model: Array, positions: Array, groups: Indices, scored: Indices | None = None
) -> dict[str, float | None]:
    """The RMS error of each rival in predicting (K, p) readings without any from the same group.

    The bias is the others' mean departure, at each step or over all of them, whichever does better. Interpolation
    weighs the others' readings by their inverse square distance. All the sensors predict those that are `scored`.
    """
    reports, groups = ~np.isnan(values).all(axis=0), np.unique(groups, return_inverse=True)[1]
    scored, departures = np.arange(len(groups)) if scored is None else scored, values - model
    found: dict[str, float | None] = dict.fromkeys(["model", "model_without_bias", "interpolation"])
    found["model"] = rms(departures[:, scored])
    if len(np.unique(groups[reports])) > 1:
        totals = np.array([np.bincount(groups, row) for row in _with_counts(departures)])
        others = (totals.sum(axis=1, keepdims=True) - totals)[:, groups[scored]]
        found["model_without_bias"] = min(rms(departures[:, scored] - bias) for bias in _means(*np.split(others, 2)))
        sums = _weighted_sums(_with_counts(values), positions, groups, scored)
        found["interpolation"] = rms(values[:, scored] - _means(*np.split(sums, 2))[0])
    return found
