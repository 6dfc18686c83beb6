"""Which sites and steps to look at when there are too many to look at them all."""

import numpy as np

from hyvar._checks import Array, Indices, Mask

SCORED_READINGS = 1000
SEARCHED_READINGS = 256
#: With more readings a step than this, a system with an entry for each pair of them is too slow to solve.
DENSE_NETWORK = 12_000
_CLUSTERS = 5


def evenly(items: Indices, count: int) -> Indices:
    """At most `count` of the items, evenly spaced."""
    return items[np.unique(np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(np.int64))]


def scattered(present: Mask, sites: Indices, count: int, rng: np.random.Generator) -> Indices:
    """About `count` sensors, as whole sites taken at random.

    Sites that report at the same step are taken together, so a moving network keeps its density.
    """
    rows = np.flatnonzero(present.any(axis=0))
    if len(rows) <= count:
        return rows
    turn = np.full(sites.max() + 1, np.inf)
    for place, step in enumerate(rng.permutation(len(present))):
        own = sites[present[step]]
        turn[own] = np.minimum(turn[own], place)
        if np.isfinite(turn[sites[rows]]).sum() >= count:
            break
    return _first_sites(rows, (turn + rng.random(len(turn)))[sites[rows]], count)


def clustered(present: Mask, positions: Array, count: int, rng: np.random.Generator) -> Indices:
    """About `count` sensors in a few tight groups: they show the short scales that scattered ones miss."""
    rows = np.flatnonzero(present.any(axis=0))
    groups = [
        _first_sites(rows, np.linalg.norm(positions[rows] - positions[centre], axis=1), count // _CLUSTERS)
        for centre in rng.choice(rows, _CLUSTERS)
    ]
    return np.unique(np.concatenate(groups))


def _first_sites(rows: Indices, rank: Array, count: int) -> Indices:
    """The rows of lowest rank, with those that tie with the last unless they are too many."""
    order = np.argsort(rank, kind="stable")
    ties = np.searchsorted(rank[order], rank[order[min(count, len(rows)) - 1]], side="right")
    return np.sort(rows[order[: min(ties, 2 * count)]])


def search_blocks(present: Mask) -> list[tuple[Indices, Indices]]:
    """(steps, columns) blocks of these readings, few enough that a candidate takes milliseconds."""
    counts, width = present.sum(axis=1), int(present.any(axis=0).sum())
    steps = np.flatnonzero(counts)
    if not steps.size:
        return []
    usual = np.median(counts[steps])
    if width > 100 and usual < width / 2:
        busy = steps[counts[steps] >= usual]
        wanted = int(np.clip(1500 // counts[busy].mean(), 4, 24))
        return [(np.array([step]), np.flatnonzero(present[step])) for step in evenly(busy, wanted)]
    # One step with most of its readings missing would set the cost of all the others.
    steps = steps[width - counts[steps] <= max(2 * (width - usual), 24)]
    widest = width - counts[steps].min()
    steps = evenly(steps, min(max(12_000 // width, 48), max(5_000_000 // (widest**2 * width + 1), 8)))
    return [(steps, np.flatnonzero(present[steps].any(axis=0)))]
