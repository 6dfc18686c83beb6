"""How far the local solver's two-way posterior is from the exact one."""

import numpy as np

from hyvar import kernels
from hyvar._checks import Array
from hyvar.solvers._two_way import TwoWayPosterior
from hyvar.solvers._two_way_local import LocalPrediction, LocalTwoWay
from hyvar.solvers._two_way_terms import TwoWayTerms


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
