"""The error of the analysis that is written, at sites that it has not seen, beside that of simpler methods."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar._warnings import filtered
from hyvar.geometry import coordinates
from hyvar.tuning import FEW_SITES, Z95, HeldOut, Refits, clusters, rival_errors, rms, site_labels
from hyvar.workflow._problem import Problem
from hyvar.workflow._statistics import RunStatistics

RIVALS = {
    "model": "the model alone",
    "model_without_bias": "the model with its bias removed",
    "interpolation": "interpolation of the readings alone",
}
# A sensor is named if its errors are so many standard deviations.
_SUSPECT = 4.0
# Errors that differ by less than this share of the readings' size are equal.
_ROUNDING = 1e-13


class Score(NamedTuple):
    """The two parts of summary.json, and the (K, p) predictions, which are NaN where nothing was scored."""

    held_out: dict[str, Any] | None = None
    score: dict[str, Any] | None = None
    predictions: Array | None = None
    #: The sensors whose readings the error model finds far less likely than the others'.
    suspects: Sequence[int] = ()


class _LeftOut(NamedTuple):
    """Some steps and sensors, with predictions for each grouping of the sensors: by site, and perhaps by cluster."""

    steps: Indices
    sensors: Indices
    values: Array
    model: Array
    positions: Array | None
    groupings: list[Indices]
    predictions: list[Array]
    coverage: float
    #: How the cost of fitting was counted, as the end of a sentence.
    refitting: str
    suspects: Sequence[int] = ()
    #: In a run on logarithms, the root mean square of their residuals.
    log_error: float | None = None
    #: Which of the sensors are predicted, if not all. The others help to predict them.
    scored: Indices | None = None


def _groupings(positions: Array) -> list[Indices]:
    crowds = clusters(positions)
    return [site_labels(positions), *([] if crowds is None else [crowds])]


def _are_suspect(readings: Array, predicted: Array, low: Array, high: Array) -> Mask:
    """Which sensors miss their held-out 95% intervals by far more than the others do."""
    misfits = 2 * Z95 * (readings - predicted) / np.where(high > low, high - low, np.inf)
    sizes = np.sqrt(np.nanmean(misfits**2, axis=0))
    # Among many sites with few readings each, some are far out by chance.
    limit = _SUSPECT + np.log(len(sizes)) / (~np.isnan(readings)).sum(axis=0)
    # A faulty sensor spoils the predictions at its neighbours too, but by less.
    return np.asarray(sizes > np.maximum(limit * max(1.0, float(np.median(sizes))), 0.7 * sizes.max()))


def _of_error_model(problem: Problem) -> _LeftOut:
    fitted = problem.fitted
    assert fitted is not None
    refits = Refits(fitted.conditioned.model, fitted.data, fitted.trusted, fitted.leaves_out_exactly)
    data, positions = refits.data, fitted.coordinates[refits.sensors]
    groupings = _groupings(positions)
    with kernels.serial_blas:
        found = refits.predict(groupings)
    scored = np.flatnonzero(refits.scored)
    suspects = refits.sensors[scored[_are_suspect(data.values[:, scored], *found[0][:, :, scored])]].tolist()
    found = np.clip(found, *problem.sensed_bounds)
    inside = (found[0, 1] <= data.values) & (data.values <= found[0, 2])
    how = ", by an error model that was fitted without it" * (refits.refitted and data.site_count > 1)
    left = refits.steps, refits.sensors, data.values, data.steps[:, 0], positions, groupings, list(found[:, 0])
    coverage = float(inside[data.present & refits.scored].mean())
    return _LeftOut(*left, coverage, how, suspects, scored=None if refits.scored.all() else scored)


def _tuned_without_each(problem: Problem, found: HeldOut, groups: Indices, **scoring: Any) -> tuple[Array, Array]:
    residuals, std = found.residuals.copy(), found.std.copy()
    for group in np.unique(groups):
        with filtered(lambda text, kind: False):
            own = problem.held_out(**scoring, unseen=found.sensors[groups == group])
        residuals[:, groups == group], std[:, groups == group] = (
            x[:, groups == group] for x in (own.residuals, own.std)
        )
    return residuals, std


def _of_covariance(problem: Problem, statistics: RunStatistics, found: HeldOut, rejected: Any) -> _LeftOut:
    observed, options, log = problem.observed, problem.options, problem.log_scale
    scored = np.ix_(problem.scored, found.sensors)
    values = np.where(np.isnan(found.residuals), np.nan, statistics.values[scored])
    points = problem.series.points
    positions = None if points is None else observed.centres(coordinates(points))
    groupings = [np.arange(observed.size)] if positions is None else _groupings(positions)
    model, trust = statistics.before[scored], None
    scale = None if log is None else log.at(np.s_[:, found.sensors]).about(model)
    if options.huber:
        # Huber's loss gives the analysis that these larger errors would give.
        misfit = np.abs(statistics.values - statistics.after) / statistics.sigma
        trust = np.sqrt(np.fmax(misfit / options.huber, 1.0))[problem.scored]
    sites = len(np.unique(groupings[0][found.sensors][~np.isnan(values).all(axis=0)]))
    retuned, predictions, coverage = problem.kind == "auto" and 1 < sites <= FEW_SITES, [], found.coverage
    for groups in groupings:
        scoring: dict[str, Any] = {"rejected": rejected, "factors": trust}
        if groups is not groupings[0]:
            scoring |= {"sites": groups, "only": found.sensors}
        own = found if groups is groupings[0] and trust is None else problem.held_out(**scoring)
        residuals = own.residuals[:, np.searchsorted(own.sensors, found.sensors)]
        if retuned:
            residuals, std = _tuned_without_each(problem, found, groups[found.sensors], **scoring)
            if groups is groupings[0] and trust is None:
                coverage = float(np.mean((np.abs(residuals) <= Z95 * std)[~np.isnan(values)]))
        predicted = values - residuals if scale is None else scale.predicted(found.departures - residuals)
        predictions.append(np.clip(predicted, *problem.sensed_bounds))
    how = ", by a covariance that was tuned without it" * retuned
    log_error = None if scale is None else rms(found.departures - scale.shift(predictions[0]))
    # The rivals, like the analysis, predict a sample of the sensors from all of them.
    steps, everywhere = np.array(problem.scored), np.full((len(groupings), len(values), observed.size), np.nan)
    readings = np.where(statistics.rejected_mask() | np.isnan(statistics.before), np.nan, statistics.values)[steps]
    readings[:, found.sensors], everywhere[:, :, found.sensors] = values, predictions
    left = steps, np.arange(observed.size), readings, statistics.before[steps], positions, groupings, list(everywhere)
    sample = None if len(found.sensors) == observed.size else found.sensors
    return _LeftOut(*left, coverage, how, log_error=log_error, scored=sample)


def _method(problem: Problem, statistics: RunStatistics, steps: int, sensors: int, refitting: str = "") -> str:
    method = f"Each site is left out in turn and predicted from the others{refitting}"
    method += f", in a sample of {sensors:,} observations" * (sensors < statistics.size)
    method += f", at {steps} of the steps" * (steps < len(statistics.values))
    method += ", with the log transform linearised" * bool(problem.transform and not problem.leaves_out)
    return method + ", one step at a time" * bool(problem.options.window)


def _beside_rivals(left: _LeftOut, number: int) -> dict[str, Any]:
    groups, error = left.groupings[number], rms(left.values - left.predictions[number])
    positions = groups[:, None].astype(float) if left.positions is None else left.positions
    rivals = rival_errors(left.values, left.model, positions, groups, left.scored)
    if left.positions is None:
        rivals["interpolation"] = None
    limit = error + _ROUNDING * rms(left.values)
    unbeaten = [name for name, theirs in rivals.items() if theirs is not None and theirs <= limit]
    count = len(np.unique(groups[~np.isnan(left.values + left.predictions[number]).all(axis=0)]))
    return {"analysis": error, **rivals, "not_beaten": unbeaten, "groups": count}


def _misses_detail(statistics: RunStatistics, left: _LeftOut, held_out: float) -> bool:
    """Whether the nodes, which have seen every reading, are further from them than the held-out predictions."""
    misfit = left.values - statistics.after[np.ix_(left.steps, left.sensors)]
    return bool(np.isfinite(misfit).any()) and rms(misfit) > held_out


def score(problem: Problem, statistics: RunStatistics) -> Score:
    """Whole fields have a held-out error only, which is that of their covariance."""
    held, log = None, problem.transform
    if problem.fitted is not None:
        left = _of_error_model(problem)
    else:
        rejected = [entry[:2] for entry in statistics.rejected]
        if (found := problem.held_out(rejected)) is None:
            return Score()
        method = _method(problem, statistics, len(found.residuals), len(found.sensors))
        held = {"error": found.error, "background_rms": found.background_rms, "analysis_rms": found.rms}
        held |= {
            "coverage": found.coverage,
            "method": method + "; the errors are those of the logarithm" * bool(log) + ".",
        }
        if not problem.sensors or (not problem.observed.is_table and len(problem.series.fields) > 1):
            return Score(held)
        left = _of_covariance(problem, statistics, found, rejected)

    reporting = int((~np.isnan(statistics.values)).any(axis=0).sum())
    sensors = len(left.sensors if left.scored is None else left.scored)
    sensors = statistics.size if sensors >= reporting else sensors
    steps = (
        len(statistics.values)
        if len(left.steps) >= len(statistics.values) - statistics.steps_without
        else len(left.steps)
    )
    method = _method(problem, statistics, steps, sensors, left.refitting)
    by_site = _beside_rivals(left, 0)
    if held is None:
        held = {
            "error": 1.0,
            "background_rms": by_site["model"],
            "analysis_rms": 0.0,
            "coverage": 0.0,
            "method": method + ".",
        }
    elif left.refitting:
        held["method"] = held["method"].replace("from the others", "from the others" + left.refitting)
    own = by_site["analysis"] if left.log_error is None else left.log_error
    held |= {"analysis_rms": own, "coverage": left.coverage}
    # A background that is right but for rounding leaves nothing to take a share of.
    rounding = _ROUNDING * rms(left.values)
    perfect = not held["background_rms"] or max(by_site["model"], by_site["analysis"]) <= rounding
    held["error"] = 1.0 if perfect else own / held["background_rms"]
    method += f". The {len(statistics.rejected):,} rejected readings are neither used nor scored" * bool(
        statistics.rejected
    )
    if problem.fitted is not None and _misses_detail(statistics, left, by_site["analysis"] + rounding):
        method += (
            ". The score is that of the analysis at each site's own position, as the answers at addresses give it. "
            "Interpolating between the nodes is less accurate, because the readings vary within the model's cells"
        )
    scores = {
        "unit": problem.observed.unit,
        **by_site,
        "readings": int((~np.isnan(left.values + left.predictions[0])).sum()),
    }
    scores |= {"clusters": _beside_rivals(left, 1) if len(left.groupings) > 1 else None, "method": method + "."}
    predictions = np.full(statistics.values.shape, np.nan)
    predictions[np.ix_(left.steps, left.sensors)] = left.predictions[0]
    return Score(held, scores, predictions, left.suspects)


def verdicts(scores: dict[str, Any]) -> list[str]:
    """A plain sentence for each way of leaving sites out under which a rival does as well or better."""
    found = []
    for where, own in (("at sites left out", scores), ("with whole clusters left out", scores["clusters"])):
        if own and own["not_beaten"]:
            found.append(
                f"{where}, the analysis does not beat {', or '.join(RIVALS[name] for name in own['not_beaten'])}"
            )
    return found
