"""Some terms of the neighbour likelihood, on which a static covariance of many readings is cheap to score."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import Domain, PairTerm, Pairwise, Places, StaticTerm, TrendTerm
from hyvar.innovations import Fit, NeighbourFactor, Neighbourhoods
from hyvar.kernels import Lists

_NEIGHBOURS = 20
# As in a dense system, this share of each variance is added so that noiseless twins can be factored.
_JITTER = 1e-10
# A reading is set aside when its neighbours miss it by so many times the typical multiple of its standard deviation.
_GROSS = 6.0
_ROUNDS = 4


def by_distance(positions: Array) -> Pairwise:
    """A covariance under which the nearest of these (p, d) positions are the best correlated."""
    rows, function = np.zeros((max(positions.shape[1], 3), len(positions))), (kernels.AUTO_REGRESSIVE, 1.0, (1.0,))
    rows[: positions.shape[1]] = positions.T
    correlations = ((function, None), (function, 0))[: len(rows) - 2]
    return Pairwise(rows, [PairTerm(np.ones((1, len(positions))), correlations)])


def _trend(places: Places, level: float, slope: float) -> PairTerm:
    patterns = TrendTerm(trend_level=level, trend_slope=slope).patterns(places)
    return PairTerm(patterns[patterns.any(axis=1)])


class NeighbourBlock:
    """Groups of one field's sensors with their neighbours. It offers what a `ReadingBlock` does.

    `values` are (steps, sensors) departures with none missing, and `variances` are their errors', if those are known.
    Each sensor counts as a point in the middle of its footprint.
    """

    def __init__(
        self, values: Array, operator: Any, variances: Array | None, domain: Domain, hoods: Neighbourhoods
    ) -> None:
        used, self._hoods = hoods.compact()
        operator = operator[used]
        nodes = np.unique(operator.indices)
        self._places = Places(domain, nodes, operator[:, nodes])
        self._values, self._variances = values[:, used], None if variances is None else variances[used]
        self.centres, self._trusted = self._places.positions, np.ones(len(used), bool)
        self._around: Neighbourhoods | None = None
        self._trend = lru_cache(maxsize=1)(partial(_trend, self._places))

    @property
    def departures(self) -> Array:
        return self._values[:, self._hoods.members]

    @property
    def field(self) -> Indices:
        return self._places.field[self._hoods.members]

    @property
    def variances(self) -> Array | None:
        return None if self._variances is None else self._variances[self._hoods.members]

    @property
    def count(self) -> int:
        return len(self._values) * len(self._hoods.members)

    def _factor(self, settings: Mapping[str, Any], sigma: Array, hoods: Neighbourhoods) -> NeighbourFactor:
        sensors = StaticTerm.of(settings).pairwise(self._places)
        if (trend := TrendTerm.of(settings)).weight:
            sensors = sensors.with_terms([*sensors.terms, self._trend(trend.trend_level, trend.trend_slope)])
        noise = sigma[self._places.field] ** 2 * (1.0 if self._variances is None else self._variances)
        return NeighbourFactor(sensors, noise + _JITTER * sensors.variance(), hoods)

    def fit(self, settings: Mapping[str, Any], sigma: Array) -> Fit:
        """Score these settings. The residuals are those of each group, given its neighbours alone."""
        factor = self._factor(settings, sigma, self._hoods)
        whitened, scales = factor.whiten(self._values).ravel(), np.tile(np.log(factor.pivots), len(self._values))
        sums = float(np.square(whitened).sum()), 2 * float(scales.sum())
        return Fit(*factor.left_out(self._values), *sums, np.concatenate([whitened, scales]))

    def screen(self, settings: Mapping[str, Any], sigma: Array) -> int:
        """Set aside the sensors that their neighbours flatly contradict; return how many."""
        before, every = int(self._trusted.sum()), np.arange(len(self._trusted))
        if self._around is None:
            self._around = Neighbourhoods.around(
                StaticTerm.of(settings).pairwise(self._places), every, _NEIGHBOURS // 2
            )
        for _ in range(_ROUNDS):
            near = _only(self._around.neighbours, self._trusted)
            errors, variances = self._factor(settings, sigma, self._around._replace(neighbours=near)).left_out(
                self._values
            )
            sizes = np.abs(errors) / np.sqrt(variances)
            misfit, worst = sizes.max(axis=0) * self._trusted, np.zeros(len(every))
            # A gross error also spoils its neighbours' residuals, so only the worst among them goes in each round.
            np.maximum.at(worst, np.repeat(every, near.sizes), misfit[near.items])
            gross = (misfit > _GROSS * np.median(sizes) / 0.6745) & (misfit >= worst)
            if not gross.any() or not np.median(sizes):
                break
            self._trusted &= ~gross
        hoods = Neighbourhoods(*(_only(lists, self._trusted) for lists in self._hoods))
        self._hoods = hoods.take(np.flatnonzero(hoods.groups.sizes))
        return before - int(self._trusted.sum())


def _only(lists: Lists, kept: Mask) -> Lists:
    inside = kept[lists.items]
    return Lists.of(np.diff(np.r_[0, np.cumsum(inside)][lists.starts]), lists.items[inside])


def likelihood_terms(positions: Array, groups: int) -> Neighbourhoods:
    """So many of the neighbour likelihood's groups of about a dozen sensors, from all scales and places."""
    return Neighbourhoods.earlier(by_distance(positions), _NEIGHBOURS).sample(groups)
