"""The error model on one scale: its terms, the values of their parameters, and the fit that finds those."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hyvar._checks import Array
from hyvar.covariance import (
    ErrorTerm,
    ErrorTerms,
    Features,
    Frame,
    Pairwise,
    Parameter,
    Power,
    Predictors,
    SensorPairs,
    Sizes,
)
from hyvar.solvers import LocalTwoWay, TwoWayPosterior, TwoWayTerms
from hyvar.tuning._site_series import SiteSeries

# The prior standard deviation of a slope on the model's anomalies, about 1, and on their details, about 0.
_SLOPE = 0.5
# The least mean square of the departures on any scale, for a model that matches every reading.
_LEAST = 1e-8
_MOST_ITERATIONS = 40
# In the logarithm of a parameter: the longest step of the search, and the step that measures a derivative.
_LONGEST, _NUDGE = 2.0, 1e-6
# The search ends when it expects to gain less than this in the log likelihood, or less than this for each reading.
_ENOUGH, _ENOUGH_EACH = 0.01, 3e-5


@dataclass(frozen=True, eq=False)
class Branch:
    frame: Frame
    sizes: Sizes
    terms: list[ErrorTerm]
    parameters: dict[str, Parameter]
    values: dict[str, float]

    @classmethod
    def prior(cls, transform: Power, data: SiteSeries) -> "Branch":
        """With every parameter at its usual value."""
        known, present = data.predictors, data.present
        frame = Frame.of(transform, known)
        departures = transform.forward(data.values) - transform.forward(data.steps[:, 0])
        means = np.nanmean(departures, axis=0)
        total = max(float(np.nanmean(departures**2)), _LEAST)
        # A few readings may agree by chance, so the size of the departures counts as one more of them.
        sites, repeats = len(means), int(present.sum()) - len(means)
        persisting = (float(np.sum((means - means.mean()) ** 2)) + total / 4) / sites
        passing = (float(np.nansum((departures - means) ** 2)) + total / 4) / (repeats + 1)
        setting = data.setting
        axes = {"height": setting.height / 2} if setting.height else {}
        axes |= {f"covariate {name}": 2.0 for name in setting.covariates}
        axes["the model"] = 8 * math.hypot(transform.forward(known.means[0]).std(), math.sqrt(persisting) / 4)
        sizes = Sizes(total, persisting, passing, setting.spacing, setting.width, setting.domain, axes)
        kinds = {"series": len(data.values) > 1, "members": frame.typical > 0, "gaps": setting.has_gaps}
        made = ErrorTerms(
            sizes, [f"covariate {name}" for name in setting.covariates], noise=data.sigma is None, **kinds
        )
        return cls(frame, sizes, made.terms, made.parameters, {name: p.usual for name, p in made.parameters.items()})

    def widened(self, factor: float) -> "Branch":
        """With every variance multiplied."""
        return replace(self, values=self.values | {term.name: factor * self.values[term.name] for term in self.terms})

    def part(self, places: Features, persists: bool, slopes: bool = True) -> Pairwise:
        """The terms that persist, or those that pass, but for the noise."""
        terms = [own for own in self.terms if own.persists == persists and not own.is_noise]
        return places.pairwise([own for own in terms if slopes or not own.is_slope], self.values)

    def two_way(self, places: Features) -> TwoWayTerms:
        """Both parts, with their slopes apart."""

        def slopes(persists: bool) -> Array:
            terms = [own for own in self.terms if own.persists == persists and own.is_slope]
            return places.pairwise(terms, self.values).low_rank()

        return TwoWayTerms(self.part(places, True, False), self.part(places, False, False), slopes(True), slopes(False))

    @property
    def has_series(self) -> bool:
        return any(term.persists for term in self.terms)

    def noise(self, places: Features) -> Array:
        """The fitted variance of a reading's own error, which is zero if that error is stated."""
        variances = (term.variance(places, self.values) for term in self.terms if term.is_noise)
        return sum(variances, np.zeros(len(places.predictors)))

    def at_steps(self, places: Features, steps: Array) -> tuple[Array, Array]:
        """The model on this scale, and the regressors scaled by the prior of their slopes."""
        model, regressors = places.at_steps(steps)
        regressors[:, :3] *= _SLOPE
        regressors[:, 3:] *= math.sqrt(self.sizes.passing)
        return model, regressors


class BranchSystem:
    """A branch at some sensors."""

    def __init__(self, branch: Branch, data: SiteSeries) -> None:
        transform, self._branch = branch.frame.transform, branch
        self.features = Features(data.predictors, branch.frame)
        model, self._regressors = branch.at_steps(self.features, data.steps)
        self.values = transform.forward(data.values)
        self._departures = self.values - model
        #: The variance of the readings' stated errors on this scale, which is taken at each sensor's usual reading.
        self.noise = np.zeros(len(data.sites))
        if data.sigma is not None:
            usual = np.nansum(data.values, axis=0) / np.maximum(data.present.sum(axis=0), 1)
            self.noise = (data.sigma * transform.slope(usual)) ** 2

    def posterior(self) -> TwoWayPosterior:
        """With the branch's own values."""
        branch = self._branch
        persisting, passing = (branch.part(self.features, persists) for persists in (True, False))
        matrices = persisting.between(persisting) if branch.has_series else None, passing.between(passing)
        return TwoWayPosterior(self._departures, self._regressors, *matrices, self.noise + branch.noise(self.features))

    def local_posterior(self, cover: Predictors) -> LocalTwoWay:
        """The same by the local solver, for places like those that `cover` the model."""
        branch = self._branch
        terms, noise = branch.two_way(self.features), self.noise + branch.noise(self.features)
        return LocalTwoWay(
            self._departures, self._regressors, terms, noise, branch.two_way(Features(cover, branch.frame))
        )


