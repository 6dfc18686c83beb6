"""What each solver costs, in multiply-adds and in memory. Every choice between them is made here."""

import numpy as np

from hyvar._checks import Array, Mask, fits, require_memory
from hyvar._warnings import option
from hyvar.covariance import ObservedCovariance, Pairwise

_ITERATIONS, _GUIDED_ITERATIONS, _LOCAL_ITERATIONS = 300, 5, 15
# One value of a correlation costs about so many multiply-adds, and a tile has about so many neighbours.
_CORRELATION, _NEIGHBOURS = 30, 150
# The bytes that the local solver keeps for each point and term, and for each reading.
_POINT_BYTES, _READING_BYTES = 2000, 1000
# Readings that are more precise than this share of the background's spread are lost in the guide's rounding.
_PRECISE = 1e-5
# An exact answer is worth this much more work than a local one, and this much in any case, which takes a few seconds.
_PREMIUM, _NEGLIGIBLE = 10, 1e11
#: Up to this size a factorisation takes a second or two, so any solver may fall back on one.
LARGEST_FACTOR = 4000


def _pair_work(sensors: Pairwise) -> float:
    """Of the covariance between two points."""
    return float(sum(len(term.features) + _CORRELATION * len(term.correlations) for term in sensors.local.terms))


def _local_work(sensors: Pairwise, nodes: int) -> tuple[float, float]:
    """Of the local solver's mean: once, and at each step."""
    terms, points = sensors.local.terms, sensors.coordinates.shape[1]
    once = len(terms) * _NEIGHBOURS * (2500.0 * points + _CORRELATION * nodes)
    each = sum(len(term.features) for term in terms) * _NEIGHBOURS * (20.0 * _LOCAL_ITERATIONS * points + nodes)
    return once, each


def _guided_work(observed: ObservedCovariance, steps: int) -> float:
    """Of the exact solve that the local one guides, or infinity if there can be none."""
    # Small systems, and covariances with a root, need no guide. That saves making the pairwise form just to ask.
    if observed.controls is not None or observed.count <= LARGEST_FACTOR or (sensors := observed.pairwise) is None:
        return np.inf
    if not sensors.local.terms:
        return np.inf
    once, each = _local_work(sensors, 0)
    return once + _GUIDED_ITERATIONS * (observed.product_work + steps * (each + sensors.coordinates.shape[1] ** 2))


def _dual_work(observed: ObservedCovariance, count: int, steps: int) -> float:
    return (count / max(observed.count, 1)) ** 2 * observed.matrix_work + count**3 / 6 + steps * count**2


def is_guided(observed: ObservedCovariance, count: int, sigma: Array) -> bool:
    """Whether conjugate gradients take the local solver as their preconditioner."""
    if count <= LARGEST_FACTOR or _guided_work(observed, 1) == np.inf:
        return False
    assert observed.pairwise is not None
    return bool(np.all(sigma**2 >= _PRECISE**2 * observed.pairwise.centred.variance()))


def cheapest_solver(observed: ObservedCovariance, count: int, steps: int, huber: bool, sigma: Array) -> str:
    """What ``solver="auto"`` takes for `steps` steps of about `count` observations each. It is always exact."""
    size, iterating = observed.controls, np.inf
    if size is not None and count > size:
        # The dual system would be larger, and singular but for R.
        root = observed.root
        if huber and count > 2000:
            return "lbfgs"
        name, product = "direct", 2 * root.work
        work = root.gram_work() + steps * product / 2 + size**3 / 6 + steps * size**2
    else:
        name, size, work = "dual", count, _dual_work(observed, count, steps)
        product = (count / max(observed.count, 1)) ** 2 * observed.product_work
        # A factorisation also serves the variance, so a small one is worth some more work. One of gigabytes is not.
        worth = 2 * LARGEST_FACTOR / max(count, 1)
        iterating = worth * _guided_work(observed, steps) if is_guided(observed, count, sigma) else np.inf
    affordable = not observed.total(int(not fits(40.0 * size**2)))
    # A lone product is bound by memory and by Python, unlike those of a factorisation.
    iterating = min(iterating, steps * _ITERATIONS * (2 * product + 1e6))
    return name if affordable and (size <= 300 or work <= iterating) else "cg"


