"""Whether the departures agree with the errors that an analysis assumed."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, positive
from hyvar._labelled import check_order, flatten
from hyvar._labels import has_labels
from hyvar.covariance import Covariance, ObservedCovariance, as_covariance
from hyvar.diagnostics._findings import Diagnostics, Site, remarks
from hyvar.innovations import ENOUGH, WIDEST, SiteScorer, Tiling, at_sensors, is_low_rank, leave_out_series
from hyvar.observations import MatrixMap, Observations, operator_of, rows_of, sensors_of, sparse_rows


def diagnose(
    before: ArrayLike,
    after: ArrayLike,
    sigma: ArrayLike,
    covariance: Any = None,
    operator: Any = None,
    *,
    names: Sequence[Any] | None = None,
    alpha: float = 1.0,
) -> Diagnostics:
    """Compare the departures with the errors that the analysis assumed, for independent observation errors.

    Without a covariance, χ² and the degrees of freedom come from the departures d_b (`before`) and d_a (`after`), as
    the sums of d_b d_a / σ² and (d_b - d_a) d_a / σ². The first is exact for a converged linear analysis; the second is
    right on average when χ²/p is 1. With a covariance, both come from the p × p system. Beyond 1,000 sensors, χ² comes
    from the departures, and the degrees of freedom from the systems of each sensor's neighbours, unless B is
    a grid covariance or your own, on a large state.

    Parameters
    ----------
    before, after : (p,) or (K, p) array
        These are the departures y - H(background) and y - H(analysis) of the readings y. NaN in either marks a missing
        or rejected reading.
    sigma : float, (p,) or (K, p) array
        σ, the standard deviation of the observations' error that the analysis used.
    covariance : Covariance, LinearOperator or (n, n) array, optional
        B, as the analysis used it. Without it, the background's spread is not reported.
    operator : optional
        H, a linear operator as for `Observations`. It is used only with `covariance`, and by default every node is
        observed.
    names : sequence, optional
        The p sensors' names. By default they are numbered from 0.
    alpha : float
        As for `var3d`.

    Returns
    -------
    Diagnostics
        The statistics of the network and of each sensor, with a remark on whatever looks wrong.

    See Also
    --------
    hyvar.tuning.cross_validate : Measures the error at sites that the analysis has not seen.

    References
    ----------
    Desroziers et al., "Diagnosis of observation, background and analysis-error statistics in observation space".

    Examples
    --------
    >>> from hyvar.diagnostics import diagnose
    >>> found = diagnose([2.0, -2.0], [1.0, -1.0], 1.0, hv.DiagonalCovariance([1.0, 1.0]))
    >>> round(found.chi_squared, 6), round(found.degrees_of_freedom, 6)
    (2.0, 1.0)
    """
    first, form = flatten(before, "before")
    last = flatten(after, "after", layout=form.layout)[0]
    if first.shape != last.shape:
        raise ValueError(f"before and after must both have shape (steps, sensors), not {first.shape} and {last.shape}")
    if np.isinf(first).any() or np.isinf(last).any():
        raise ValueError("the departures hold infinity; mark a missing reading with NaN")
    seen = ~np.isnan(first + last)
    if not seen.any():
        raise ValueError("there are no readings to diagnose: every departure is NaN")
    if names is not None and len(names) != seen.shape[1]:
        raise ValueError(f"there are {len(names)} names for {seen.shape[1]} sensors")
    errors = Observations(before, sigma).sigma if has_labels(before) and has_labels(sigma) else sigma
    readings = Observations(np.where(seen, first, np.nan), errors, None if covariance is None else operator)
    if form.layout is not None and (sensors := sensors_of(readings)) is not None:
        check_order(form.layout.order, sensors.order, "the departures and the operator's sensors")
    if readings.sigma is None:
        raise ValueError("sigma is needed: pass the one that the analysis used")
    first, last = np.where(seen, first, 0.0), np.where(seen, last, 0.0)
    noise, counts, count = seen * readings.sigma**2, seen.sum(axis=0), int(seen.sum())

    chi_squared = float(np.sum(first * last / readings.sigma**2))
    signal = float(np.clip(np.sum((first - last) * last / readings.sigma**2), 0, count))
    variance = None
    if covariance is not None:
        variance, exact, freedom = _with_covariance(
            as_covariance(covariance), readings, noise, positive(alpha, "alpha")
        )
        chi_squared = chi_squared if exact is None else exact
        signal = signal if freedom is None else freedom

    def mean(array: Array) -> Array:
        return array.sum(axis=0) / np.where(counts, counts, np.nan)

    columns = (
        *(column for array in (first, last) for column in (mean(array), np.sqrt(mean(array**2)))),
        np.full(len(counts), np.nan) if variance is None else np.sqrt(variance),
        np.sqrt(mean(noise)),
    )
    table = np.where(~np.isfinite(columns), None, np.array(columns, object)).tolist()  # type: ignore[call-overload]
    product, steps = float(np.vdot(first, last)) / count, int(seen.any(axis=1).sum())
    found = Diagnostics(
        chi_squared=chi_squared / count,
        desroziers_sigma=math.sqrt(product) if product > 0 else None,
        degrees_of_freedom=signal / steps,
        background_spread=None if variance is None else math.sqrt(variance @ counts / count),
        sigma=math.sqrt(noise.sum() / count),
        before_rms=math.sqrt(np.vdot(first, first) / count),
        after_rms=math.sqrt(np.vdot(last, last) / count),
        readings=count,
        steps=steps,
        sites=tuple(map(Site, map(str, range(len(counts)) if names is None else names), counts.tolist(), *table)),
    )
    # Sigmas that are far apart may be in different units. Pooled, the largest would speak for all the readings.
    used = np.broadcast_to(readings.sigma, seen.shape)[seen]
    unit = readings.sigma if used.max() > 100 * used.min() else found.sigma
    estimate = float(np.sum(first * last / unit**2)) / count
    spread = None if variance is None else math.sqrt(np.sum(seen * variance / unit**2) / count)
    return dataclasses.replace(found, remarks=remarks(found, math.sqrt(max(estimate, 0)), spread))


def _with_covariance(
    covariance: Covariance, readings: Observations, noise: Array, alpha: float
) -> tuple[Array, float | None, float | None]:
    """The diagonal of H B Hᵀ, and where they are cheap to find, χ² and the degrees of freedom of all the steps."""
    assert readings.sigma is not None
    linear, values = operator_of(readings, covariance.shape[0]), rows_of(readings)
    sensors, present = np.arange(linear.shape[0]), ~np.isnan(values)
    matrix = sparse_rows(linear, sensors)
    # The diagonal of HK is 1 - σ² diag(S⁻¹), and diag(S⁻¹) is one over the held-out variance.
    if len(sensors) <= WIDEST:
        system = at_sensors(covariance, matrix) / alpha
        fit = leave_out_series(system, readings.sigma, values, sensors)
        return np.maximum(system.diagonal(), 0.0), fit.chi_squared, max(float(np.nansum(1 - noise / fit.variance)), 0.0)
    observed, signal = ObservedCovariance(covariance, MatrixMap(matrix.copy())), None
    if (low_rank := is_low_rank(covariance)) or not Tiling(observed).is_costly:
        rng, errors = np.random.default_rng(0), (readings.sigma, None)
        wanted = sensors if low_rank or len(sensors) <= ENOUGH else np.sort(rng.choice(sensors, ENOUGH, replace=False))
        left = SiteScorer(covariance, alpha, matrix, *errors, sensors, present, lambda own: values[:, own], wanted).run(
            rng
        )
        signal = max(float(np.nanmean(1 - noise[:, left.sensors] / left.variance)), 0.0) * int(present.sum())
    if np.diff(matrix.indptr).max() <= 1:
        return np.asarray(matrix.power(2) @ covariance.variance()) / alpha, None, signal
    return np.maximum(observed.variance, 0.0) / alpha, None, signal
