"""The static length that does best in wide gaps, such as those under clouds.

The likelihood is ruled by how each reading differs from its nearest neighbours. A real field has more than one scale,
and the length that suits the shortest makes a wide gap fall back on the trend too soon. So holes like the gaps are
cut in the network, and the length is judged by how well it fills them.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hyvar._checks import Array, Indices
from hyvar.innovations import Neighbourhoods
from hyvar.kernels import Lists
from hyvar.tuning._neighbour_block import NeighbourBlock
from hyvar.tuning._search import spacing_of

#: Settings, and sigma for each field.
Choice = tuple[dict[str, Any], Array]

_HOLES = 160
# In a network that is thinned to suit a hole, so many sensors are inside it, and so many in all are used.
_INSIDE, _NEAR = 16, 56
# A hole is surrounded by readings, and a gap often is not, so a hole's radius is this many times a gap's depth.
_RADIUS = 4.0
# Gaps count as wide if this share of their nodes ask for holes that are so many times as wide as the smallest.
_WIDE, _WIDE_SHARE = 2.8, 0.1
_FACTORS = (1.0, 1.4, 2.0, 2.8)
# Too long a length costs little, and too short a one much. So the longest within this share of the best is taken.
_AS_GOOD = 0.015
# Smoothness over fewer spacings than this may be only the instrument's blur. Such a fit must gain this share in holes.
_RESOLVED, _DOUBT = 3.0, 0.05


def holes_like_gaps(sensors: Array, nodes: Array, rng: np.random.Generator) -> Neighbourhoods | None:
    """Holes among the sensors with sizes like those of the gaps in which the nodes lie, if those are wide."""
    # Each level keeps a quarter of the sensors of the one before, and so has holes that are twice as wide.
    sizes = [size for level in range(12) if (size := len(sensors) // 4**level) >= 2 * _NEAR]
    if len(sizes) < 2:
        return None
    order = rng.permutation(len(sensors))
    trees = [KDTree(sensors[order[:size]], balanced_tree=False, compact_nodes=False) for size in sizes]
    middles = sensors[order[-_HOLES:]]
    radii = np.array([np.median(tree.query(middles, [_INSIDE + 1])[0]) for tree in trees])
    depths = trees[0].query(nodes)[0]
    wanted = _RADIUS * depths[depths > 1e-7]
    if np.count_nonzero(wanted > _WIDE * radii[0]) <= _WIDE_SHARE * len(wanted):
        return None
    counts = np.bincount(np.searchsorted(np.sqrt(radii[1:] * radii[:-1]), wanted), minlength=len(sizes))
    edges = np.rint(np.r_[0, np.cumsum(counts)] * _HOLES / counts.sum()).astype(int)
    holes = [
        hole
        for tree, *span in zip(trees, edges, edges[1:], strict=False)
        for hole in _cut(trees[0], tree, middles[slice(*span)])
    ]
    return Neighbourhoods(
        *(Lists.of(np.array(list(map(len, part))), order[np.concatenate(part)]) for part in zip(*holes, strict=True))
    )


def _cut(every: KDTree, thinned: KDTree, middles: Array) -> list[tuple[Indices, Indices]]:
    """For each hole, the sensors round it and those inside. Its rim is as dense as the whole network."""
    if not len(middles):
        return []
    distances, near = thinned.query(middles, _NEAR)
    radii = distances[:, [_INSIDE]]
    outward = (thinned.data[near] - middles[:, None]) * (1.05 * radii / np.maximum(distances, 1e-9))[..., None]
    rims = every.query(middles[:, None] + outward)[1]
    outside = np.linalg.norm(every.data[rims] - middles[:, None], axis=2) >= radii
    return [
        (np.setdiff1d(np.r_[own[_INSIDE:], rim[kept]], own[:_INSIDE]), own[:_INSIDE])
        for own, rim, kept in zip(near, rims, outside, strict=True)
    ]


def without_trend(values: Array, positions: Array) -> Array:
    """(steps, p) departures less their best plane, which the whole network knows far better than a hole's rim does."""
    design = np.column_stack([np.ones(len(positions)), positions - positions.mean(axis=0)])
    return np.asarray(values - (design @ np.linalg.lstsq(design.T @ design, (values @ design).T, rcond=1e-10)[0]).T)


def suited_to_gaps(holes: NeighbourBlock, fits: list[Choice]) -> Choice:
    """The fit and the static length that fill the holes best. The likeliest fit comes first."""
    holes.screen(*fits[0])
    resolved = _RESOLVED * spacing_of(holes.centres)
    doubtful = ["static" not in settings and settings["static_length"] < resolved for settings, _ in fits]
    if "static" not in fits[0][0] and not doubtful[0]:
        # The readings show a smooth field. A rough one would take their noise for detail.
        return _best_length(holes, *fits[0])[1]
    found = [_best_length(holes, *fit) for fit in fits]
    errors = [error * (1 + _DOUBT * own) for (error, _), own in zip(found, doubtful, strict=True)]
    return found[int(np.argmin(errors))][1]


def _best_length(holes: NeighbourBlock, settings: dict[str, Any], sigma: Array) -> tuple[float, Choice]:
    """The least error in the holes, and settings with a length that comes near it and an inflation that suits."""
    # The inflation that leaves the differences between near readings as they were grows as this power of the length.
    power = 0.5 if settings.get("static") == "exponential" else 1.0
    errors, trials = [], []
    for factor in _FACTORS:
        trial = {
            "static_length": settings["static_length"] * factor,
            "inflation": settings["inflation"] * factor**power,
        }
        fit = holes.fit(settings | trial | {"trend_level": None, "trend_slope": None}, sigma)
        errors.append(float(np.sqrt(np.mean(fit.residuals**2))))
        if errors[-1] > (1 + _AS_GOOD) * min(errors):
            break
        trial["inflation"] *= float(np.clip(errors[-1] / np.sqrt(np.mean(fit.variance)), factor**-power, 1.0))
        trials.append(trial)
    return min(errors), (settings | trials[-1], sigma)
