"""Readings that the other sites flatly contradict: kept out of the error model's fit, and rejected on request."""

import numpy as np
from scipy.spatial import KDTree

from hyvar._checks import Array, Mask
from hyvar.tuning._block import robust_rms
from hyvar.tuning._error_model import ErrorModel, blocks_of, sampled_steps
from hyvar.tuning._site_series import SiteSeries

# A reading is kept out of the fit if its error is so many times the typical one: first in its own standard
# deviations, and then in the field's unit, which spares real events at quiet sites.
_GROSS, _LARGE = 6.0, 4.0
# The fit is repeated if what was set aside had this share of the squared errors.
_MATTERS = 0.2
_MOST_FITS, _MOST_ROUNDS = 4, 12
# A gross error may spoil the predictions at so many of the nearest sensors.
_NEARBY = 64
# About so many sensors make up a patch.
_PATCH = 256
_MEDIAN_DEVIATION = 0.6745
# Fewer sites than this cannot outvote one of their number.
_FEWEST_SITES = 4


def _misfits(model: ErrorModel, data: SiteSeries, wanted: Mask | None) -> Array:
    """(2, K, p): the size of each error at a site left out, and that in standard deviations on its own side."""
    blend = model.left_out(data, [data.sites], wanted)[0]
    middle = blend.at(0.0)
    errors = data.values - middle
    reach = np.abs(np.where(errors > 0, blend.at(1.0), blend.at(-1.0)) - middle)
    return np.array([np.abs(errors), np.abs(errors) / np.where(reach > 0, reach, np.inf)])


def _worst_nearby(beyond: Array, data: SiteSeries) -> Mask:
    """The readings whose positive (K, p) misfits are not exceeded at that step by any of the nearest sensors'."""
    positions, (steps, sensors) = data.predictors.across.T, np.nonzero(beyond)
    near = KDTree(positions).query(positions[sensors], k=min(_NEARBY, len(positions)))[1].reshape(len(sensors), -1)
    worst = np.zeros(beyond.shape, bool)
    worst[steps, sensors] = beyond[steps, sensors] >= beyond[steps[:, None], near].max(axis=1)
    return worst


def _contradicted(
    model: ErrorModel, data: SiteSeries, limit: float, large: float, least: float, exact: bool = True
) -> tuple[Mask, float]:
    """The readings beyond `limit` times the typical misfit or `least`, and their share of the squared misfits."""
    gone, wanted = np.zeros(data.values.shape, bool), None if exact else np.ones(len(data.sites), bool)
    found = _misfits(model, data, wanted)
    first = found[1].copy()
    for turn in range(_MOST_ROUNDS):
        if turn:
            # Patches are costly, so only the sensors that are still in doubt are predicted again.
            again = slice(None) if wanted is None else wanted
            found[:, :, again] = _misfits(model, data.without(gone), wanted)[:, :, again]
        sizes, misfits = found
        typical = max(float(np.nanmedian(misfits)) / _MEDIAN_DEVIATION, least)
        beyond = np.where((misfits > limit * typical) & (sizes > large * robust_rms(sizes)), misfits, 0.0)
        if not beyond.any():
            break
        # A gross error also spoils the predictions at other sites, so only the worst around go in each round.
        worst = _worst_nearby(beyond, data) & (beyond > beyond.max() / 4)
        # One that was not predicted again may owe its misfit to a reading that has gone since.
        gone |= worst if wanted is None else worst & wanted
        found[:, gone] = np.nan
        wanted = None if exact else np.any((beyond > 0) & ~gone, axis=0)
    return gone, float(np.sum(first[gone] ** 2) / (np.nansum(first**2) or 1.0))


def fit_robustly(data: SiteSeries) -> tuple[ErrorModel, SiteSeries]:
    """The error model, and the readings that it was fitted to."""
    model, trusted, among = ErrorModel.fit(data), data, data.reports
    for _ in range(_MOST_FITS - 1 if data.reporting().site_count >= _FEWEST_SITES else 0):
        gone, shares = np.zeros(data.values.shape, bool), []
        for steps, sensors in blocks_of(trusted, among):
            gone[np.ix_(steps, sensors)], share = _contradicted(
                model, trusted.take(steps, sensors), _GROSS, _LARGE, 0.0
            )
            shares.append(share)
        if max(shares) < _MATTERS:
            break
        trusted = trusted.without(gone)
        model = ErrorModel.fit(trusted, among=among)
    return model, trusted


def background_check(model: ErrorModel, data: SiteSeries, limit: float, exact: bool) -> Mask:
    """The readings that lie over `limit` standard deviations from what all the other sites predict, or those nearby."""
    rejected, steps = np.zeros(data.values.shape, bool), np.flatnonzero(data.present.any(axis=1))
    for span in np.array_split(steps, -(-len(steps) // len(sampled_steps(data, None if exact else _PATCH)))):
        sensors = np.flatnonzero(data.present[span].any(axis=0))
        rejected[np.ix_(span, sensors)] = _contradicted(model, data.take(span, sensors), limit, 0.0, 1.0, exact)[0]
    return rejected
