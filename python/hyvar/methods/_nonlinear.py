"""3D-Var with a nonlinear observation operator: one outer loop for each step."""

from dataclasses import replace
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.covariance import Covariance, ObservedCovariance
from hyvar.innovations import Background, gross_errors
from hyvar.methods._ranges import checked_bounds, clip
from hyvar.methods._result import Analysis, Uncertainty, of_each_step
from hyvar.methods._single import inward, narrowed
from hyvar.observations import Observations, evaluate, linearise, rows_of
from hyvar.solvers import Posterior, Solution, SolverOptions, gauss_newton


class _EachStep:
    """The errors of steps that were each linearised about their own analysis."""

    def __init__(self, posteriors: list[Posterior]) -> None:
        self._posteriors, self.exact = posteriors, all(posterior.exact for posterior in posteriors)

    def variance(self, steps: Indices) -> Array:
        return np.vstack([self._posteriors[k].variance(np.zeros(1, dtype=np.int64)) for k in steps])

    def draw(self, step: int, size: int, rng: np.random.Generator) -> Array:
        return self._posteriors[step].draw(0, size, rng)

    def gain(self, step: int) -> Array:
        return self._posteriors[step].gain(0)


def nonlinear_analysis(
    background: Background,
    observations: Observations,
    covariance: Covariance,
    settings: SolverOptions,
    bounds: Any,
    background_check: float | None,
) -> Analysis:
    values, operator, errors = rows_of(observations), observations.operator, observations.error_covariance
    background.check_steps(values)
    if errors is not None and settings.huber is not None:
        raise ValueError("error_covariance cannot be combined with huber")
    bounds, form = checked_bounds(bounds, covariance.shape[0]), background.form
    sigma = np.broadcast_to(np.asarray(observations.sigma), values.shape)
    rejected = np.zeros(values.shape, dtype=bool)
    if settings.single:
        bounds = inward(bounds)
    dtype, settings = np.float32 if settings.single else np.float64, replace(settings, single=False)
    outcomes = []
    for k, (state, y) in enumerate(zip(background.rows, values, strict=True)):
        if background_check is not None:
            observed = ObservedCovariance(covariance, linearise(operator, state, len(y)))
            departures = y - evaluate(operator, state, len(y))[None]
            rejected[k] = gross_errors(observed, departures, sigma[k], errors, settings.alpha, background_check)[0]
        y = np.where(rejected[k], np.nan, y)
        outcomes += [gauss_newton(state, y, sigma[k].copy(), operator, covariance, settings, error_covariance=errors)]

    increment = np.array([outcome.increment for outcome in outcomes])
    state = background.rows + increment
    background.mask(increment)
    clipped = clip(state, increment, bounds)
    increment = narrowed(increment, dtype, "the analysis", beside=state)
    state = narrowed(state, dtype, "the analysis")
    status = ((one.costs[-1], sum(one.iterations), one.converged) for one in outcomes)
    costs, iterations, converged = map(np.array, zip(*status, strict=True))
    return of_each_step(
        form,
        Solution(increment, costs, iterations, converged, solver=outcomes[0].solver),
        None if background_check is None else rejected,
        clipped,
        state=form.restore(state),
        increment=form.restore(increment),
        cost_history=tuple(outcomes[0].costs) if form.single else (),
        _uncertainty=Uncertainty(_EachStep([outcome.posterior for outcome in outcomes]), state, form, None, bounds),
    )
