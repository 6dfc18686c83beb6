"""Ensemble Kalman filters: one analysis each. `cycle` runs them through time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, positive
from hyvar._labelled import Form, is_labelled
from hyvar._layout import variables_of
from hyvar.covariance import (
    Localisation,
    UnpackedEnsemble,
    as_covariance,
    check_layout,
    check_localisation,
    local_weights,
    order_in_space,
    read_states,
    slivers,
)
from hyvar.innovations import Readings
from hyvar.methods._labelled_options import check_options
from hyvar.methods._outcomes import EnsembleAnalysis, MembersSpread
from hyvar.methods._perturbed import analyse_members
from hyvar.methods._ranges import clip_members
from hyvar.methods._result import Uncertainty
from hyvar.methods._setup import double_only, serial_only
from hyvar.methods._whitened import LocalImage, StoredImage, global_transform, whitened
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
    if options.pop("transform", None) is not None:
        raise ValueError("enkf takes no transform; var3d and envar4d do")
    check_options(None, form.layout, options)
    bounds, threshold = options.pop("bounds", None), options.pop("background_check", None)
    check_localisation(localisation, rows.shape[1], form.layout)
    before = rows.mean(axis=0)

    # 1. B is the members' own covariance, localised.
    covariance = UnpackedEnsemble(rows, localisation) if covariance is None else as_covariance(covariance)
    check_layout(covariance, form.layout, "the members")
    # 2. Check the readings against the mean and once, or each member would lose others, and for its own noise.
    if threshold is not None:
        readings = readings.screened(before, covariance, threshold, options.get("alpha", 1.0))
    # 3. xⱼ ← xⱼ + K (y + εⱼ - H xⱼ), with εⱼ drawn from R, which is one 3D-Var with a step for each member.
    result = analyse_members(
        rows, readings, covariance, np.random.default_rng(seed), _is_copy(rows, members), **options
    )
    status = {"solver": result.solver, "converged": result.converged, "iterations": int(result.iterations.sum())}
    analysed = result.state
    del result, covariance
    return _result(before, analysed, form, inflation, bounds, rejected=readings.rejected, **status)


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
    before = rows.mean(axis=0)
    if background_check is not None:
        readings = readings.screened(before, UnpackedEnsemble(rows, localisation), background_check)
    analysed = ensemble_transform(rows, [(readings, rows)], localisation, sites, _is_copy(rows, members))
    status = {"solver": "letkf", "converged": True, "iterations": 0}
    return _result(before, analysed, form, inflation, bounds, rejected=readings.rejected, **status)


def ensemble_transform(
    members: Array,
    seen: Sequence[tuple[Readings, Array]],
    localisation: Localisation | None,
    sites: Any = None,
    in_place: bool = False,
) -> Array:
    """The LETKF of Hunt et al., section 2.3, from readings each paired with the members as they then stood.

    With anomalies X, their image Y = R^-½ H X and d = R^-½ (y - H x̄), the members become x̄ + X (w + W), where

        P = ((N - 1) I + Yᵀ Y)⁻¹,  w = P Yᵀ d,  W = ((N - 1) P)^½.

    X is formed for a few nodes at a time. With `in_place`, the result may overwrite the members.
    """
    # Without localisation, one w + W serves every node.
    if localisation is None:
        Y, d, _ = whitened(seen)
        if not d.size:
            return members if in_place else members.copy()
        transform = global_transform(Y, d)
        del Y, d, _
        analysed = members if in_place else np.empty(members.shape)
        with kernels.serial_blas:
            for span in slivers(*members.shape[::-1]):
                mean, X = _anomalies(members[:, span])
                np.add(mean, transform @ X, out=analysed[:, span])
        return analysed

    # With it, the kernel finds each node's own, with R⁻¹ multiplied by the taper at each reading's distance.
    order = order_in_space(localisation) if LocalImage.suits(seen) else None
    image = StoredImage(seen) if order is None else LocalImage(*seen[0])
    if not any(map(len, image.present)):
        return members if in_place else members.copy()
    pairs = zip(seen, image.present, strict=True)
    positions = np.vstack([own.positions(localisation.points, sites)[kept] for (own, _), kept in pairs])
    analysed = members if in_place and order is None else np.empty(members.shape)
    for nodes, starts, readings, weights in local_weights(localisation, positions, len(members), order):
        mean, X = _anomalies(members[:, nodes])
        Y, d, readings = image.near(readings)
        analysed[:, nodes] = mean + kernels.letkf(X, Y, d, starts, readings, weights)
    return analysed


def _anomalies(members: Array) -> tuple[Array, Array]:
    """The members' mean, and their differences from it, which are zero at masked nodes."""
    mean = members.mean(axis=0)
    anomalies = members - mean
    anomalies[:, np.isnan(mean)] = 0
    return mean, anomalies


def inflate(members: Array, inflation: float) -> Array:
    """The members, spread about their mean by a factor."""
    if positive(inflation, "inflation") == 1:
        return members
    return members + (inflation - 1) * (members - members.mean(axis=0))


def _read(members: Any, observations: Observations) -> tuple[Array, Form, Readings]:
    rows, form, _ = read_states(members, "members", "member")
    return rows, form, Readings(observations, rows.shape[1], form.layout)


def _is_copy(rows: Array, given: Any) -> bool:
    """Whether reading the user's members surely made a new array, as for float32, which may then be overwritten."""
    if is_labelled(given):
        variables = variables_of(given).values()
        if len(variables) > 1 or any(own.dtype != np.float64 for own in variables):
            return True
        given = next(iter(variables)).data
    return isinstance(given, np.ndarray) and not np.may_share_memory(rows, given)


def _result(before: Array, after: Array, form: Form, inflation: float, bounds: Any, **status: Any) -> EnsembleAnalysis:
    """Inflate and clip the members in place, and describe them. Their old mean, `before`, is overwritten."""
    spans = list(slivers(*after.shape[::-1]))
    for nodes in spans if positive(inflation, "inflation") != 1 else ():
        after[:, nodes] = inflate(after[:, nodes], inflation)
    clipped = clip_members(after, bounds)
    mean, variance = np.empty((1, len(before))), np.empty((1, len(before)))
    for nodes in spans:
        mean[0, nodes] = after[:, nodes].mean(axis=0)
        anomalies = after[:, nodes] - mean[:, nodes]
        variance[0, nodes] = np.einsum("ji,ji->i", anomalies, anomalies) / (len(after) - 1)
    single = form.without_lead()
    return EnsembleAnalysis(
        state=single.restore(mean),
        increment=single.restore(np.subtract(mean, before, out=before[None])),
        cost=math.nan,
        clipped=clipped,
        ensemble=form.restore(after),
        _uncertainty=Uncertainty(MembersSpread(variance, after), mean, single),
        **status,
    )
