"""Whether the two-way posterior is worth finding exactly, and how far from exact the local solver's is."""

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Mask
from hyvar.solvers._two_way import TwoWayPosterior
from hyvar.solvers._two_way_local import LocalPrediction, LocalTwoWay
from hyvar.solvers._two_way_terms import TwoWayTerms

# So many multiply-adds take a few seconds, which is not worth an approximation.
_SMALL = 1e11


def two_way_costs(present: Mask, places: int, solves: int = 1) -> tuple[bool, float]:
    """Whether the exact posterior is quick enough beside the local one, and the bytes that it needs.

    It is for (K, p) readings and so many places, and the sensors' matrices are factored for each of `solves`. Work is
    counted in the multiply-adds of a matrix product that would take as long.
    """
    counts, size, steps = present.sum(axis=1), float(present.any(axis=0).sum()), len(present)
    matrices = 5 if steps > 1 else 1
    each_step = size * float(3 * np.minimum(counts, size - counts).sum() + 10 * steps)
    exact = 2 * solves * matrices * size**3 + each_step * (2 * size + places) + matrices * (size + 300) * size * places
    local = 1e7 * size + 1e6 * counts.sum() + (5e5 + 6e4 * steps) * places if steps > 1 else 3e6 * size + 2e5 * places
    return bool(exact <= max(_SMALL, 2 * local)), 8.0 * (4 * matrices + 2) * size**2


def _exact_mean(places: TwoWayTerms, persisting: Array, passing: Array, sensors: TwoWayTerms) -> Array:
    """(K, n): what some sensors' weights give at the places, but for the regressors."""
    each = zip(sensors.whole, places.whole, (persisting[None], passing), strict=True)
    return np.asarray(sum(ours.between(theirs, weights) for ours, theirs, weights in each))


def _mean_near(posterior: LocalTwoWay, places: TwoWayTerms, box: kernels.Ints) -> Array:
    """The exact mean at places whose regressors are zero, if what the weights leave unexplained matters only nearby."""
    patch = posterior.tiling.tree.representatives[posterior.tiling.cells(box)]
    terms, near, precision = posterior.terms, posterior.terms.take(patch), posterior.precision[:, patch]
    weights, regressors = (posterior.summed, posterior.solved), posterior.regressors[:, :, patch]
    noise = 1 / np.where(precision > 0, precision, np.nan)
    runs = np.array_split(patch, -(-len(patch) // 64))
    explained = np.hstack([_exact_mean(terms.take(run), *weights, terms) for run in runs])
    left = posterior.departures[:, patch] - explained - posterior.slopes @ regressors - noise * weights[1][:, patch]
    persisting, passing = (part.between(part) for part in near.whole)
    rest = TwoWayPosterior(
        left, regressors, persisting if persisting.any() else None, passing, posterior.noise[..., patch]
    )
    return _exact_mean(places, *weights, terms) + _exact_mean(places, rest.summed, rest.solved, near)


def two_way_distance(posterior: LocalTwoWay) -> dict[str, float]:
    """The largest error of the mean in standard deviations, and of the standard deviation as a share of it.

    They are taken over all steps at some `nodes` of the cover, in the widest tile and a few others.
    """
    tiles, steps = posterior.tiling.sample(posterior.simplified(posterior.cover)), np.arange(len(posterior.solved))
    mean = np.hstack([_mean_near(posterior, posterior.cover.take(members), box) for box, members in tiles])
    places = posterior.cover.take(np.concatenate([members for _, members in tiles]))
    ours, regressors = LocalPrediction(posterior, places), np.zeros((*posterior.regressors.shape[:2], mean.shape[1]))
    std = np.sqrt(np.maximum(ours.closer_variance(steps, regressors), np.finfo(float).tiny))
    return {
        "mean": float(np.abs((ours.mean(steps, regressors) - mean) / std).max()),
        "std": float(np.abs(np.sqrt(ours.variance(steps, regressors)) / std - 1).max()),
        "nodes": mean.shape[1],
    }
