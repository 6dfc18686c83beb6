"""A block of readings with the few nodes behind it, on which any candidate is cheap to score."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.covariance import TERMS, Domain, Pairs, Places, observed_fields
from hyvar.geometry import centres, coordinates, extent
from hyvar.innovations import Fit, LeaveOut

# Up to so many nodes behind the sensors are kept one by one; more are merged into one for each sensor.
_EXACT_NODES = 256
_EXACT_NODES_IF_WIDE = 1024
# A reading is set aside when its residual is so many times the typical one: first as a multiple of its
# own standard deviation, and second in the field's units, which spares real events at quiet sites.
_SUSPECT = (4.5, 2.0)
# If most sites lose less than this share, faults are not the likeliest cause, and the limits are wider.
_RARE = 0.015
_GROSS = (6.0, 4.0)


def robust_rms(sizes: Array) -> float:
    """The root mean square of magnitudes, with the extremes cut down; zero only if none is above zero."""
    sizes = sizes[~np.isnan(sizes)]
    if not sizes.any():
        return 0.0
    limit = float(np.quantile(sizes, 0.9)) or float(sizes.max())
    return limit * float(np.sqrt(np.mean(np.minimum(sizes / limit, 2.0) ** 2)))


def is_wide(operator: Any, field: Indices, positions: Array) -> bool:
    """Whether these sensors read too wide a region, or too mixed a quantity, to count as points."""
    entries = operator.tocoo()
    reach = np.linalg.norm(positions[entries.col] - centres(operator, positions)[entries.row], axis=1)
    return bool(
        reach.mean() > 0.05 * extent(positions)
        or (field[entries.col] != observed_fields(operator, field)[entries.row]).any()
        or (entries.data < -1e-6 * np.abs(entries.data).max()).any()
    )


class ReadingBlock:
    """Departures (steps, readings) with the rows of H that gave them.

    `noise` is R, or None when sigma is to be estimated. The system that a candidate gives here is
    that of `build_covariance`, exactly or with each sensor's small footprint merged to a point.
    """

    def __init__(self, departures: Array, operator: Any, sites: Indices, noise: Array | None, domain: Domain) -> None:
        self.departures, self._sites, self.noise = departures, sites, noise
        self.variances = None if noise is None else np.diag(noise)
        self._leave_out = LeaveOut(departures, sites)
        nodes = np.unique(operator.indices) if operator.nnz else np.flatnonzero(domain.active)[:1]
        self._operator = operator[:, nodes]
        field, positions = domain.field[nodes], coordinates(domain.points)[nodes]
        self.field = observed_fields(self._operator, field)
        self.centres = centres(self._operator, positions)
        count = len(nodes)
        self._merged = count > _EXACT_NODES_IF_WIDE or (
            count > _EXACT_NODES and not is_wide(self._operator, field, positions)
        )
        places = Places(domain, nodes, self._operator if self._merged else None)
        self._pairs = Pairs(places, places)

    def background_error(self, settings: Mapping[str, Any]) -> Array:
        """H B Hᵀ for these settings."""
        matrix, *others = (own.between(self._pairs) for term in TERMS if (own := term.of(settings)).weight)
        for other in others:
            matrix += other
        return matrix if self._merged else np.asarray(self._operator @ (self._operator @ matrix).T)

    def _system(self, settings: Mapping[str, Any], sigma: Array) -> Array:
        system, own = self.background_error(settings), sigma[self.field]
        if self.noise is None:
            system.flat[:: len(own) + 1] += own**2
        else:
            system += self.noise if (own == 1).all() else self.noise * np.outer(own, own)
        return system

    def fit(self, settings: Mapping[str, Any], sigma: Array) -> Fit:
        """Score these settings. `sigma` has one value for each field, which scales R if that is known."""
        return self._leave_out(self._system(settings, sigma))

    def screen(self, settings: Mapping[str, Any], sigma: Array) -> int:
        """Set aside the readings that the other sites flatly contradict; return how many verdicts changed."""
        system = self._system(settings, sigma)
        kept = self._without_gross_errors(system, *_SUSPECT)
        lost = 1 - np.isfinite(kept).sum(axis=0) / np.isfinite(self.departures).sum(axis=0)
        if lost.any() and np.median(lost) < _RARE:
            kept = self._without_gross_errors(system, *_GROSS)
        before, self._leave_out = self._leave_out.present, LeaveOut(kept, self._sites)
        return int((before != self._leave_out.present).sum())

    def _without_gross_errors(self, system: Array, limit: float, large: float) -> Array:
        # A gross error also spoils its neighbours' residuals, so only a step's worst goes in each round.
        kept = self.departures.copy()
        doubtful = np.arange(len(kept))
        size, misfit = np.empty_like(kept), np.empty_like(kept)
        for _ in range(kept.shape[1] // 4):
            fit = LeaveOut(kept[doubtful], self._sites)(system)
            size[doubtful] = np.abs(fit.residuals)
            misfit[doubtful] = size[doubtful] / np.sqrt(fit.variance)
            # A step at which every site is far out is an event, not a fault.
            usual = np.maximum(np.nanmedian(misfit), np.nanmedian(misfit, axis=1, keepdims=True) / 2)
            gross = misfit > limit * usual / 0.6745  # the median magnitude of a standard normal
            for number in np.unique(self.field):
                own = size[:, self.field == number]
                gross[:, self.field == number] &= own > large * robust_rms(own)
            doubtful = np.flatnonzero(gross.any(axis=1))
            if not doubtful.size:
                break
            kept[doubtful, np.where(gross, misfit, 0.0)[doubtful].argmax(axis=1)] = np.nan
        return kept

    @property
    def count(self) -> int:
        """The number of readings in use."""
        return self._leave_out.count
