"""The search for the settings that best explain the departures.

The score is mostly the negative log likelihood of the departures, which is the sum of the log
scores of predicting each site from those before it, and for the rest the log of the mean square
leave-one-site-out residual. The residual alone is what users care about, but with a few dozen
sites a search over-fits it, and it does not fix the covariance's scale.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from hyvar._checks import Array
from hyvar.covariance import TERMS, Domain, Parameter
from hyvar.tuning._block import ReadingBlock, robust_rms

Logs = dict[str, float]

_RESIDUAL_SHARE = 0.25
# Steps are far from independent, so a site counts as at most so many readings against the prior.
_READINGS_A_SITE = 5
# What a further setting must gain to be kept, in the units of chi-squared.
_PENALTY = 1.0
# An estimated sigma is at least this share of the departures.
_LEAST_SIGMA = 1e-3
# The price, in the log of the mean square residual, of the squared log of an inflation beyond the likeliest.
_WIDENING = 0.5
_SCREENINGS = 5
# Gains in the score from setting readings aside: too small to go on for, and large enough to search afresh.
_NEGLIGIBLE = 0.01
_SPOILT = 0.1


class Search:
    """Settings for these blocks. Every range comes from the data, so units do not matter.

    With `diagonal`, nothing depends on distance: there is no localisation, and the static part is diagonal.
    """

    def __init__(self, blocks: Sequence[ReadingBlock], domain: Domain, *, estimate_sigma: bool, diagonal: bool) -> None:
        self._blocks, self._varies, self._diagonal = blocks, domain.varies, diagonal
        field = np.concatenate([np.broadcast_to(p.field, p.departures.shape).ravel() for p in blocks])
        sizes = np.abs(np.concatenate([block.departures.ravel() for block in blocks]))
        self._fields = [int(number) for number in np.unique(field[~np.isnan(sizes)])]
        typical = np.zeros(domain.field.max() + 1)
        np.maximum.at(typical, domain.field, np.sqrt(domain.typical))
        self._size = np.where(typical > 0, typical, 1.0)
        for number in self._fields:
            own = sizes[(field == number) & ~np.isnan(sizes)]
            self._size[number] = robust_rms(own) or self._size[number]
        seen = [number for number in self._fields if typical[number] > 0]
        inflation = float(np.median(self._size[seen] / typical[seen])) if seen else 1.0
        # Residuals below sigma earn nothing, or readings without noise would drive the inflation up for ever.
        stated = [np.diag(p.noise) / self._size[p.field] ** 2 for p in blocks if p.noise is not None]
        self._least_square = max(float(np.median(np.concatenate(stated))) if stated else 0.0, _LEAST_SIGMA**2)
        sites = sum(block.departures.shape[1] for block in blocks)
        self._evidence = min(sum(block.count for block in blocks), _READINGS_A_SITE * sites)

        width, height, columns = domain.width, domain.height, domain.points.horizontal.shape[1]
        spacing = min(min(_spacing(block.centres[:, :columns]) for block in blocks), width / 10)
        self._layered = domain.points.vertical is not None and height > 0 and not diagonal
        self._may_split = domain.may_split and 0 < height < width and not diagonal
        # Correlations much shorter than the sensors' spacing cannot be told from observation error.
        shortest = spacing * (0.5 if estimate_sigma else 0.05)
        self._parameters = {"inflation": Parameter(inflation, inflation * 1e-3, inflation * 1e3, 2.0)}
        for term in TERMS:
            self._parameters |= term.parameters(domain, shortest)
        self._sigmas = {f"sigma {number}": number for number in self._fields} if estimate_sigma else {}
        for name, number in self._sigmas.items():
            size = float(self._size[number])
            self._parameters[name] = Parameter(size / 10, size * _LEAST_SIGMA, size * 10, 3.0)

    def settings(self, logs: Logs) -> tuple[dict[str, Any], Array]:
        """The arguments of `build_covariance`, and sigma for each field."""
        value = {name: math.exp(log) for name, log in logs.items()}
        sigma = self._size / 10 if self._sigmas else np.full(len(self._size), value.get("noise_share", 1.0))
        for name, number in self._sigmas.items():
            sigma[number] = value[name]
        settings = {name: setting for term in TERMS for name, setting in term.settings(value).items()}
        return settings | {"inflation": value["inflation"]}, sigma

    def _score(self, logs: Logs) -> float:
        settings, sigma = self.settings(logs)
        likelihood = squares = 0.0
        for block in self._blocks:
            fit = block.fit(settings, sigma)
            likelihood += fit.chi_squared + fit.log_determinant
            likelihood -= 2 * (~np.isnan(fit.residuals)).sum(axis=0) @ np.log(self._size[block.field])
            squares += np.nansum((fit.residuals / self._size[block.field]) ** 2)
        count = sum(block.count for block in self._blocks)
        known = self._parameters
        prior = sum(((log - known[name].log()) / known[name].width) ** 2 for name, log in logs.items())
        score = (
            (1 - _RESIDUAL_SHARE) * likelihood / count
            + _RESIDUAL_SHARE * math.log(math.hypot(squares / count, self._least_square))
            + (prior + _PENALTY * len(logs)) / self._evidence
        )
        # Far too small a covariance scores thousands, which would throw the line search.
        return 10 * math.asinh(score / 10)

    def _descend(self, starts: Sequence[Logs]) -> tuple[float, Logs]:
        """Go downhill from the best of the starts."""
        start = min(starts, key=self._score)
        names = list(start)

        found = minimize(
            lambda values: self._score(dict(zip(names, values, strict=True))),
            [start[name] for name in names],
            method="L-BFGS-B",
            bounds=[(math.log(self._parameters[name].low), math.log(self._parameters[name].high)) for name in names],
            options={"eps": 1e-4, "ftol": 1e-5, "gtol": 1e-3, "maxiter": 30, "maxfun": 40 * len(names)},
        )
        return float(found.fun), dict(zip(names, map(float, found.x), strict=True))

    def _grid(self, base: Logs, **factors: Sequence[float]) -> list[Logs]:
        return [
            base | {name: self._parameters[name].log(factor) for name, factor in zip(factors, row, strict=True)}
            for row in itertools.product(*factors.values())
        ]

    def _explore(self) -> Logs:
        """The best of an unlocalised and a localised descent, then the same with a vertical scale."""
        names = ["inflation", *self._sigmas] + ["static_vertical_length"] * self._layered
        base = {name: self._parameters[name].log() for name in names}
        grid = {name: parameter.starts for name, parameter in self._parameters.items() if parameter.starts}
        length = grid.pop("static_length")
        grid = grid if self._diagonal else {"static_length": length} | grid
        found = [self._descend(self._grid(base, **grid))]
        if self._varies and not self._diagonal:
            vertical = {"vertical_scale": [0.3, 3]} if self._layered else {}
            starts = self._grid(base, cutoff=(0.3, 1.5), **(grid | vertical))
            found.append(self._descend(starts + self._grid(found[0][1], cutoff=(0.3, 1.5, 6), **vertical)))
        if self._may_split:
            best = min(found, key=lambda pair: pair[0])[1]
            vertical = {"vertical_scale": [0.1, 0.5, 3]} if "cutoff" in best else {}
            found.append(self._descend(self._grid(best, static_vertical_length=(0.1, 0.4, 1, 4), **vertical)))
        return min(found, key=lambda pair: pair[0])[1]

    def run(self) -> tuple[dict[str, Any], Array]:
        """Search, setting gross errors aside until the choice no longer rests on them."""
        logs = self._explore()
        spoilt = False
        for _ in range(_SCREENINGS):
            if not sum(block.screen(*self.settings(logs)) for block in self._blocks):
                break
            before = self._score(logs)
            after, logs = self._descend([logs])
            if before - after < _NEGLIGIBLE:
                break
            spoilt = spoilt or before - after > _SPOILT
        if spoilt:
            logs = min(logs, self._explore(), key=self._score)
        return self.settings(self._allow_for_overstated_sigma(logs))

    def _allow_for_overstated_sigma(self, logs: Logs) -> Logs:
        """If the readings are clearly better than stated, search again with their noise as an unknown.

        The likelihood would otherwise make up for the missing noise by shrinking the covariance, and
        the analysis, already too cautious, would follow the sensors still less.
        """
        least = _LEAST_SIGMA / math.sqrt(self._least_square)
        halved = logs | {"noise_share": math.log(0.5)}
        if self._sigmas or least > 0.5:
            return logs
        self._parameters["noise_share"] = Parameter(0.5, least, 1.0, 3.0)
        if self._score(halved) > self._score(logs) - _NEGLIGIBLE:
            return logs
        self._least_square = _LEAST_SIGMA**2
        found = self._descend([halved | {"noise_share": math.log(share)} for share in (0.5, math.sqrt(least / 2))])[1]
        # The analysis will use the stated sigma. A larger covariance partly undoes that, at a price
        # in the width of its intervals that the held-out error must repay.
        share = found.pop("noise_share")

        def cost(more: float) -> float:
            settings, sigma = self.settings(found | {"inflation": found["inflation"] + more})
            fits = [(block.fit(settings, sigma), self._size[block.field]) for block in self._blocks]
            squares = sum(np.nansum((fit.residuals / size) ** 2) for fit, size in fits)
            return math.log(squares + 1e-300) + _WIDENING * more**2

        return found | {"inflation": found["inflation"] + min(np.linspace(0, min(-share, 0.35), 4), key=cost)}


def _spacing(positions: Array) -> float:
    """The median distance from a position to the nearest other one."""
    distinct = np.unique(positions, axis=0)
    return float(np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]))