def _by_part(terms: Iterable[ErrorTerm], matrices: Iterable[Array]) -> dict[bool, Array]:
    """The sums of the terms that persist, and of those that do not."""
    parts: dict[bool, Array] = {}
    for term, matrix in zip(terms, matrices, strict=True):
        if term.persists in parts:
            parts[term.persists] += matrix
        else:
            parts[term.persists] = matrix.copy()
    return parts


class _Trial(BranchSystem):
    """A block of readings, ready to be tried with any values."""

    def __init__(self, branch: Branch, data: SiteSeries) -> None:
        super().__init__(branch, data)
        self._pairs, self._terms = SensorPairs(self.features), branch.terms

    def __call__(self, values: dict[str, float]) -> TwoWayPosterior:
        self._matrices = [term.between(self.features, self._pairs, values) for term in self._terms]
        parts = _by_part(self._terms, self._matrices)
        return TwoWayPosterior(self._departures, self._regressors, parts.get(True), parts[False], self.noise)

    def derivatives(self, posterior: TwoWayPosterior, values: dict[str, float]) -> tuple[Array, Array]:
        """The cost's gradient in the parameters' logarithms, and its curvature, at the latest `posterior`.

        The curvature is the average information of Gilmour, Thompson and Cullis, "Average Information REML".
        """
        row = {name: number for number, name in enumerate(values)}
        solved, weights = posterior.solved, dict(zip((True, False), posterior.gradients(), strict=True))
        sources = {True: solved.sum(axis=0, keepdims=True), False: solved}
        gradient, moved = np.zeros(len(row)), np.zeros((len(solved), len(row), solved.shape[1]))
        for term, matrix in zip(self._terms, self._matrices, strict=True):
            before = np.vdot(weights[term.persists], matrix), sources[term.persists] @ matrix
            gradient[row[term.name]] += before[0]
            moved[:, row[term.name]] += before[1]
            for name in term.shapes:
                nudged = term.between(self.features, self._pairs, values | {name: values[name] * math.exp(_NUDGE)})
                nudged -= matrix
                gradient[row[name]] += np.vdot(weights[term.persists], nudged) / _NUDGE
                moved[:, row[name]] += sources[term.persists] @ nudged / _NUDGE
        return gradient, posterior.products(moved) / 2


def fit_branch(branch: Branch, blocks: Sequence[SiteSeries], start: Branch | None = None) -> Branch:
    """The most probable parameters, given blocks of readings that are taken to be independent."""
    systems, names = [_Trial(branch, block) for block in blocks], list(branch.parameters)
    usual, low, high = np.log([own[:3] for own in branch.parameters.values()]).T
    precision = np.array([own.width for own in branch.parameters.values()]) ** -2.0
    enough = max(_ENOUGH, _ENOUGH_EACH * sum(block.present.sum() for block in blocks))

    def named(logs: Array) -> dict[str, float]:
        return dict(zip(names, np.exp(logs).tolist(), strict=True))

    def tried(logs: Array) -> tuple[float, list[TwoWayPosterior]]:
        try:
            posteriors = [system(named(logs)) for system in systems]
        except np.linalg.LinAlgError:
            return math.inf, []
        return sum(own.cost for own in posteriors) + precision @ (logs - usual) ** 2 / 2, posteriors

    def fitted(logs: Array) -> Branch:
        # Rounding keeps the last bits, which differ between processors, out of the result.
        return replace(branch, values=named(usual + (logs - usual).round(3)))

    begun = branch.values | (start.values if start else {})
    logs = np.clip(np.log([begun[name] for name in names]), low, high)
    (cost, posteriors), damping = tried(logs), 0.0
    for _ in range(_MOST_ITERATIONS):
        each = [system.derivatives(own, named(logs)) for system, own in zip(systems, posteriors, strict=True)]
        slope = sum(own[0] for own in each)
        gradient = slope + precision * (logs - usual)
        # The information leaves out the curvature of the logarithm itself, which is as large as the slope.
        curvature = sum(own[1] for own in each) + np.diag(precision + np.abs(slope))
        gradient[((logs <= low) & (gradient > 0)) | ((logs >= high) & (gradient < 0))] = 0.0
        # Levenberg and Marquardt's damping, which is raised until the step is short enough and goes downhill.
        while True:
            step = np.linalg.solve(curvature + damping * np.eye(len(names)), -gradient)
            if np.abs(step).max() <= _LONGEST:
                if -gradient @ step / 2 < enough:
                    return fitted(logs)
                if (found := tried(moved := np.clip(logs + step, low, high)))[0] < cost:
                    break
            damping = max(3 * damping, 0.1)
        logs, (cost, posteriors), damping = moved, found, damping / 5
    return fitted(logs)
