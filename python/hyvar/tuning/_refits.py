"""What the error model predicts at sites that it has not seen, neither in the analysis nor in its fit."""

from collections.abc import Sequence

import numpy as np

from hyvar._checks import Array, Indices, Mask
from hyvar.innovations import evenly
from hyvar.solvers import enough_width, halves
from hyvar.tuning._blend import Z95
from hyvar.tuning._error_model import ErrorModel, sampled_steps
from hyvar.tuning._site_series import SiteSeries

#: With up to so many sites, each has a fit of its own.
FEW_SITES = 12
_FOLDS = 4
# With more sites than this, a few dozen parameters cannot flatter the score.
_MANY_SITES = 400
# Patches score at most so many compact blocks of so many sensors.
_BLOCKS, _BLOCK = 128, 128


def _folds(groups: Indices) -> list[Mask]:
    """Whole groups, dealt out so that the folds are about as large as each other."""
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) <= FEW_SITES:
        return [group == number for number in range(len(sizes))]
    fold = np.argsort(np.argsort(-sizes, kind="stable")) % _FOLDS
    return [fold[group] == number for number in range(_FOLDS)]


class Refits:
    """The error model, fitted again without each fold of the sites. `trusted` is what it was fitted to.

    Unless it is `exact`, a site is predicted from a patch of the others.
    """

    def __init__(self, model: ErrorModel, data: SiteSeries, trusted: SiteSeries, exact: bool) -> None:
        self._model, self._trusted = model, trusted
        #: The steps that are scored, the sensors that have readings at them, and those readings.
        self.steps = sampled_steps(data)
        self.sensors = np.flatnonzero(data.present[self.steps].any(axis=0))
        self.data = data.take(self.steps, self.sensors)
        #: Whether the parameters are fitted again.
        self.refitted = self.data.site_count <= _MANY_SITES
        #: Which of the sensors are scored.
        self.scored, self._exact = np.full(len(self.sensors), exact), exact
        blocks = [] if exact else list(halves(self.data.predictors.across.T, np.arange(len(self.sensors)), _BLOCK))
        for number in evenly(np.arange(len(blocks)), _BLOCKS):
            self.scored[blocks[number]] = True
        self._wider = 1 if exact else self._width(blocks[len(blocks) // 2])

    def _without(self, fold: Mask) -> ErrorModel:
        others = self._trusted.take(sensors=np.setdiff1d(np.arange(len(self._trusted.sites)), self.sensors[fold]))
        return ErrorModel.fit(others, self._model) if self.refitted and others.present.any() else self._model

    def _width(self, block: Indices) -> int:
        """How wide the patches must be, by the variances in one block."""
        wanted = np.isin(np.arange(len(self.sensors)), block)
        return enough_width(
            lambda wider: self._model.left_out(self.data, [self.data.sites], wanted, wider)[0].moments()[1] ** 2
        )

    def predict(self, groupings: Sequence[Indices]) -> Array:
        """(groupings, 3, K, p): the mean, and the ends of the 95% interval, with each group left out in turn.

        Each grouping joins groups of the one before it, so unless sites are few the folds of the last serve all.
        """
        if self.data.site_count <= FEW_SITES and len(groupings) > 1:
            return np.concatenate([self.predict([groups]) for groups in groupings])
        found = np.empty((len(groupings), 3, *self.data.values.shape))
        for fold in _folds(groupings[-1]) if self.refitted else [np.ones(len(self.sensors), bool)]:
            blends = self._without(fold).left_out(
                self.data, groupings, None if self._exact else self.scored & fold, self._wider
            )
            for rows, blend in zip(found, blends, strict=True):
                rows[:, :, fold] = np.array([blend.moments()[0], blend.at(-Z95), blend.at(Z95)])[:, :, fold]
        return found
