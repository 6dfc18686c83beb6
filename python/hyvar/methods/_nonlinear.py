"""3D-Var with a nonlinear observation operator: one outer loop for each step."""

from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.covariance._base import Covariance
from hyvar.covariance._projection import Projection
from hyvar.methods._analyser import per_step, warn_unless
from hyvar.methods._background import Background
from hyvar.methods._ranges import checked_bounds, clip
from hyvar.methods._result import Analysis, Uncertainty
from hyvar.methods._screening import gross_errors
from hyvar.observations._operators import evaluate, linearise
from hyvar.observations._values import Observations
from hyvar.solvers._gauss_newton import gauss_newton
from hyvar.solvers._posterior import Posterior
from hyvar.solvers._settings import Settings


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
    settings: Settings,
    bounds: Any,
    background_check: float | None,
) -> Analysis:
    values, operator, errors = observations._rows, observations.operator, observations.error_covariance
    background.check_steps(values)
    if errors is not None and settings.huber is not None:
        raise ValueError("error_covariance cannot be combined with huber")
    bounds, form = checked_bounds(bounds, covariance.shape[0]), background.form
    sigma, rejected = (
        np.broadcast_to(np.asarray(observations.sigma), values.shape),
        np.zeros(values.shape, dtype=bool),
    )
    outcomes = []
    for k, (state, y) in enumerate(zip(background.rows, values, strict=True)):
        if background_check is not None:
            projection = Projection(covariance, linearise(operator, state, len(y)))
            departures = y - evaluate(operator, state, len(y))[None]
            rejected[k] = gross_errors(projection, departures, sigma[k], errors, settings.alpha, background_check)[0]
        y = np.where(rejected[k], np.nan, y)
        outcomes.append(
            gauss_newton(state, y, sigma[k].copy(), operator, covariance, settings, error_covariance=errors)
        )

    increment = np.array([outcome.increment for outcome in outcomes])
    state = background.rows + increment
    background.mask(increment)
    clipped = clip(state, increment, bounds)
    return Analysis(
        state=form.restore(state),
        increment=form.restore(increment),
        cost=per_step(np.array([outcome.costs[-1] for outcome in outcomes]), form),
        converged=warn_unless(np.array([outcome.converged for outcome in outcomes]), outcomes[0].solver),
        iterations=per_step(np.array([sum(outcome.iterations) for outcome in outcomes]), form),
        solver=outcomes[0].solver,
        rejected=None if background_check is None else rejected[0] if form.single else rejected,
        clipped=per_step(clipped, form),
        cost_history=tuple(outcomes[0].costs) if form.single else (),
        _uncertainty=Uncertainty(_EachStep([outcome.posterior for outcome in outcomes]), state, form, None, bounds),
    )
