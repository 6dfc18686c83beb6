"""The background check, which throws out gross errors before the analysis."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from hyvar import kernels
from hyvar._checks import Array, Mask, positive
from hyvar._warnings import warn
from hyvar.covariance import ObservedCovariance
from hyvar.innovations._low_rank import is_low_rank
from hyvar.innovations._tiles import WIDEST, Tile, Tiling

#: A network of up to so many sensors is checked whole, and a larger one tile by tile.
MOST_BUDDIES = 3000
_FEWEST_BUDDIES = 8


def gross_errors(
    observed: ObservedCovariance,
    innovation: Array,
    sigma: Array,
    error_covariance: Array | None,
    alpha: float,
    threshold: float,
) -> Mask:
    """The readings that are over `threshold` standard deviations from what is expected of them.

    Each is compared first with the background. Where the background is unsure, a bad reading passes
    that test, so in a network each is then compared with what the others predict.
    """
    threshold, spread = positive(threshold, "background_check"), observed.variance / positive(alpha, "alpha")
    rejected = np.abs(innovation) > threshold * np.sqrt(spread + sigma**2)
    if _FEWEST_BUDDIES <= observed.count <= MOST_BUDDIES:
        _buddy_check(observed.matrix / alpha, innovation, sigma, error_covariance, threshold, rejected)
    elif observed.count > MOST_BUDDIES and observed.total(1) == 1:  # only if one process has them all
        with kernels.serial_blas:
            _check_tiles(observed, innovation, sigma, error_covariance, alpha, threshold, rejected)
    thrown, given = observed.total([np.count_nonzero(rejected), np.count_nonzero(~np.isnan(innovation))])
    if thrown > max(given / 4, 3):
        warn(
            f"the background check rejected {thrown} of {given} readings; the covariance or sigma is "
            "probably too small, or the units differ"
        )
    return np.asarray(rejected)


def _check_tiles(
    observed: ObservedCovariance,
    innovation: Array,
    sigma: Array,
    error_covariance: Array | None,
    alpha: float,
    threshold: float,
    rejected: Mask,
) -> None:
    """As `_buddy_check`. A tile's neighbours are checked with it, but keep the verdict of their own tile."""
    tiling, first, present = Tiling(observed), rejected.copy(), ~np.isnan(innovation)
    sigma = np.broadcast_to(sigma, innovation.shape)
    if is_low_rank(observed.covariance):
        tiles = _spread_tiles(present, min(max(10 * (observed.controls or WIDEST), 256), WIDEST))
    else:
        tiles = tiling.tiles(present, np.arange(observed.count), 0.5)
    for sensors, own, steps in tiles:
        at = np.ix_(steps, sensors)
        errors = None if error_covariance is None else error_covariance[np.ix_(sensors, sensors)]
        out = first[at]
        _buddy_check(tiling.cheap_matrix(sensors) / alpha, innovation[at], sigma[at], errors, threshold, out)
        rejected[np.ix_(steps, sensors[:own])] = out[:, :own]


def _spread_tiles(present: Mask, width: int) -> Iterator[Tile]:
    """Where B is a few patterns, no sensor is nearer than another, so each tile is drawn from the whole network."""
    reporting = np.random.default_rng(0).permutation(np.flatnonzero(present.any(axis=0)))
    for sensors in np.array_split(reporting, len(reporting) // width + 1) if len(reporting) else ():
        yield Tile(sensors, len(sensors), np.arange(len(present)))


def _inverse(matrix: Array) -> Array:
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        return np.asarray(np.linalg.inv(matrix))
    inverse = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    return np.asarray(inverse.T @ inverse)


def _buddy_check(
    system: Array, innovation: Array, sigma: Array, error_covariance: Array | None, threshold: float, rejected: Mask
) -> None:
    """Add to `rejected` the readings that the others contradict. `system` is H B Hᵀ."""
    known = None
    for d, errors, out in zip(innovation, np.broadcast_to(sigma, innovation.shape), rejected, strict=True):
        if known is None or not np.array_equal(errors, known):
            known, scale = errors, np.sqrt(system.diagonal() + errors**2)
            own = np.diag(errors**2) if error_covariance is None else error_covariance
            matrix = (system + own) / scale / scale[:, None]
            # Two bad neighbours vouch for each other and make the good ones look wrong. With added
            # noise a prediction rests on more sensors, so the check starts coarse and sharpens.
            levels = [noise for noise in (1e-2, 1e-3, 1e-4) if noise > 3 * np.median(errors / scale) ** 2]
            inverses = [_inverse(matrix + noise * np.eye(len(d))) for noise in (*levels, 1e-8)]
        z = np.where(out, np.nan, d / scale)
        suspects = np.zeros(len(z), dtype=bool)
        for inverse in inverses:
            suspects[_odd_ones_out(inverse, np.where(suspects, np.nan, z), threshold)] = True
        out |= suspects & ~_cleared(inverses[-1], z, suspects, threshold)


def _cleared(inverse: Array, z: Array, suspects: Mask, threshold: float) -> Mask:
    """The suspects that agree, after all, with what the trusted readings predict."""
    cleared, gone = np.zeros(len(z), dtype=bool), suspects | np.isnan(z)
    if suspects.any():
        covariance = np.linalg.inv(inverse[np.ix_(gone, gone)])
        residual = covariance @ (inverse[gone] @ np.nan_to_num(z))
        cleared[gone] = np.abs(residual) <= threshold * np.sqrt(np.abs(covariance.diagonal()))
    return cleared


def _odd_ones_out(inverse: Array, z: Array, threshold: float) -> list[int]:
    """Remove the worst leave-one-out residual until none is too large. Each removal is a rank-one update."""
    present = ~np.isnan(z)
    if 2 * np.count_nonzero(present) < len(z):
        own = np.flatnonzero(present)
        if len(own) < _FEWEST_BUDDIES:
            return []
        cross = inverse[np.ix_(~present, present)]
        rest = inverse[np.ix_(own, own)] - cross.T @ np.linalg.solve(inverse[np.ix_(~present, ~present)], cross)
        return [int(own[k]) for k in _odd_ones_out(rest, z[own], threshold)]
    weights, diagonal = inverse @ np.nan_to_num(z), inverse.diagonal().copy()
    columns, removed, found = np.empty((len(z), len(z))), 0, []
    waiting = np.flatnonzero(~present).tolist()
    while np.count_nonzero(present) >= _FEWEST_BUDDIES:
        if waiting:
            worst = waiting.pop()
        else:
            scores = np.abs(weights[present]) / np.sqrt(np.maximum(diagonal[present], 1e-300))
            # If B is too sure of itself every score is large, and that is no fault of any one sensor.
            if scores.max() <= threshold * max(1, np.median(scores) / 0.6745):
                break
            worst = int(np.flatnonzero(present)[np.argmax(scores)])
            found.append(worst)
        column = (inverse[worst] - columns[:removed, worst] @ columns[:removed]) / np.sqrt(diagonal[worst])
        weights -= column * (weights[worst] / column[worst])
        diagonal -= column**2
        columns[removed], removed, present[worst] = column, removed + 1, False
    return found
