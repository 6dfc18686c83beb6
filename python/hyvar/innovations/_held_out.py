"""Each site predicted from the others, in a network of any size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import Covariance, ObservedCovariance, split_diagonal
from hyvar.innovations._leave_out import leave_out_correlated, leave_out_series
from hyvar.innovations._low_rank import ENOUGH, LowRank, is_low_rank
from hyvar.innovations._network import at_sensors
from hyvar.innovations._sampling import whole_sites
from hyvar.innovations._tiles import WIDEST, Tiling, some_patches
from hyvar.observations import MatrixMap

# So many sensors are scored where that is cheap, and a quarter as many otherwise.
_SCORED = 4000
_PATCH = 32


class LeftOut(NamedTuple):
    """The sensors that were scored, and (K, sensors) arrays that are NaN where there is no reading."""

    sensors: Indices
    departures: Array
    residuals: Array
    variance: Array


class SiteScorer(NamedTuple):
    """B / alpha, a sparse H, the readings' errors as sigma or as a matrix, and each sensor's site.

    `present` (K, p) marks the readings, and `departures` gives them at any sensors.
    """

    covariance: Covariance
    alpha: float
    operator: Any
    sigma: Array
    errors: Array | None
    sites: Indices
    present: Mask
    departures: Callable[[Indices], Array]
    #: Whether every sensor is to be scored, wherever that takes a time that is linear in their number.
    every: bool = False

    def run(self, rng: np.random.Generator, centres: Array | None = None) -> LeftOut:
        """Exactly in a small network. In a large one, some sensors are scored, and the network is not thinned."""
        reporting = np.flatnonzero(self.present.any(axis=0))
        if len(reporting) <= WIDEST:
            rows = np.arange(len(self.sites)) if len(self.sites) <= WIDEST else reporting
            departures = self.departures(rows)
            return LeftOut(
                rows, departures, *self._dense(at_sensors(self.covariance, self.operator[rows]), rows, departures)
            )
        if self.errors is None and is_low_rank(self.covariance):
            shared = np.bincount(self.operator[reporting].indices, minlength=1).max() > 1
            if not (shared and np.diff(self.operator.indptr).max() > 1 and split_diagonal(self.covariance)[1].any()):
                return self._by_patterns(reporting, rng)
        with kernels.serial_blas:
            return self._by_tiles(reporting, rng, centres)

    def _dense(self, signal: Array, rows: Indices, departures: Array, steps: Any = slice(None)) -> tuple[Array, Array]:
        signal, sites = signal / self.alpha, self.sites[rows]
        if self.errors is not None:
            return leave_out_correlated(signal, self.errors[np.ix_(rows, rows)], departures, sites)
        sigma = self.sigma[..., rows]
        fit = leave_out_series(signal, sigma[steps] if sigma.ndim == 2 else sigma, departures, sites)
        return fit.residuals, fit.variance

    def _by_patterns(self, reporting: Indices, rng: np.random.Generator) -> LeftOut:
        lots, usual = rng.random(self.sites.max() + 1)[self.sites], self.present.sum(axis=1).max() / len(reporting)
        used = reporting if self.every else whole_sites(reporting, lots, int(ENOUGH / usual))
        rows = used if self.every else whole_sites(used, lots, _SCORED)
        # A site that is too large to score whole cannot be left in either.
        used = np.union1d(rows, used[~np.isin(self.sites[used], self.sites[rows])])
        departures, scored = self.departures(used), np.searchsorted(used, rows)
        model = LowRank.of(self.covariance, MatrixMap(self.operator[used]), self.alpha)
        return LeftOut(
            rows, departures[:, scored], *model.leave_out(self.sigma[..., used], departures, self.sites[used], scored)
        )

    def _by_tiles(self, reporting: Indices, rng: np.random.Generator, centres: Array | None) -> LeftOut:
        tiling = Tiling(ObservedCovariance(self.covariance, MatrixMap(self.operator.copy())), centres)
        count = _SCORED if tiling.width < WIDEST or len(reporting) <= _SCORED // 2 else _SCORED // 4
        count = len(reporting) if self.every and not tiling.is_costly else count
        rows = np.sort(some_patches(tiling.positions, reporting, _PATCH, count, rng))
        tiles = list(tiling.tiles(self.present, rows, 0.35))
        used = np.unique(np.concatenate([tile.sensors for tile in tiles]))
        departures = self.departures(used)
        found = np.full((2, len(departures), len(rows)), np.nan)
        for sensors, own, steps in tiles:
            values = departures[np.ix_(steps, np.searchsorted(used, sensors))]
            parts = self._dense(tiling.matrix(sensors), sensors, values, steps)
            found[:, steps[:, None], np.searchsorted(rows, sensors[:own])] = [part[:, :own] for part in parts]
        return LeftOut(rows, departures[:, np.searchsorted(used, rows)], *found)
