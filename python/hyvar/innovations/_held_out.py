"""Each site predicted from the others, in a network of any size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import Covariance, ObservedCovariance, Pairwise, split_diagonal
from hyvar.innovations._leave_out import leave_out_correlated, leave_out_series
from hyvar.innovations._low_rank import ENOUGH, LowRank, is_low_rank
from hyvar.innovations._neighbours import NeighbourFactor, Neighbourhoods
from hyvar.innovations._network import at_sensors
from hyvar.innovations._sampling import alike_steps, whole_sites
from hyvar.innovations._tiles import WIDEST, Tiling, some_patches
from hyvar.observations import MatrixMap

# So many sensors are scored where that is cheap, and fewer otherwise.
_SCORED = 4000
_PATCH = 32
# Each sensor has so many neighbours of its own, unless they would have to be found for more than so many steps.
_NEIGHBOURS, _SETS = 80, 16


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
    #: The sensors to score in a large network, in order. By default they are a sample.
    wanted: Indices | None = None

    def run(self, rng: np.random.Generator, centres: Array | None = None) -> LeftOut:
        """Exactly in a small network. In a large one, some sensors are scored, but the network is not thinned."""
        reporting = np.flatnonzero(self.present.any(axis=0))
        if len(reporting) <= WIDEST:
            rows = np.arange(len(self.sites)) if len(self.sites) <= WIDEST else reporting
            return self._whole(rows)
        lots = rng.random(self.sites.max() + 1)[self.sites]
        sample = whole_sites(reporting, lots, _SCORED) if self.wanted is None else self.wanted
        if self._suits_patterns(reporting):
            return self._by_patterns(reporting, sample, lots)
        tiling = Tiling(ObservedCovariance(self.covariance, MatrixMap(self.operator.copy())), centres)
        alike = alike_steps(self.present, self.sigma) if tiling.is_short_sighted and self.errors is None else []
        if 0 < len(alike) <= _SETS:
            assert tiling.pairwise is not None
            return self._by_neighbours(tiling.pairwise, sample, alike)
        # Up to this size, one system costs less than the tiles would.
        if len(reporting) <= 2.5 * (tiling.width if tiling.is_short_sighted else WIDEST):
            return self._whole(reporting)
        if self.wanted is None:
            count = _SCORED if tiling.is_short_sighted else _SCORED // (8 if tiling.is_costly else 3)
            sample = np.sort(some_patches(tiling.positions, reporting, _PATCH, count, rng))
        with kernels.serial_blas:
            return self._by_tiles(tiling, sample)

    def _suits_patterns(self, reporting: Indices) -> bool:
        if self.errors is not None or not is_low_rank(self.covariance) or np.bincount(self.sites).max() > WIDEST // 4:
            return False
        # Independent errors at the nodes are not independent between sensors that interpolate from the same ones.
        rows = self.operator[reporting]
        overlap = np.diff(rows.indptr).max() > 1 and np.bincount(rows.indices).max() > 1
        return not (overlap and split_diagonal(self.covariance)[1].any())

    def _whole(self, rows: Indices) -> LeftOut:
        departures, signal = self.departures(rows), at_sensors(self.covariance, self.operator[rows])
        return LeftOut(rows, departures, *self._dense(signal, rows, departures))

    def _dense(self, signal: Array, rows: Indices, departures: Array, steps: Any = slice(None)) -> tuple[Array, Array]:
        signal, sites = signal / self.alpha, self.sites[rows]
        if self.errors is not None:
            return leave_out_correlated(signal, self.errors[np.ix_(rows, rows)], departures, sites)
        sigma = self.sigma[..., rows]
        fit = leave_out_series(signal, sigma[steps] if sigma.ndim == 2 else sigma, departures, sites)
        return fit.residuals, fit.variance

    def _by_patterns(self, reporting: Indices, rows: Indices, lots: Array) -> LeftOut:
        """Where B has a low rank, every reading bears on every other, and Woodbury's identity sums them up."""
        count = ENOUGH * len(reporting) // self.present.sum(axis=1).max()
        others = whole_sites(reporting, lots, count)
        used = np.union1d(rows, others[~np.isin(self.sites[others], self.sites[rows])])
        departures, scored = self.departures(used), np.searchsorted(used, rows)
        model = LowRank.of(self.covariance, MatrixMap(self.operator[used]), self.alpha)
        found = model.leave_out(self.sigma[..., used], departures, self.sites[used], scored)
        return LeftOut(rows, departures[:, scored], *found)

    def _by_neighbours(self, sensors: Pairwise, rows: Indices, alike: list[Indices]) -> LeftOut:
        """Where B has only a few features, the nearest readings say nearly all that the others could."""
        residuals, variance = np.full((2, len(self.present), len(rows)), np.nan)
        sigma, departures = np.broadcast_to(self.sigma, self.present.shape), self.departures(np.arange(len(sensors)))
        for steps in alike:
            seen, columns = np.flatnonzero(self.present[steps[0]]), np.flatnonzero(self.present[steps[0], rows])
            if len(columns):
                own = sensors[seen]
                hoods = Neighbourhoods.around(own, self.sites[seen], _NEIGHBOURS, np.searchsorted(seen, rows[columns]))
                factor = NeighbourFactor(own, self.alpha * sigma[steps[0], seen] ** 2, hoods)
                errors, variances = factor.left_out(departures[np.ix_(steps, seen)])
                residuals[np.ix_(steps, columns)], variance[np.ix_(steps, columns)] = errors, variances / self.alpha
        return LeftOut(rows, departures[:, rows], residuals, variance)

    def _by_tiles(self, tiling: Tiling, rows: Indices) -> LeftOut:
        """Otherwise patches of sensors share large systems, which serve any covariance and any missing readings."""
        tiles = list(tiling.tiles(self.present, rows, 0.35))
        used = np.unique(np.concatenate([rows, *(tile.sensors for tile in tiles)]))
        departures = self.departures(used)
        found = np.full((2, len(departures), len(rows)), np.nan)
        for sensors, own, steps in tiles:
            values = departures[np.ix_(steps, np.searchsorted(used, sensors))]
            parts = self._dense(tiling.matrix(sensors), sensors, values, steps)
            found[:, steps[:, None], np.searchsorted(rows, sensors[:own])] = [part[:, :own] for part in parts]
        return LeftOut(rows, departures[:, np.searchsorted(used, rows)], *found)
