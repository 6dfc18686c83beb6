"""Readings that the other sites flatly contradict: kept out of the error model's fit, and rejected on request."""

import numpy as np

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
_MEDIAN_DEVIATION = 0.6745
# Fewer sites than this cannot outvote one of their number.
_FEWEST_SITES = 4


def _misfits(model: ErrorModel, data: SiteSeries) -> tuple[Array, Array]:
    """The size of each error at a site left out, and that in standard deviations on its own side."""
    blend = model.left_out(data, [data.sites])[0]
    middle = blend.at(0.0)
    errors = data.values - middle
    reach = np.abs(np.where(errors > 0, blend.at(1.0), blend.at(-1.0)) - middle)
    return np.abs(errors), np.abs(errors) / np.where(reach > 0, reach, np.inf)


def _contradicted(model: ErrorModel, data: SiteSeries, limit: float, large: float, least: float) -> tuple[Mask, float]:
    """The readings beyond `limit` times the typical misfit or `least`, and their share of the squared misfits."""
    gone, first = np.zeros(data.values.shape, bool), None
    for _ in range(_MOST_ROUNDS):
        sizes, misfits = _misfits(model, data.without(gone))
        first = misfits if first is None else first
        typical = max(float(np.nanmedian(misfits)) / _MEDIAN_DEVIATION, least)
        beyond = np.where((misfits > limit * typical) & (sizes > large * robust_rms(sizes)), misfits, 0.0)
        if not beyond.any():
            break
        # A gross error also spoils the predictions at other sites, so only the worst of a step goes in each round.
        gone |= (beyond == beyond.max(axis=1, keepdims=True)) & (beyond > beyond.max() / 4)
    assert first is not None
    return gone, float(np.sum(first[gone] ** 2) / (np.nansum(first**2) or 1.0))


def fit_robustly(data: SiteSeries) -> tuple[ErrorModel, SiteSeries]:
    """The error model, and the readings that it was fitted to."""
    model, trusted = ErrorModel.fit(data), data
    for _ in range(_MOST_FITS - 1 if data.reporting().site_count >= _FEWEST_SITES else 0):
        gone, shares = np.zeros(data.values.shape, bool), []
        for steps, sensors in blocks_of(trusted):
            gone[np.ix_(steps, sensors)], share = _contradicted(
                model, trusted.take(steps, sensors), _GROSS, _LARGE, 0.0
            )
            shares.append(share)
        if max(shares) < _MATTERS:
            break
        trusted = trusted.without(gone)
        model = ErrorModel.fit(trusted)
    return model, trusted


def background_check(model: ErrorModel, data: SiteSeries, limit: float) -> Mask:
    """The readings that lie over `limit` standard deviations from what the other sites predict."""
    rejected, steps = np.zeros(data.values.shape, bool), np.flatnonzero(data.present.any(axis=1))
    for span in np.array_split(steps, -(-len(steps) // len(sampled_steps(data)))):
        sensors = np.flatnonzero(data.present[span].any(axis=0))
        rejected[np.ix_(span, sensors)] = _contradicted(model, data.take(span, sensors), limit, 0.0, 1.0)[0]
    return rejected
