"""How far a local solve is from the exact one, measured at a sample of the places."""

from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array
from hyvar.covariance import Pairwise
from hyvar.solvers._local import LocalSystem
from hyvar.solvers._step_weights import lower_inverse, lower_root
from hyvar.solvers._tiles import Tiling, with_variance

_TILES, _PATCH, _CELLS = 9, 500, 1400


def distance_from_exact(
    system: LocalSystem, sensors: Pairwise, noise: Array, innovation: Array, weights: Array
) -> dict[str, Any]:
    """The largest error of the `mean`, in standard deviations, and the largest relative error of the `std`, at so many
    `nodes`. They lie in a few tiles, among them the widest.

    The exact mean is B Hᵀ w for the local weights w, plus the analysis of what those leave unexplained. Both use every
    reading and the exact B, but that small remainder is analysed from the nearest readings only. The variance is
    compared with that from many times as many neighbours. With up to 500 readings, both are exact.
    """
    covariance, present = system.covariance, np.flatnonzero(np.isfinite(noise))
    if not len(present):
        return {"mean": 0.0, "std": 0.0, "nodes": 0}
    weights, sensors = weights[None], sensors if len(present) == len(noise) else sensors[present]
    tiling = Tiling(sensors.centred, with_variance(covariance.places)[1], covariance.gather)
    tiles = tiling.sample(_TILES)
    probes, members = tiling.probes(tiles)
    patches = tiling.tree.nearest(tiling.boxes[tiles], _PATCH, _PATCH).naming(tiling.tree.representatives)
    own = weights[:, present]
    errors = sensors.between(probes, own)[0] - covariance.spread(weights, probes)[0]
    for number in range(len(tiles)):
        near, within = (lists.take(np.array([number])).items for lists in (patches, members))
        patch, variances = sensors[near], noise[present[near]]
        left = innovation[present[near]] - sensors.between(patch, own)[0] - variances * own[0, near]
        whitener = lower_inverse(lower_root(patch.between(patch) + np.diag(variances)))
        errors[within] += patch.between(probes[within], (whitener @ left @ whitener)[None])[0]
    variance = system.variance(probes) + 100 * kernels.JITTER * probes.variance()
    excess = system.local_variance(probes) - system.local_variance(probes, _CELLS)
    found, better = np.sqrt(variance), np.sqrt(variance - excess)
    largest = (float(np.abs(ratios).max(initial=0)) for ratios in (errors / better, found / better - 1))
    return dict(zip(("mean", "std"), largest, strict=True), nodes=len(probes))
