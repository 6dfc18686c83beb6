"""Which sites and steps to look at when there are too many to look at them all."""

import numpy as np

from hyvar._checks import Array, Indices, Mask


def evenly(items: Indices, count: int) -> Indices:
    """At most `count` of the items, evenly spaced."""
    return items[np.unique(np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(np.int64))]


def whole_sites(rows: Indices, lots: Array, count: int) -> Indices:
    """About `count` of these sensors: those with the lowest lots, which the sensors of a site share."""
    order = np.argsort(lots[rows], kind="stable")
    ranked = lots[rows][order]
    ties = np.searchsorted(ranked, ranked[min(count, len(rows)) - 1], side="right")
    return np.sort(rows[order[: min(ties, 2 * count)]])


def alike_steps(present: Mask, sigma: Array) -> list[Indices]:
    """The steps that have readings, in sets that have the same sensors and the same errors."""
    alike: dict[bytes, list[int]] = {}
    for step in np.flatnonzero(present.any(axis=1)):
        key = present[step] if sigma.ndim < 2 else np.where(present[step], sigma[step], 0)
        alike.setdefault(key.tobytes(), []).append(int(step))
    return list(map(np.array, alike.values()))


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
