"""summary.json, and the few lines of it that are printed."""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array
from hyvar._config import __version__
from hyvar._warnings import ConvergenceWarning, option, warn
from hyvar.covariance import DiagonalCovariance
from hyvar.diagnostics import Diagnostics, about_suspects, diagnose, remarks
from hyvar.io import count, format_time, paths_in, some
from hyvar.workflow._fitted import Fitted
from hyvar.workflow._options import DATA, Options
from hyvar.workflow._problem import Problem
from hyvar.workflow._score import RIVALS, Score, verdicts
from hyvar.workflow._statistics import RunStatistics

FORMAT_VERSION = 1
_LISTED_REJECTIONS = 10
# A local solve is too far from the exact one beyond these errors of its mean and of its standard deviation.
_FAR = (0.1, 0.02)
_WORSE = 1.1
# A sample is too small for χ² if its standard error is over this share of it.
_UNSTEADY = 0.25
# How a run is started and where it writes, as against what it computes.
_INCIDENTAL = ("out", "overwrite", "resume", "quiet")


def plain(value: Any) -> Any:
    """As strict JSON can hold it."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def given_settings(options: Options) -> dict[str, Any]:
    """Every option, with a list of one as its item."""
    settings = {name: value for name, value in vars(options).items() if name not in _INCIDENTAL}
    for name in DATA:
        if (value := settings[name]) is not None and not paths_in(value):
            settings[name] = f"<{type(value).__name__}>"
    settings["covariates"] = options.covariates and list(options.covariates)
    for side in ("min", "max"):
        if bounds := settings[side]:
            settings[side] = dict(bounds).get("", dict(bounds))
    return plain({name: v[0] if isinstance(v, list) and len(v) == 1 else v for name, v in settings.items()})


def choices(problem: Problem) -> dict[str, Any]:
    """What the run was given, with what it then tuned or fitted."""
    settings = given_settings(problem.options) | problem.builder.settings | {"covariance": problem.kind}
    return dict(plain({"settings": settings, "error_model": problem.fitted and problem.fitted.summary()}))


def _warn_of_rivals(scored: Score) -> None:
    if scored.held_out and (error := scored.held_out["error"]) > _WORSE:
        warn(
            f"at sites left out, the analysis is further from the readings than the background ({error:.0%}); "
            "the covariance or sigma does not suit them"
        )


def _as_dict(found: Diagnostics) -> dict[str, Any]:
    """As ``dataclasses.asdict``, which is slow on many sites because it copies every number."""
    return vars(found) | {"sites": [vars(site) for site in found.sites]}


def _fitted_diagnostics(fitted: Fitted, found: Diagnostics, suspects: Sequence[int]) -> dict[str, Any]:
    """Advice on inflation and sigma does not apply, since the error model fits its variances."""
    exact = {name: fitted.found[name] for name in ("chi_squared", "degrees_of_freedom")}
    said = [remark for remark in found.remarks if "Check the units of sigma" in remark]
    if suspects:
        sites = f"site{'s' * (len(suspects) > 1)} {some(found.sites[number].name for number in suspects)}"
        said.append(about_suspects(sites))
    return _as_dict(found) | exact | {"remarks": said}


def _steadied(found: Diagnostics, sampled: Array, products: Array) -> Diagnostics:
    """With χ² and Desroziers's sigma from all the readings, if their terms vary too much for a sample to give them."""
    if np.nanstd(sampled) <= _UNSTEADY * np.sqrt(found.readings) * max(abs(products[1]), 1.0):
        return found
    sigma = math.sqrt(products[0]) if products[0] > 0 else None
    found = dataclasses.replace(found, chi_squared=products[1], desroziers_sigma=sigma)
    return dataclasses.replace(found, remarks=remarks(found, math.sqrt(max(products[1], 0)), None))


def _diagnostics(problem: Problem, statistics: RunStatistics, suspects: Sequence[int]) -> dict[str, Any] | None:
    values = np.where(statistics.rejected_mask(), np.nan, statistics.values)
    before, after, sigma = statistics.before, statistics.after, statistics.sigma
    if np.isnan(values + before + after).all():
        return None
    if (log := problem.transform) is not None:
        values, before, after, sigma = statistics.as_logarithms(values, log.offset)
    observed, alpha = problem.observed, problem.options.alpha
    # The p × p system describes the analysis only if it is the whole network's, at every step.
    varies = problem.flowing or problem.options.window
    exact = len(statistics.followed) == statistics.size and not varies and observed.error_covariance is None
    names = list(observed.names or (f"observation {number}" for number in statistics.followed))
    if (fitted := problem.fitted) is not None:
        prior = DiagonalCovariance(fitted.by_sensor("spread"))
        return _fitted_diagnostics(
            fitted, diagnose(values - before, values - after, sigma, prior, names=names), suspects
        )
    covariance, operator = observed.with_covariance(problem.covariance) if exact else (None, None)
    found = diagnose(values - before, values - after, sigma, covariance, operator, names=names, alpha=alpha)
    if log is None and statistics.products is not None and len(statistics.followed) < statistics.size:
        found = _steadied(found, ((values - before) * (values - after) / sigma**2).ravel(), statistics.products)
    result = _as_dict(found)
    # The departures alone say too little for these remarks, and a field's sampled nodes are not sensors.
    unfounded = ["degrees of freedom"] * (not exact) + names * (not problem.sensors)
    result["remarks"] = [remark for remark in found.remarks if not any(words in remark for words in unfounded)]
    if not problem.sensors:
        # A sample cannot give it, and the analysis variance does only where observations sit on nodes.
        on_nodes = observed.operator is None or problem.series.total(observed.operator.nnz) == statistics.size
        if not exact:
            result["degrees_of_freedom"] = statistics.freedom if on_nodes and not problem.options.huber else None
        result |= {"sites": [], "sampled_observations": len(statistics.followed)}
    if covariance is None:
        # Interpolating the spread, where the exact H B Hᵀ is not at hand.
        spread = observed.apply(np.sqrt(np.nan_to_num(problem.covariance.variance()) / alpha))
        spread = spread[~observed.apply(problem.series.mask.astype(float)).astype(bool)]
        total, number = observed.total([np.sum(spread**2), len(spread)])
        result["background_spread"] = np.sqrt(total / number)
    return result