def _variance_work(observed: ObservedCovariance, count: int, nodes: int) -> float:
    return _dual_work(observed, count, 0) + float(count) ** 2 * nodes


def affords_exact_variance(observed: ObservedCovariance, count: int, nodes: int) -> bool:
    """Whether to factor the dual system for the variance of a guided solve. It takes up to about a minute."""
    return _variance_work(observed, count, nodes) <= 30 * _NEGLIGIBLE and count <= 3 * LARGEST_FACTOR


def prefers_local(observed: ObservedCovariance, count: int, nodes: int, steps: int, patterns: int, std: bool) -> bool:
    """Whether the exact answer for `count` readings a step, with so many `patterns` of gaps, costs too much."""
    if observed.controls is not None or count < 2 * _NEIGHBOURS or (sensors := observed.pairwise) is None:
        return False
    pair, points = _pair_work(sensors), sensors.coordinates.shape[1]
    exact = min(_dual_work(observed, observed.count, steps), _guided_work(observed, steps))
    exact += float(points) * nodes * (pair + steps) + std * _variance_work(observed, observed.count, nodes)
    once, each = _local_work(sensors, nodes)
    tiles = _NEIGHBOURS * (2000.0 * count + (pair + _NEIGHBOURS / 2) * nodes) + len(sensors.low_rank()) * each
    local = once + steps * each + patterns * (2e4 * count + std * tiles)
    return bool(pair) and exact > max(_PREMIUM * local, _NEGLIGIBLE)


def two_way_costs(present: Mask, places: int, solves: int = 1) -> tuple[bool, float]:
    """Whether the error model's exact posterior is quick enough beside the local one, and the bytes it needs.

    It is for (K, p) readings and so many places, and the sensors' matrices are factored for each of `solves`. Work is
    counted in the multiply-adds of a matrix product that would take as long.
    """
    counts, size, steps = present.sum(axis=1), float(present.any(axis=0).sum()), len(present)
    matrices = 5 if steps > 1 else 1
    each_step = size * float(3 * np.minimum(counts, size - counts).sum() + 10 * steps)
    exact = 2 * solves * matrices * size**3 + each_step * (2 * size + places) + matrices * (size + 300) * size * places
    local = 1e7 * size + 1e6 * counts.sum() + (5e5 + 6e4 * steps) * places if steps > 1 else 3e6 * size + 2e5 * places
    return bool(exact <= max(_NEGLIGIBLE, 2 * local)), 8.0 * (4 * matrices + 2) * size**2


def _memory(name: str, observed: ObservedCovariance, count: int, in_control_space: bool) -> float:
    if name == "local":
        sensors = observed.pairwise
        if sensors is None or not sensors.local.terms:
            return np.inf
        return _POINT_BYTES * len(sensors.local.terms) * sensors.coordinates.shape[1] + _READING_BYTES * count
    if name == "cg" or in_control_space:
        return 0.0  # The direct solver checks for itself.
    return (32.0 if name == "dual" else 56.0) * count**2


def require_room(name: str, observed: ObservedCovariance, count: int, in_control_space: bool) -> None:
    """Refuse a solve that would not fit in memory, and name a solver that would."""
    if fits(size := _memory(name, observed, count, in_control_space)):
        return
    advice = [f"{option('solver', 'cg')}, which gives the exact answer in little memory"]
    if name != "local" and observed.controls is None and fits(_memory("local", observed, count, False)):
        advice.append(f"{option('solver', 'local')}, which is far quicker and nearly exact")
    require_memory(size, f"{option('solver', name)} with {count:,} observations", f"use {', or '.join(advice)}")


def has_room_for_guide(observed: ObservedCovariance, count: int) -> bool:
    return fits(_memory("local", observed, count, False))


def setup_work(observed: ObservedCovariance, correlated: bool) -> float:
    """Roughly the multiply-adds before the first step, which decide whether BLAS gets threads. It builds nothing."""
    count, size = observed.count, observed.controls
    whiten = count**3 if correlated else 0
    if size is None or count <= size:
        return whiten + observed.matrix_work + count**3 / 2
    return whiten + size * observed.product_work / 2 + size**3 / 2
