"""The error model in a run: fitted to the sensors, and then used to analyse each block of steps."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask, fits, require_memory
from hyvar._warnings import option, warn
from hyvar.covariance import Predictors
from hyvar.io import check_magnitudes, count
from hyvar.solvers import two_way_costs
from hyvar.tuning import (
    Conditioned,
    ExactlyConditioned,
    LocallyConditioned,
    Prediction,
    SiteSeries,
    background_check,
    findings,
    fit_robustly,
    rms,
    sampled_steps,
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

# A sensor counts as a point if the nodes that it reads lie within a cell, or this share of the model's extent.
_POINT = 0.05
# The local solver is shown about so many nodes, to learn where it will be asked for answers.
_COVER = 20_000
# The background check usually takes about so many rounds.
_ROUNDS = 3


def unsuited(history: History, observed: Observed, members: Members) -> str | None:
    """Why the error model cannot serve these inputs, if it cannot."""
    series = history.series
    if len(series.fields) > 1 or series.fields[0].components > 1:
        return "it describes one scalar field, and this state has several fields or components"
    if members.flowing:
        return "it takes one set of members for all steps, and this ensemble has its own at each"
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


def _is_exact(solver: str, series: Share, present: Mask, places: int, solves: int = 1) -> bool:
    """Whether the exact posterior is asked for, or else is quick enough and fits in memory on every process."""
    is_quick, size = two_way_costs(present, places, solves)
    if solver == "dual":
        require_memory(size, "the exact analysis of so many sensors", f"use {option('solver', 'local')}")
    return series.everywhere(solver == "dual" or (solver == "auto" and is_quick and fits(size)))


def _cover(series: Share, active: Indices, nodes: Predictors) -> Predictors:
    """A sample of the unmasked nodes, which does not depend on how processes share them."""
    ids = series.ids[active]
    own = np.flatnonzero(ndtr(kernels.normals(0, ids)) * series.total(len(active)) <= _COVER)
    numbers, parts = zip(*series.from_each((ids[own], nodes[own])), strict=True)
    every = Predictors(**{name: np.hstack([vars(part)[name] for part in parts]) for name in vars(nodes)})
    return every[np.unique(np.concatenate(numbers), return_index=True)[1]]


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
        is_exact = _is_exact(options.solver, series, data.present, int(series.total(len(space.active))))
        #: Whether a site that is left out is predicted from all the others, and not from a patch of them.
        self.leaves_out_exactly = _is_exact(options.solver, series, data.present[scored := sampled_steps(data)], 0)
        with kernels.serial_blas:
            fitted, trusted = fit_robustly(data)
            rejected = np.zeros(readings.shape, bool)
            if limit := options.background_check:
                solves = _ROUNDS * -(-len(readings) // len(scored))
                rejected = background_check(
                    fitted, data, limit, _is_exact(options.solver, series, data.present, 0, solves)
                )
        fitted, self.rejected = series.from_each((fitted, rejected))[0]
        if not (data.present & ~self.rejected).any():
            raise ValueError(f"the background check rejected every reading; raise {option('background_check')}")
        #: The readings that the analysis uses, and those of them that the parameters were fitted to.
        self.data, self.trusted = data.without(self.rejected), trusted.without(self.rejected)
        self.is_positive = data.setting.is_positive and not np.any(readings[~self.rejected] < 0)
        self.conditioned: Conditioned
        #: For the local solver, its largest differences from the exact `mean` and `std` at so many `nodes`.
        self.distance: dict[str, float] | None = None
        with nullcontext() if is_exact else kernels.serial_blas:
            if is_exact:
                self.conditioned = ExactlyConditioned(fitted, self.data)
            else:
                self.conditioned = LocallyConditioned(fitted, self.data, _cover(series, space.active, self._nodes[1]))
                self.distance = self.conditioned.distance()
            self.found = findings(self.conditioned)
        self._prediction: Prediction | None = None

    @cached_property
    def _nodes(self) -> tuple[Places, Predictors]:
        nodes = Places(self.model, None)
        return nodes, nodes.predictors()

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
        active, (nodes, predictors) = self.model.space.active, self._nodes
        if self._prediction is None:
            self._prediction = self.conditioned.at(predictors, again=len(block) < len(self.model.history))
        steps = nodes.steps(block, states)
        state, std = np.full((2, *states.shape), np.nan)
        with kernels.serial_blas:
            for run, blend in self._prediction(np.array(block), steps):
                state[:, active[run]], std[:, active[run]] = blend.moments()
        return state, std

    def release(self) -> None:
        """Let go of what only the analysis of the nodes needs."""
        self._prediction = None
        vars(self).pop("_nodes", None)
