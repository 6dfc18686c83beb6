"""The error model with all the readings put in, from which any place can be predicted."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from hyvar._checks import Array, Indices, fits
from hyvar.covariance import Features, Predictors
from hyvar.innovations import evenly
from hyvar.solvers import (
    LocalPrediction,
    LocalTwoWay,
    StepGroup,
    TwoWayPosterior,
    TwoWayPrediction,
    halves,
    two_way_distance,
)
from hyvar.tuning._blend import Blend
from hyvar.tuning._branch import Branch, BranchSystem
from hyvar.tuning._error_model import ErrorModel, sampled_steps
from hyvar.tuning._site_series import SiteSeries

#: From some steps in order and the places' (k, f, n) values at them: runs of the places, with their distributions.
Prediction: TypeAlias = Callable[[Indices, Array], Iterator[tuple[slice, Blend]]]

# The places of one run have about so many covariances with the sensors.
_RUN = 2**18
# The degrees of freedom of a large network are estimated from so many compact blocks of so many sensors.
_BLOCKS, _BLOCK = 16, 64


def runs(places: int, sensors: int) -> list[slice]:
    """Runs of places that are few enough to be predicted together."""
    size = max(_RUN // sensors, 256)
    return [slice(start, start + size) for start in range(0, places, size)]


class _Conditioned:
    """It has a posterior for each branch that counts."""

    def __init__(self, model: ErrorModel, data: SiteSeries) -> None:
        self.model, self.branches = model, model.used
        self.data = data = data.reporting()
        self.systems = [BranchSystem(branch, data) for branch in self.branches]

    def _blend(self, features: Sequence[Features], moments: Sequence[Sequence[Array]], sigma: float | None) -> Blend:
        """From each branch's mean and variance of the field. With `sigma` it describes a reading."""
        means, variances = map(list, zip(*moments, strict=True))
        if sigma is None:
            return self.model.blend(means, variances)
        for number, branch in enumerate(self.branches):
            transform = branch.frame.transform
            stated = (sigma * transform.slope(transform.inverse(means[number]))) ** 2
            variances[number] = variances[number] + branch.noise(features[number]) + stated
        return self.model.blend(means, variances)


class _Run:
    """A branch's exact posterior at a few places."""

    def __init__(self, branch: Branch, sensors: Features, posterior: TwoWayPosterior, places: Predictors) -> None:
        self._branch, self.features = branch, Features(places, branch.frame)
        ours, theirs = ([branch.part(own, persists) for persists in (True, False)] for own in (sensors, self.features))
        persisting = ours[0].between(theirs[0]) if branch.has_series else None
        variance = theirs[0].variance() + theirs[1].variance()
        self._prediction = TwoWayPrediction(posterior, persisting, ours[1].between(theirs[1]), variance)

    def __call__(self, indices: Indices, steps: Array, groups: Sequence[StepGroup]) -> tuple[Array, Array]:
        model, regressors = self._branch.at_steps(self.features, steps)
        variance = np.empty(model.shape)
        for group in groups:
            rows = np.searchsorted(indices, group.steps)
            variance[rows] = self._prediction.variance(group, regressors[rows])
        return model + self._prediction.mean(indices, regressors), variance


class ExactlyConditioned(_Conditioned):
    """By factoring matrices of all the sensors' pairs."""

    solver, converged = "dual", True

    def __init__(self, model: ErrorModel, data: SiteSeries) -> None:
        super().__init__(model, data)
        self.posteriors = [system.posterior() for system in self.systems]

    def at(self, places: Predictors, sigma: float | None = None, again: bool = False) -> Prediction:
        """With `sigma` it describes a sensor that has this error beside the fitted noise.

        If it is to be called `again`, what does not depend on the step is kept, provided that there is plenty of room.
        """
        sensors, kept = len(self.data.sites), dict[int, list[_Run]]()
        keeps = again and fits(4 * 24.0 * len(self.branches) * sensors * len(places))
        each = list(zip(self.branches, [own.features for own in self.systems], self.posteriors, strict=True))

        def predict(indices: Indices, steps: Array) -> Iterator[tuple[slice, Blend]]:
            groups = [list(posterior.weights.some(indices)) for posterior in self.posteriors]
            for number, run in enumerate(runs(len(places), sensors)):
                made = kept.get(number) or [_Run(*own, places[run]) for own in each]
                if keeps:
                    kept[number] = made
                moments = [own(indices, steps[:, :, run], alike) for own, alike in zip(made, groups, strict=True)]
                yield run, self._blend([own.features for own in made], moments, sigma)

        return predict

    def freedom(self) -> float:
        """The trace of HK for each step: the number of readings less the sum of their noise times their precision."""
        steps, is_read = sampled_steps(self.data), self.data.present.any(axis=1)
        sample = self if len(steps) == is_read.sum() else ExactlyConditioned(self.model, self.data.take(steps))
        total = float(sample.data.present.sum())
        each = self.model.weights.values(), sample.branches, sample.systems, sample.posteriors
        for weight, branch, system, posterior in zip(*each, strict=True):
            total -= weight * np.sum((system.noise + branch.noise(system.features)) * posterior.precisions())
        return total / len(steps)


class LocallyConditioned(_Conditioned):
    """By the local solver. `cover` has places from all over the model."""

    solver = "local"

    def __init__(self, model: ErrorModel, data: SiteSeries, cover: Predictors) -> None:
        super().__init__(model, data)
        self.posteriors: list[LocalTwoWay] = [system.local_posterior(cover) for system in self.systems]
        self.converged = all(posterior.converged for posterior in self.posteriors)

    def at(self, places: Predictors, sigma: float | None = None, again: bool = False) -> Prediction:
        """As `ExactlyConditioned.at`. It takes all the places as one run."""
        if not len(places):
            return lambda indices, steps: iter(())
        features = [Features(places, branch.frame) for branch in self.branches]
        each = list(zip(self.branches, features, self.posteriors, strict=True))
        predictions = [LocalPrediction(posterior, branch.two_way(own)) for branch, own, posterior in each]

        def predict(indices: Indices, steps: Array) -> Iterator[tuple[slice, Blend]]:
            moments = []
            for (branch, own, _), prediction in zip(each, predictions, strict=True):
                model, regressors = branch.at_steps(own, steps)
                moments.append((model + prediction.mean(indices, regressors), prediction.variance(indices, regressors)))
            yield slice(None), self._blend(features, moments, sigma)

        return predict

    def freedom(self) -> float:
        """The trace of HK for each step, from the posterior variance over the noise at a sample of the sensors."""
        present, total = self.data.present, 0.0
        blocks = list(halves(self.data.predictors.across.T, np.arange(present.shape[1]), _BLOCK))
        sample = np.concatenate([blocks[number] for number in evenly(np.arange(len(blocks)), _BLOCKS)])
        steps = np.flatnonzero(present.any(axis=1))
        for weight, posterior in zip(self.model.weights.values(), self.posteriors, strict=True):
            prediction = LocalPrediction(posterior, posterior.terms.take(sample))
            variance = prediction.variance(steps, posterior.regressors[:, :, sample][steps])
            total += weight * np.minimum(variance * posterior.precision[steps][:, sample], 1.0).sum()
        return float(total / present[:, sample].sum() * present.sum() / len(steps))

    def distance(self) -> dict[str, float]:
        """How far it is from the exact posterior at a sample of the cover, on the scale that counts most."""
        return two_way_distance(self.posteriors[int(np.argmax(list(self.model.weights.values())))])


Conditioned: TypeAlias = ExactlyConditioned | LocallyConditioned
