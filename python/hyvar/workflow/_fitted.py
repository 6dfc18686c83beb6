"""The error model in a run: fitted to the sensors, and then used to analyse each block of steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, fits
from hyvar._warnings import option, warn
from hyvar.io import check_magnitudes, count
from hyvar.tuning import (
    Conditioned,
    Prediction,
    SiteSeries,
    background_check,
    findings,
    fit_robustly,
    rms,
    sentences,
    site_labels,
)
from hyvar.workflow._covariates import Covariate, remarks_on
from hyvar.workflow._division import Share
from hyvar.workflow._history import History
from hyvar.workflow._members import Members
from hyvar.workflow._observed import Observed
from hyvar.workflow._options import Options
from hyvar.workflow._predictors import ModelPredictors, Places, Space

# Beyond this many sensors, factoring a matrix of all their pairs for each scale takes too long.
MOST_SENSORS = 3000
# A sensor counts as a point if the nodes that it reads lie within a cell, or this share of the model's extent.
_POINT = 0.05
# The places of one part have about so many covariances with the sensors.
_PART = 2**18


def unsuited(history: History, observed: Observed, members: Members) -> str | None:
    """Why the error model cannot serve these inputs, if it cannot."""
    series = history.series
    if len(series.fields) > 1 or series.fields[0].components > 1:
        return "it describes one scalar field, and this state has several fields or components"
    if members.flowing:
        return "it takes one set of members for all steps, and this ensemble has its own at each"
    if observed.size > MOST_SENSORS:
        return f"it takes up to {MOST_SENSORS:,} sensors, and there are {observed.size:,}"
    if observed.error_covariance is not None:
        return "it takes independent readings, and these have an error_covariance"
    if not (observed.is_table or series.points is None or _reads_points(series, observed)):
        return "it takes sensors that read the field at a point, and this operator does something else"
    return None


def _reads_points(series: Share, observed: Observed) -> bool:
    """Whether each row of the operator is a mean of unmasked nodes that lie close together."""
    space, matrix = Space(series), observed.operator
    sums = series.total(np.array([abs(matrix) @ np.ones(series.size), matrix @ np.ones(series.size)]))
    scaled = (space.every - space.corner[:, None]) / np.where(space.spans > 0, space.spans, 1.0)[:, None]
    reach = np.sqrt(np.maximum(observed.apply(scaled**2) - observed.apply(scaled) ** 2, 0.0))
    cell = series.whole_size ** (-1 / max(int(np.count_nonzero(space.spans)), 1))
    masked = series.total(abs(matrix) @ series.mask.astype(float)).any()
    return bool(np.allclose(sums, 1.0, atol=1e-6) and reach.max() <= max(_POINT, cell) and not masked)


def parts(places: int, sensors: int) -> list[slice]:
    """Runs of places that are few enough to be predicted together."""
    size = max(_PART // sensors, 256)
    return [slice(start, start + size) for start in range(0, places, size)]


class Fitted:
    """Making it reads the model once, and fits the error model. Under MPI the first process's fit stands."""

    def __init__(
        self, options: Options, history: History, observed: Observed, members: Members, covariates: Sequence[Covariate]
    ) -> None:
        series, space, self._observed = history.series, Space(history.series), observed
        readings = observed.values(range(len(series)))
        if np.isnan(readings).all():
            raise ValueError("there are no readings to go by: every value is NaN")
        reporting = ~np.isnan(readings).all(axis=0)
        network = space.network(space.of(observed)[:, reporting])
        self.model = model = ModelPredictors(history, space, covariates, network[0])
        sensors, rows, values = Places(model, observed), [], []
        for block in history.blocks():
            steps = list(series.steps(block))
            model.add(states := history.states(steps, len(block)))
            rows.append(sensors.steps(block, states))
            values.append(observed.for_solver(steps, states, readings[block]))
        self.member_count = members.count("auto")
        model.use_members(np.array(members.at(0, self.member_count)))
        sigma = (
            observed.sigma
            if observed.sigma is None or np.ndim(observed.sigma) == 2
            else np.full(observed.size, observed.sigma)
        )
        at_sensors, labels = np.concatenate(rows), site_labels(sensors.coordinates.T)
        data = SiteSeries(
            np.concatenate(values), sigma, sensors.predictors(), at_sensors, labels, model.setting(*network)
        )
        check_magnitudes(readings, at_sensors[:, 0])
        observed.notes += remarks_on(covariates, data.predictors.covariates[:, reporting])
        if (sites := len(np.unique(data.sites[reporting]))) < 3:
            warn(
                f"there are readings from only {count(sites, 'site')}, too few to fit lengths or slopes; "
                "those are little more than defaults, and the standard deviation is a rough guide"
            )
        self.coordinates = sensors.coordinates.T
        with kernels.serial_blas:
            fitted, trusted = fit_robustly(data)
            limit = options.background_check
            rejected = background_check(fitted, data, limit) if limit else np.zeros(readings.shape, bool)
        fitted, self.rejected = series.from_each((fitted, rejected))[0]
        if not (data.present & ~self.rejected).any():
            raise ValueError(f"the background check rejected every reading; raise {option('background_check')}")
        #: The readings that the analysis uses, and those of them that the parameters were fitted to.
        self.data, self.trusted = data.without(self.rejected), trusted.without(self.rejected)
        self.is_positive = data.setting.is_positive and not np.any(readings[~self.rejected] < 0)
        self.conditioned = Conditioned(fitted, self.data)
        self.found = findings(self.conditioned)
        self._nodes: Any = None

    def by_sensor(self, name: str) -> Array:
        """The `noise` or the `spread` at every sensor. One that has no readings gets the others' mean."""
        values = np.full(self._observed.size, self.found[name].mean())
        values[self.data.present.any(axis=0)] = self.found[name]
        return values

    def summary(self) -> dict[str, Any]:
        found, model = self.found, self.conditioned.model
        slopes = zip(self.model.covariates, found["covariates"], strict=True)
        summary = {name: found[name] for name in ("contrasts", "changes", "bias")} | {
            "covariates": {covariate.name: slope / covariate.spread for covariate, slope in slopes},
            "noise": rms(found["noise"]) if self.data.sigma is None else None,
            "scales": model.weights,
            "set_aside": int(self.data.present.sum() - self.trusted.present.sum()),
        }
        return {"description": sentences(summary, self._observed.unit), **summary}

    def analyse(self, block: range, states: Array) -> tuple[Array, Array]:
        """The (k, n) analysis and its standard deviation."""
        active, sensors = self.model.space.active, len(self.conditioned.data.sites)
        if self._nodes is None:
            self._nodes = Places(self.model, None)
            self._predictors = self._nodes.predictors()
            # What does not depend on the step is kept for later blocks, if there is plenty of room.
            size = 4 * 24.0 * len(self.conditioned.branches) * sensors * len(active)
            self._keeps, self._kept = len(block) < len(self.model.history) and fits(size), dict[int, Prediction]()
        steps, indices = self._nodes.steps(block, states), np.array(block)
        state, std = np.full((2, *states.shape), np.nan)
        with kernels.serial_blas:
            groups = self.conditioned.groups(indices)
            for number, part in enumerate(parts(len(active), sensors)):
                prediction = self._kept.get(number) or Prediction(self.conditioned, self._predictors[part])
                if self._keeps:
                    self._kept[number] = prediction
                blend = prediction(indices, steps[:, :, part], groups)
                state[:, active[part]], std[:, active[part]] = blend.moments()
        return state, std

    def release(self) -> None:
        """Let go of what only the analysis of the nodes needs."""
        self._nodes = self._predictors = None
        self._kept = {}
