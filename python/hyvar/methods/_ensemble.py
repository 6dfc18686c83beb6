"""Ensemble Kalman filters: one analysis each. `cycle` runs them through time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, as_array, positive
from hyvar._labelled import Form
from hyvar.covariance import (
    EnsembleCovariance,
    Localisation,
    as_covariance,
    check_layout,
    check_localisation,
    local_weights,
    read_states,
)
from hyvar.innovations import Readings
from hyvar.methods._labelled_options import check_options
from hyvar.methods._outcomes import EnsembleAnalysis, Spread
from hyvar.methods._ranges import clip_members
from hyvar.methods._result import Uncertainty
from hyvar.methods._setup import double_only, serial_only
from hyvar.methods._var3d import var3d
from hyvar.observations import Observations


def enkf(
    members: Any,
    observations: Observations,
    *,
    localisation: Localisation | None = None,
    covariance: Any = None,
    inflation: float = 1.0,
    seed: int | np.random.Generator | None = None,
    **options: Any,
) -> EnsembleAnalysis:
    """The ensemble Kalman filter's analysis: each member assimilates its own noisy copy of the readings.

    The noise has zero mean over the members, so their mean gets the unperturbed analysis.

    Parameters
    ----------
    members : (N, n) array or xarray object
        The ensemble before the analysis, with one row for each member.
    observations : Observations
        The readings of one step.
    localisation : Localisation, optional
        It tapers the members' covariance with distance. By default there is no taper.
    covariance : covariance, optional
        It is used in place of the members' own covariance, and may be a hybrid of that. It holds its own localisation,
        so do not pass `localisation` too.
    inflation : float
        It multiplies the analysed members' anomalies, which are their differences from their mean.
    seed : int or Generator, optional
        It fixes the noise that is added to the readings. By default that differs at every call.
    **options
        `alpha`, `solver`, `tolerance`, `max_iterations`, `huber`, `background_check` and `bounds` are as for `var3d`.
        The check is against the members' mean, and every member is clipped. There is no `transform`, and the filter
        runs in one process.

    Returns
    -------
    EnsembleAnalysis
        The analysed members, with their mean and spread.

    See Also
    --------
    letkf : Updates the members without random noise.
    cycle : Runs the filter through time.

    Examples
    --------
    >>> hv.enkf([[-1.0], [0.0], [1.0]], hv.Observations([2.0], sigma=1.0), seed=0).state.round(3)
    array([1.])
    """
    rows, form, readings = _read(members, observations)
    if covariance is not None and localisation is not None:
        raise ValueError("pass localisation or covariance, not both; a covariance holds its own localisation")
    serial_only(options, "enkf")
    double_only(options, "enkf")
    if options.get("transform") is not None:
        raise ValueError("enkf takes no transform; var3d and envar4d do")
    check_options(None, form.layout, options)
    bounds, threshold = options.pop("bounds", None), options.pop("background_check", None)

    check_localisation(localisation, rows.shape[1], form.layout)

    # 1. B is the members' own covariance, localised.
    covariance = EnsembleCovariance(rows, localisation) if covariance is None else as_covariance(covariance)
    check_layout(covariance, form.layout, "the members")
    # 2. Check the readings against the mean and once, or each member would lose others, and for its own noise.
    if threshold is not None:
        readings = readings.screened(rows.mean(axis=0), covariance, threshold, options.get("alpha", 1.0))
    # 3. Member j gets the readings yⱼ = y + εⱼ, with εⱼ drawn from R.
    noise = readings.noise(len(rows), np.random.default_rng(seed))
    perturbed = readings.replace(readings.values + noise - noise.mean(axis=0), readings.given.operator)
    # 4. xⱼ ← xⱼ + K (yⱼ - H xⱼ), which is one 3D-Var with a step for each member.
    result = var3d(rows, perturbed, covariance, **options)
    analysed = inflate(as_array(result.state, "the analysis"), inflation)
    clipped = clip_members(analysed, bounds)
    status = {"solver": result.solver, "converged": result.converged, "iterations": int(result.iterations.sum())}
    return _result(rows, analysed, form, rejected=readings.rejected, clipped=clipped, **status)


def letkf(
    members: Any,
    observations: Observations,
    *,
    localisation: Localisation | None = None,
    inflation: float = 1.0,
    sites: Any = None,
    background_check: float | None = None,
    bounds: Any = None,
) -> EnsembleAnalysis:
    """The local ensemble transform Kalman filter's analysis, by compiled and threaded local solves.

    Each node has its own deterministic analysis, in which a reading's weight is multiplied by the taper at its
    distance.

    Parameters
    ----------
    members : (N, n) array or xarray object
        The ensemble before the analysis, with one row for each member.
    observations : Observations
        The readings of one step. A nonlinear operator is applied to each member, and its derivatives are not used.
    localisation : Localisation, optional
        Only its points and tapers matter, so ``modes="exact"`` saves its set-up. Without one there is a
        single, global analysis.
    inflation : float
        It multiplies the analysed members' anomalies, which are their differences from their mean.
    sites : (p, 1..3) array or Points, optional
        The positions at which the readings were taken, in the localisation's coordinates. By default each is the centre
        of the nodes that it reads, which needs node indices or a matrix as the operator.
    background_check, bounds
        As for `var3d`. The check is against the members' mean, and every member is clipped.

    Returns
    -------
    EnsembleAnalysis
        The analysed members, with their mean and spread.

    See Also
    --------
    enkf : Perturbs the readings instead, and accepts a hybrid covariance.
    cycle : Runs the filter through time.

    References
    ----------
    Hunt, Kostelich and Szunyogh, "Efficient Data Assimilation for Spatiotemporal Chaos", Section 2.3.

    Examples
    --------
    >>> members = np.random.default_rng(0).normal(size=(10, 40))
    >>> taper = hv.Localisation(hv.ring_points(40), hv.GaspariCohn(cutoff=5.0), modes="exact")
    >>> result = hv.letkf(members, hv.Observations([1.0], sigma=0.1, operator=[0]), localisation=taper)
    >>> float(result.state[0].round(1)), np.allclose(result.increment[6:35], 0)
    (1.0, True)
    """
    rows, form, readings = _read(members, observations)
    check_localisation(localisation, rows.shape[1], form.layout)
    check_options(None, form.layout, {"bounds": bounds})
    if background_check is not None:
        readings = readings.screened(rows.mean(axis=0), EnsembleCovariance(rows, localisation), background_check)
    analysed = inflate(ensemble_transform(rows, [(readings, rows)], localisation, sites), inflation)
    status = {"rejected": readings.rejected, "clipped": clip_members(analysed, bounds)}
    return _result(rows, analysed, form, solver="letkf", converged=True, iterations=0, **status)


def ensemble_transform(
    members: Array, seen: Sequence[tuple[Readings, Array]], localisation: Localisation | None, sites: Any = None
) -> Array:
    """The LETKF of Hunt et al., section 2.3, from readings each paired with the members as they then stood.

    With anomalies X, their image Y = R^-½ H X and d = R^-½ (y - H x̄), the members become x̄ + X (w + W), where

        P = ((N - 1) I + Yᵀ Y)⁻¹,  w = P Yᵀ d,  W = ((N - 1) P)^½.
    """

    # 1. X, Y and d.
    whitened = [readings.whitened(rows) for readings, rows in seen]
    Y: Array = np.hstack([own[0] for own in whitened])
    d: Array = np.hstack([own[1] for own in whitened])
    mean = members.mean(axis=0)
    X = np.nan_to_num(members - mean, copy=False)
    if not np.isfinite(np.einsum("ji,ji->", Y, Y)):
        raise ValueError("the members' spread divided by sigma overflows; rescale the field or raise sigma")
    if not d.size:
        return members.copy()

    # 2. Without localisation, one w + W serves every node.
    if localisation is None:
        return mean + _global_weights(Y, d) @ X

    # 3. With it, the kernel finds each node's own, with R⁻¹ multiplied by the taper at each reading's distance.
    pairs = zip(seen, whitened, strict=True)
    positions = np.vstack([own.positions(localisation.points, sites)[kept] for (own, _), (*_, kept) in pairs])
    Y = np.ascontiguousarray(Y.T)
    analysed = np.empty(X.shape)
    for nodes, starts, readings, weights in local_weights(localisation, positions):
        analysed[:, nodes] = mean[nodes] + kernels.letkf(X[:, nodes], Y, d, starts, readings, weights)
    return analysed


def _global_weights(observed: Array, innovation: Array) -> Array:
    scale = math.sqrt(len(observed) - 1)
    if np.vdot(observed, observed) > kernels.STIFF * scale**2:
        mean, root = kernels.stiff_transform(observed.T / scale, innovation / scale)
        return root + mean
    left, values, right = np.linalg.svd(observed / scale, full_matrices=False)
    shrink = 1 / np.hypot(1, values)
    shift = left @ (values * shrink**2 * (right @ innovation)) / scale
    return np.asarray(np.eye(len(observed)) + (left * (shrink - 1)) @ left.T + shift)


def inflate(members: Array, inflation: float) -> Array:
    """The members, spread about their mean by a factor."""
    if positive(inflation, "inflation") == 1:
        return members
    return members + (inflation - 1) * (members - members.mean(axis=0))


def _read(members: Any, observations: Observations) -> tuple[Array, Form, Readings]:
    rows, form, _ = read_states(members, "members", "member")
    return rows, form, Readings(observations, rows.shape[1], form.layout)


def _result(before: Array, after: Array, form: Form, **status: Any) -> EnsembleAnalysis:
    mean = after.mean(axis=0, keepdims=True)
    root, single = (after - mean) / math.sqrt(len(after) - 1), form.without_lead()
    return EnsembleAnalysis(
        state=single.restore(mean),
        increment=single.restore(mean - before.mean(axis=0)),
        cost=math.nan,
        ensemble=form.restore(after),
        _uncertainty=Uncertainty(Spread(np.einsum("ji,ji->i", root, root)[None], root), mean, single),
        **status,
    )
