"""The error model with all the readings put in, from which any place can be predicted."""

from collections.abc import Sequence

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.covariance import Features, Predictors
from hyvar.solvers import StepGroup, TwoWayPrediction
from hyvar.tuning._blend import Blend
from hyvar.tuning._branch import BranchSystem
from hyvar.tuning._error_model import ErrorModel
from hyvar.tuning._site_series import SiteSeries


class Conditioned:
    """It has a posterior for each branch that counts."""

    def __init__(self, model: ErrorModel, data: SiteSeries) -> None:
        self.model, self.branches = model, model.used
        self.data = data = data.reporting()
        self.systems = [BranchSystem(branch, data) for branch in self.branches]
        self.posteriors = [system.posterior() for system in self.systems]

    def groups(self, steps: Indices) -> list[list[StepGroup]]:
        """What some steps' variances need, whatever the place."""
        return [list(posterior.weights.groups(steps)) for posterior in self.posteriors]


class Prediction:
    """The error model at some places. With `reading` it describes a sensor there, noise included."""

    def __init__(self, conditioned: Conditioned, places: Predictors, reading: bool = False) -> None:
        self._conditioned = conditioned
        self._features = [Features(places, branch.frame) for branch in conditioned.branches]
        self._predictions = []
        for number, branch in enumerate(conditioned.branches):
            own, sensors, values = self._features[number], conditioned.systems[number].features, branch.values
            shared = [term for term in branch.terms if not term.is_noise]
            variance = np.sum([term.variance(own, values) for term in (branch.terms if reading else shared)], axis=0)
            parts = by_part(shared, (term.on_nodes(sensors, own, values) for term in shared))
            posterior = conditioned.posteriors[number]
            self._predictions.append(TwoWayPrediction(posterior, parts.get(True), parts[False], variance))

    def __call__(
        self, indices: Indices, steps: Array, groups: Sequence[Sequence[StepGroup]], sigma: float = 0.0
    ) -> Blend:
        """At some steps in order, from the places' (k, f, n) values at them. `sigma` is a further error."""
        means, variances = [], []
        for number, branch in enumerate(self._conditioned.branches):
            model, regressors = branch.at_steps(self._features[number], steps)
            prediction, variance = self._predictions[number], np.empty(model.shape)
            means.append(model + prediction.mean(indices, regressors))
            for group in groups[number]:
                rows = np.searchsorted(indices, group.steps)
                variance[rows] = prediction.variance(group, regressors[rows])
            if sigma:
                transform = branch.frame.transform
                variance += (sigma * transform.slope(transform.inverse(means[-1]))) ** 2
            variances.append(variance)
        return self._conditioned.model.blend(means, variances)
