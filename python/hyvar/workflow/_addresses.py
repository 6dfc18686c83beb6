"""The analysis at places that need not be nodes."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from hyvar import kernels
from hyvar._checks import Array, as_array, require
from hyvar._warnings import filtered, option
from hyvar.io import Addresses, Reader, format_time, read_addresses
from hyvar.tuning import Conditioned, rms
from hyvar.workflow._covariates import open_covariates
from hyvar.workflow._division import Share
from hyvar.workflow._history import History, sums_of
from hyvar.workflow._members import Members
from hyvar.workflow._options import Options
from hyvar.workflow._predictors import ModelPredictors, Places, Space
from hyvar.workflow._problem import Problem
from hyvar.workflow._sensors import Listed

#: The quantiles in the file that ``at=`` asks for.
INTERVAL = (0.025, 0.975)
#: (quantity, steps) gives those states of the increment or of the standard deviation.
Results = Callable[[str, Any], Array]
#: From a block of steps and the model's states, the rows of a `_Block`.
_Answer = Callable[[range, Array], Array]


class _Block(NamedTuple):
    """Some steps, with (k, m) rows for the value, its standard deviation and each quantile."""

    steps: range
    rows: Array


def checked_quantiles(quantiles: Any) -> list[float]:
    levels = np.atleast_1d(as_array(quantiles, "quantiles"))
    if levels.ndim != 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"quantiles must lie strictly between 0 and 1, like [0.025, 0.975], not {quantiles!r}")
    return list(dict.fromkeys(levels.tolist()))


class AddressBook:
    """What a run keeps to answer at any place. It works on the whole model, in one process."""

    def __init__(self, problem: Problem, totals: Array) -> None:
        self._options, self._field, self._bounds = problem.options, problem.observed.field, problem.sensed_bounds
        self._transform, self._totals, fitted = problem.transform, totals, problem.fitted
        self._history = None if problem.series.divided else problem.history
        self._conditioned = fitted.conditioned if fitted else None
        self._model = fitted.model if fitted and self._history else None
        sigma = problem.observed.sigma
        #: The error of a reading, if the error model has no noise of its own.
        self._sigma = 0.0 if fitted and fitted.data.sigma is None else rms(np.asarray(sigma))

    def _whole(self, model: Reader) -> History:
        if self._history is None:
            with filtered(lambda text, kind: False):
                self._history = History(Share(model))
        return self._history

    def _predictors(self, history: History, conditioned: Conditioned) -> ModelPredictors:
        if self._model is None:
            options, series, spacing = self._options, history.series, conditioned.data.setting.spacing
            model = ModelPredictors(history, Space(series), open_covariates(options, series), spacing)
            for block in history.blocks():
                model.add(history[list(block)])
            members = Members(options, history, "auto", None)
            model.use_members(np.array(members.at(0, members.count("auto"))))
            self._model = model
        return self._model

    def _evaluator(self, history: History, listed: Listed, deviations: Array, reading: bool) -> _Answer:
        """The error model has a value at any position."""
        conditioned = self._conditioned
        assert conditioned is not None
        places = Places(self._predictors(history, conditioned), listed)
        prediction = conditioned.at(places.predictors(), self._sigma if reading else None, len(history.blocks()) > 1)

        def answer(block: range, states: Array) -> Array:
            found = np.empty((2 + len(deviations), len(block), listed.size))
            for run, blend in prediction(np.array(block), places.steps(block, states)):
                found[:, :, run] = [*blend.moments(), *map(blend.at, deviations)]
            return found

        return answer

    def _interpolator(self, results: Results, listed: Listed, deviations: Array, reading: bool) -> _Answer:
        """A covariance is known only on the nodes, so the analysis and its error are interpolated from them."""
        if self._options.no_std and len(deviations):
            raise ValueError(f"quantiles need the standard deviation; repeat the run without {option('no_std', True)}")

        def read(quantity: str, block: range) -> Array:
            return listed.apply_to_known(results(quantity, list(block)))

        def answer(block: range, states: Array) -> Array:
            value = listed.apply(states) + read("increment", block)
            std = np.nan * value if self._options.no_std else np.hypot(read("std", block), self._sigma * reading)
            shifts = deviations[:, None, None] * std
            if (log := self._transform) is not None:
                size = value + log.offset
                shifts = size * np.expm1(shifts / size)
            return np.array([value, std, *(value + shifts)])

        return answer

    def _blocks(
        self, model: Reader, results: Results, sites: Addresses, levels: Sequence[float], reading: bool
    ) -> Iterator[_Block]:
        history = self._whole(model)
        listed, deviations = Listed(sites, self._options, history, self._field), ndtri(np.array(levels))
        if self._conditioned:
            answer = self._evaluator(history, listed, deviations, reading)
        else:
            answer = self._interpolator(results, listed, deviations, reading)
        values = [0, *range(2, 2 + len(levels))]
        for block in history.blocks():
            steps = list(history.series.steps(block))
            sums = np.array([sums_of(step) for step in steps])
            if np.any(np.abs(sums - self._totals[block]) > 1e-10 * sums[:, 1:]):
                raise ValueError(f"{model.name} has changed since it was analysed; run the analysis again")
            found = answer(block, states := history.states(steps, len(block)))
            # On a step with nodes or a mask of its own, the model differs from the reference state by this much.
            shift = -listed.for_solver(steps, states, np.zeros(found.shape[1:]))
            found[values] = np.clip(found[values] + shift, *self._bounds)
            every = np.full((*found.shape[:2], len(sites.sites)), np.nan)
            every[:, :, listed.kept] = np.where(np.isnan(shift), np.nan, found)
            yield _Block(block, every)

    def frame(self, model: Reader, results: Results, sites: Any, quantiles: Any, reading: bool) -> Any:
        pandas, levels = require("pandas", "io"), checked_quantiles(quantiles)
        listed = read_list(sites, self._options)
        with kernels.serial_blas:
            rows = np.concatenate([own.rows for own in self._blocks(model, results, listed, levels, reading)], axis=1)
        columns = {"time": np.repeat(model.times, len(listed.sites)), "site": np.tile(listed.labels, len(model))}
        return pandas.DataFrame(
            columns | dict(zip(["value", "std", *levels], rows.reshape(len(rows), -1), strict=True))
        )

    def text(self, model: Reader, results: Results, sites: Addresses) -> Iterable[str]:
        """The CSV, a block of steps at a time."""
        levels = () if self._options.no_std and not self._conditioned else INTERVAL
        yield ",".join(["time", "site", "value", "std", *map(str, levels)]) + "\r\n"
        names = [as_text(name) for name in sites.sites]
        for block in self._blocks(model, results, sites, levels, False):
            lines = io.StringIO()
            for step, rows in zip(block.steps, block.rows.transpose(1, 2, 0).tolist(), strict=True):
                time = format_time(model.times[step])
                for name, row in zip(names, rows, strict=True):
                    lines.write(",".join([time, name, *("" if x != x else f"{x:.10g}" for x in row)]) + "\r\n")
            yield lines.getvalue()


def as_text(name: str) -> str:
    """A CSV cell in quotation marks. A leading apostrophe stops a spreadsheet from running the name as a formula."""
    guard = "'" * name.lstrip().startswith(("=", "+", "-", "@"))
    return '"' + guard + name.replace('"', '""') + '"'


def read_list(sites: Any, options: Options) -> Addresses:
    return read_addresses(sites, list(options.covariates or ()), vars(options) | {"columns": options.column})
