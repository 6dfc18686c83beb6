"""The search for the settings that best explain the departures.

The score is mostly the negative log likelihood of the departures, which is the sum of the log
scores of predicting each site from those before it, and for the rest the log of the mean square
leave-one-site-out residual. The residual alone is what users care about, but with a few dozen
sites a search over-fits it, and it does not fix the covariance's scale.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from hyvar._checks import Array
from hyvar.covariance import TERMS, Domain, Parameter
from hyvar.innovations import Fit
from hyvar.tuning._block import ReadingBlock, robust_rms
from hyvar.tuning._neighbour_block import NeighbourBlock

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
# The usual static part is a plain SOAR. Leaving it costs this much more, and needs so many readings.
_SHAPE_PENALTY = 6.0
_SHAPE_EVIDENCE = 30
# An exact analysis of so many multiply-adds, which takes minutes, must gain two units of the score.
_SLOW = 1e13


class Workload(NamedTuple):
    """The analysis that a covariance is chosen for. A covariance that is slow to solve with must earn its cost."""

    readings: int
    steps: int
    members: int

    def price(self, logs: Logs) -> float:
        """In units of the score. Without members there is no cheaper kind, and the local solver is quick."""
        if not self.members or "static_length" not in logs:
            return 0.0
        pair = 40 + self.members * ("cutoff" in logs) + self.steps
        # Every pair of readings is visited once for a factorisation, or some thirty times for an iterative solve.
        share = self.readings**2 * min(pair + self.readings / 3, 30 * pair) / _SLOW
        return share + share**2


class Search:
    """Settings for these blocks. Every range comes from the data, so units do not matter."""

    def __init__(
        self,
        blocks: Sequence[ReadingBlock | NeighbourBlock],
        domain: Domain,
        analysis: Workload,
        *,
        estimate_sigma: bool,
    ) -> None:
        self._blocks, self._varies, self._price = blocks, domain.varies, analysis.price
        self._is_large = isinstance(blocks[0], NeighbourBlock)
        self._other_shape: Logs | None = None
        sites = sum(block.departures.shape[1] for block in blocks)
        self._evidence = min(sum(block.count for block in blocks), _READINGS_A_SITE * sites)
        self._has_shapes = not domain.varies and min(self._evidence, 2 * sites) >= _SHAPE_EVIDENCE
        field = np.concatenate([np.broadcast_to(p.field, p.departures.shape).ravel() for p in blocks])
        sizes = np.concatenate([block.departures.ravel() for block in blocks])
        self._fields = [int(number) for number in np.unique(field[~np.isnan(sizes)])]
        typical = np.zeros(domain.field.max() + 1)
        np.maximum.at(typical, domain.field, np.sqrt(domain.typical))
        self._size = np.where(typical > 0, typical, 1.0)
        level, slope = np.zeros((2, len(typical)))
        for number in self._fields:
            own = sizes[(field == number) & ~np.isnan(sizes)]
            level[number] = robust_rms(np.abs(own)) or self._size[number]
            slope[number] = robust_rms(np.abs(own - np.median(own))) or level[number]
            # A level that is far out is the trend's to correct, and says nothing of the size of the other errors.
            self._size[number] = min(level[number], 3 * slope[number]) if self._has_shapes else level[number]
        seen = [number for number in self._fields if typical[number] > 0]
        inflation = float(np.median(self._size[seen] / typical[seen])) if seen else 1.0
        # Residuals below sigma earn nothing, or readings without noise would drive the inflation up for ever.
        stated = [p.variances / self._size[p.field] ** 2 for p in blocks if p.variances is not None]
        self._least_square = max(float(np.median(np.concatenate(stated))) if stated else 0.0, _LEAST_SIGMA**2)

        width, height, columns = domain.width, domain.height, domain.points.horizontal.shape[1]
        spacing = min(min(spacing_of(block.centres[:, :columns]) for block in blocks), width / 10)
        self._layered = domain.points.vertical is not None and height > 0
        self._may_split = domain.may_split and 0 < height < width
        # Correlations much shorter than the sensors' spacing cannot be told from observation error.
        shortest = spacing * (0.5 if estimate_sigma else 0.05)
        self._parameters = {"inflation": Parameter(inflation, inflation * 1e-3, inflation * 1e3, 2.0)}
        for term in TERMS:
            self._parameters |= term.parameters(domain, shortest)
        for name, own in (("trend_level", level), ("trend_slope", slope)):
            size = float(np.max(own[seen] / typical[seen])) if seen else 1.0
            self._parameters[name] = Parameter(size, size, size, 1.0)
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
        return self._scored(logs)[0]

    def _scored(self, logs: Logs) -> tuple[float, list[Fit]]:
        settings, sigma = self.settings(logs)
        fits, likelihood, squares = [block.fit(settings, sigma) for block in self._blocks], 0.0, 0.0
        for block, fit in zip(self._blocks, fits, strict=True):
            likelihood += fit.chi_squared + fit.log_determinant
            likelihood -= 2 * (~np.isnan(fit.residuals)).sum(axis=0) @ np.log(self._size[block.field])
            squares += np.nansum((fit.residuals / self._size[block.field]) ** 2)
        count = sum(block.count for block in self._blocks)
        known = self._parameters
        prior = sum(((log - known[name].log()) / known[name].width) ** 2 for name, log in logs.items())
        score = (
            (1 - _RESIDUAL_SHARE) * likelihood / count
            + _RESIDUAL_SHARE * math.log(math.hypot(squares / count, self._least_square))
            + (prior + _PENALTY * len(logs) + _shape_penalty(logs)) / self._evidence
        )
        # Far too small a covariance scores thousands, which would throw the line search.
        return 10 * math.asinh(score / 10), fits

    def _descend(self, starts: Sequence[Logs]) -> tuple[float, Logs]:
        """Go downhill from the best of the starts."""
        start = min(starts, key=self._score)
        names = [name for name in start if self._parameters[name].low < self._parameters[name].high]
        bounds = [(math.log(self._parameters[name].low), math.log(self._parameters[name].high)) for name in names]

        def scored(values: Array) -> tuple[float, list[Fit]]:
            return self._scored(start | dict(zip(names, values, strict=True)))

        first = np.array([start[name] for name in names])
        if self._is_large:
            score, found = _by_fisher_scoring(scored, first, *np.transpose(bounds))
        else:
            options = {"eps": 1e-4, "ftol": 1e-5, "gtol": 1e-3, "maxiter": 30, "maxfun": 40 * len(names)}
            result = minimize(
                lambda values: scored(values)[0], first, method="L-BFGS-B", bounds=bounds, options=options
            )
            score, found = float(result.fun), result.x
        return score, start | dict(zip(names, map(float, found), strict=True))

    def _grid(self, base: Logs, **factors: Sequence[float]) -> list[Logs]:
        return [
            base | {name: self._parameters[name].log(factor) for name, factor in zip(factors, row, strict=True)}
            for row in itertools.product(*factors.values())
        ]

    def _best(self, found: Sequence[tuple[float, Logs]]) -> Logs:
        return min(found, key=lambda pair: pair[0] + self._price(pair[1]))[1]

    def _explore(self) -> Logs:
        """The best of a few descents, each of which adds to the best before it or tries another form."""
        trend = {name: self._parameters[name].log() for name in ("trend_level", "trend_slope")}
        plain = {name: self._parameters[name].log() for name in ["inflation", *self._sigmas]}
        # Many readings fix a trend at no cost, and the neighbour likelihood alone can hardly tell that it is needed.
        base = plain | self._grid({}, static_vertical_length=[1])[0] if self._layered else plain
        base = base | trend if self._is_large else base
        grid = {name: parameter.starts for name, parameter in self._parameters.items() if parameter.starts}
        lengths = {"static_length": (0.04,) * self._is_large + grid.pop("static_length")}
        found = []
        if self._price({"static_length": 0, "cutoff": 0}) > _NEGLIGIBLE / 5:
            found.append(self._descend(self._grid(plain, **grid)))
        grid = lengths | grid
        if not found or self._price({"static_length": 0}) < 10:
            found.append(self._descend(self._grid(base, **grid)))
        if self._varies and self._price({"static_length": 0, "cutoff": 0}) < 10:
            vertical = {"vertical_scale": [0.3, 3]} if self._layered else {}
            starts = self._grid(base, cutoff=(0.3, 1.5), **(grid | vertical))
            found.append(self._descend(starts + self._grid(found[-1][1], cutoff=(0.3, 1.5, 6), **vertical)))
        if self._has_shapes:
            for shape in [trend] * (not self._is_large) + [{"rough": 0.0}]:
                best = self._best(found) | shape
                afresh = best | {"inflation": base["inflation"]}
                found.append(self._descend([best, *self._grid(best, **lengths), *self._grid(afresh, **lengths)]))
        best = self._best(found)
        self._other_shape = found[-2 if "rough" in best else -1][1] if self._is_large else None
        if self._may_split and "static_length" in best:
            vertical = {"vertical_scale": [0.1, 0.5, 3]} if "cutoff" in best else {}
            found.append(self._descend(self._grid(best, static_vertical_length=(0.1, 0.4, 1, 4), **vertical)))
        if self._has_shapes and "stretch_straight" in self._parameters:
            found.append(self._descend([best | {"stretch_straight": 0.0, "stretch_oblique": 0.0}]))
        return self._best(found)

    def run(self) -> list[tuple[dict[str, Any], Array]]:
        """Search, setting gross errors aside until the choice no longer rests on them.

        The best settings and sigma come first. For a large network, those with the other shape of correlation follow.
        """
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
            logs = self._best([(self._score(own), own) for own in (logs, self._explore())])
        found = [self._allow_for_overstated_sigma(logs)]
        if self._other_shape is not None and self._has_shapes:
            found.append(self._other_shape | {name: log for name, log in logs.items() if name.startswith("stretch")})
        return [self.settings(own) for own in found]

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


def _shape_penalty(logs: Logs) -> float:
    # Beside a trend the rough shape is free. Readings can hardly tell it from noise, and its intervals are the safer.
    rough = -_PENALTY if "trend_level" in logs else _SHAPE_PENALTY
    return _SHAPE_PENALTY * (("trend_level" in logs) + ("stretch_straight" in logs)) + rough * ("rough" in logs)


def _by_fisher_scoring(
    scored: Callable[[Array], tuple[float, list[Fit]]], values: Array, low: Array, high: Array
) -> tuple[float, Array]:
    """A minimum in a few steps, since the terms of a likelihood show its curvature as well as its slope."""

    def at(own: Array) -> tuple[float, Array]:
        score, fits = scored(own)
        return score, np.concatenate([fit.terms for fit in fits])

    (score, terms), nudge = at(values), 1e-4
    for _ in range(20):
        nearby = [at(values + nudge * unit) for unit in np.eye(len(values))]
        slope = np.array([own - score for own, _ in nearby]) / nudge
        changes = np.array([own - terms for _, own in nearby]) / nudge
        # The last factor is the slope of the function that damps the score.
        curvature = (4 * changes @ changes.T / len(terms) + 1e-4 * np.eye(len(values))) / math.cosh(score / 10)
        free = np.flatnonzero(np.where(slope > 0, values > low, values < high))
        for damping in (0.0, 0.003, 0.03, 0.3, 3.0):
            step = np.zeros(len(values))
            step[free] = -np.linalg.solve((curvature + damping * np.eye(len(values)))[np.ix_(free, free)], slope[free])
            if np.abs(step).max() > 2 and damping < 3:
                continue
            moved = np.clip(values + step.clip(-2, 2), low, high)
            if (trial := at(moved))[0] < score:
                break
        else:
            break
        gain, (score, terms), values = score - trial[0], trial, moved
        if gain < _NEGLIGIBLE / 20:
            break
    return score, values


def spacing_of(positions: Array) -> float:
    """The median distance from a position to the nearest other one."""
    ordered = positions[np.lexsort(positions.T)]
    distinct = ordered[np.diff(ordered, axis=0, prepend=np.nan).any(axis=1)]
    return float(np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]))
