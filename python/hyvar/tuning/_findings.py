"""What a fitted error model says, in the readings' own unit and in a sentence."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hyvar._checks import Array
from hyvar.covariance import Features
from hyvar.solvers import LocalTwoWay, TwoWayPosterior
from hyvar.tuning._branch import Branch
from hyvar.tuning._conditioned import Conditioned
from hyvar.tuning._site_series import SiteSeries


def _slope(effect: Array, cause: Array) -> float:
    """One plus the regression of `effect` on `cause`, or NaN if the cause does not vary."""
    centred = cause - cause.mean()
    return 1 + float(np.vdot(centred, effect) / np.vdot(centred, centred)) if np.ptp(cause) > 1e-12 else math.nan


def _of_branch(
    branch: Branch, sensors: Features, posterior: TwoWayPosterior | LocalTwoWay, data: SiteSeries
) -> dict[str, Any]:
    values, transform, present = branch.values, branch.frame.transform, data.present
    summed = posterior.summed
    trend, covariates = np.zeros(len(summed)), []
    #: A unit on this scale, in the readings' unit, at each sensor's usual reading.
    unit = 1 / transform.slope(np.nanmean(data.values, axis=0))
    for term in branch.terms:
        if term.name.startswith("persisting slope"):
            rows = sensors.rows(term, values)
            slopes = values[term.name] * rows @ summed
            if term.features.startswith("covariate"):
                covariates.append(slopes[0] * unit.mean())
            else:
                trend += slopes @ rows
    regressors = branch.at_steps(sensors, data.steps)[1][:, :3]
    anomalies = sensors.at_steps(data.steps)[1][:, 0]
    variance = {True: np.zeros(len(summed)), False: np.zeros(len(summed))}
    for term in branch.terms:
        variance[term.is_noise] += term.variance(sensors, values)
    return {
        "contrasts": _slope(trend, transform.forward(data.predictors.means[0])),
        "changes": _slope((posterior.slopes[:3] @ regressors)[present], anomalies[present]),
        "covariates": np.array(covariates),
        "noise": np.sqrt(variance[True]) * unit,
        "spread": np.sqrt(variance[False]) * unit,
        "chi_squared": posterior.chi_squared / present.sum(),
    }


def findings(conditioned: Conditioned) -> dict[str, Any]:
    """The slopes, the noise and the model's spread at each sensor, and χ²/p, as weighted means over the scales."""
    weights = conditioned.model.weights.values()
    each = [
        _of_branch(branch, conditioned.systems[number].features, conditioned.posteriors[number], conditioned.data)
        for number, branch in enumerate(conditioned.branches)
    ]
    found = {name: sum(w * own[name] for w, own in zip(weights, each, strict=True)) for name in each[0]}
    data = conditioned.data
    return found | {
        "bias": float(np.nanmean(data.values - data.steps[:, 0])),
        "degrees_of_freedom": conditioned.freedom(),
    }


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def sentences(found: Mapping[str, Any], unit: str) -> str:
    """From `findings`, with its covariates by name, its noise as one number, and the `scales` with their weights."""

    def amount(value: float) -> str:
        return f"{abs(value):.3g} {unit}".strip()

    named = {"contrasts": "contrasts between places", "changes": "changes in time"}
    slopes = [
        f"{words} count for {round(found[k], 2) + 0.0:g}" for k, words in named.items() if math.isfinite(found[k])
    ]
    lines = [f"The model's {', and its '.join(slopes)}, where 1 would take them as they are."] * bool(slopes)
    side = "below" if found["bias"] > 0 else "above"
    lines.append(f"On average the model lies {amount(found['bias'])} {side} the readings.")
    for name, slope in found["covariates"].items():
        lines.append(f"Each unit of {name} {'adds' if slope > 0 else 'takes off'} {amount(slope)}.")
    if found["noise"] is not None:
        lines.append(f"A reading's own noise is about {amount(found['noise'])}.")
    if list(found["scales"]) != ["plain"]:
        words = {"plain": "the field itself", "square root": "its square root", "logarithm": "its logarithm"}
        shares = [f"{words[name]} ({weight:.0%})" for name, weight in found["scales"].items()]
        lines.append(f"The field's errors are modelled on {_listed(shares)}.")
    return " ".join(lines)