def _how_near(distance: dict[str, Any]) -> str:
    return (
        f"the local solver was used; at a sample of {distance['nodes']} nodes its analysis is within "
        f"{distance['mean']:.2g} standard deviations of the exact one, and its standard deviation within "
        f"{100 * distance['std']:.2g}%"
    )


def summarise(
    problem: Problem, statistics: RunStatistics, scored: Score, output: str | None, record: dict[str, Any]
) -> dict[str, Any]:
    """The content of summary.json, but for the warnings. `record` has the inputs and the `choices`."""
    series, observed, options = problem.series, problem.observed, problem.options
    if not statistics.converged:
        advice = f"raise {option('max_iterations')}, or use {option('solver', 'auto')}"
        warn(f"the {statistics.solver} solver did not converge at every step; {advice}", ConvergenceWarning)
    if len(statistics.rejected) > max((statistics.used + len(statistics.rejected)) / 4, 3):
        warn(
            f"the background check rejected {len(statistics.rejected):,} readings and kept {statistics.used:,}; "
            "the covariance or sigma is probably too small, or the units differ"
        )
    if not statistics.used:
        warn("no observation was used, so the analysis is the background")
    if (distance := record["distance_from_exact"]) and (distance["mean"] > _FAR[0] or distance["std"] > _FAR[1]):
        warn(f"{_how_near(distance)}, which is further than usual; {option('solver', 'dual')} is exact")
    _warn_of_rivals(scored)
    rejected = []
    for step, site, value, background in statistics.rejected:
        name, time = observed.names[site] if observed.names else f"observation {site}", format_time(series.times[step])
        rejected.append({"site": name, "time": time, "step": step, "value": value, "background": background})
    diagnostics = _diagnostics(problem, statistics, scored.suspects)
    summary = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "background_error": statistics.errors[0],
        "analysis_error": statistics.errors[1],
        "held_out": scored.held_out,
        "score": scored.score,
        "error_model": record["error_model"],
        "observations_used": statistics.used,
        "steps": len(series),
        "steps_without_observations": statistics.steps_without,
        "state_size": series.whole_size,
        "fields": [field.label for field in series.fields],
        "output": output,
        "solver": statistics.solver,
        "distance_from_exact": record["distance_from_exact"],
        "converged": statistics.converged,
        "iterations": statistics.iterations,
        "backend": kernels.backend_name(),
        "std_is_exact": None if options.no_std else statistics.std_is_exact,
        "clipped": statistics.clipped,
        "inputs": record["inputs"],
        "settings": record["settings"],
        "tuned_flags": problem.flags or None,
        "dropped_sensors": observed.dropped,
        "rejected": rejected,
        "diagnostics": diagnostics and diagnostics | {"sites": []},
        "notes": observed.notes + ([_how_near(distance)] if distance else []),
    }
    found = dict(plain(summary))
    if diagnostics:
        found["diagnostics"]["sites"] = diagnostics["sites"]  # They are plain already, and may be very many.
    return found


def to_json(summary: dict[str, Any]) -> str:
    """The file's text."""
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


def _beside_rivals(errors: dict[str, Any], unit: str) -> str:
    named = {"analysis": "the analysis", **RIVALS}
    return "; ".join(
        f"{words} {errors[key]:.4g} {unit}".strip() for key, words in named.items() if errors[key] is not None
    )


def headlines(summary: dict[str, Any]) -> list[str]:
    """What a user most needs to know, held-out error first."""
    lines = []
    held, scores = summary["held_out"], summary["score"]
    if held:
        before, after = (
            (scores["model"], scores["analysis"]) if scores else (held["background_rms"], held["analysis_rms"])
        )
        share = after / before if scores and before else held["error"]
        lines.append(f"held-out error (RMS at sites left out): {before:.4g} before, {after:.4g} after ({share:.0%})")
    if scores:
        lines.append(f"  each of {count(scores['groups'], 'site')} left out: {_beside_rivals(scores, scores['unit'])}")
        if crowds := scores["clusters"]:
            lines.append(f"  each of {crowds['groups']:,} clusters left out: {_beside_rivals(crowds, scores['unit'])}")
        lines += [f"  {verdict}" for verdict in verdicts(scores)]
    if fitted := summary["error_model"]:
        lines.append(fitted["description"])
    if distance := summary.get("distance_from_exact"):
        lines.append(_how_near(distance))
    if summary["analysis_error"] is not None:
        lines.append(
            f"fit to the {summary['observations_used']:,} observations used (relative): "
            f"{summary['background_error']:.4g} before, {summary['analysis_error']:.4g} after"
        )
    if summary["settings"]["min"] is not None or summary["settings"]["max"] is not None:
        lines.append(f"clipped {summary['clipped']:,} values to the bounds")
    rejected = summary["rejected"]
    lines += [f"rejected {r['site']} at {r['time']}: {r['value']:.6g}" for r in rejected[:_LISTED_REJECTIONS]]
    if len(rejected) > _LISTED_REJECTIONS:
        lines.append(f"rejected {len(rejected) - _LISTED_REJECTIONS:,} more, listed in summary.json")
    return lines + [f"note: {remark}" for remark in (summary["diagnostics"] or {}).get("remarks", ())]
