"""The window methods that need no tangent or adjoint: 4DEnVar and 3D-FGAT."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg

from hyvar._checks import Array, as_array, positive, require_memory
from hyvar._dynamics import Dynamics
from hyvar._labelled import dimension_of, flatten, is_labelled
from hyvar._parallel import Ranks
from hyvar.covariance import (
    Covariance,
    EnsembleCovariance,
    as_covariance,
    check_division,
    controls_of,
    full_root,
    over_window,
)
from hyvar.innovations import Background, read_background, read_state, read_window
from hyvar.methods._labelled_options import check_options
from hyvar.methods._outcomes import WindowAnalysis
from hyvar.methods._ranges import LogTransform, check_transform
from hyvar.methods._setup import double_only
from hyvar.methods._stacked import Stack
from hyvar.observations import Observations

_MOST_COLUMNS = 1000


def fgat(
    background: Any, observations: Mapping[int, Observations], covariance: Any, model: Any = None, **options: Any
) -> WindowAnalysis:
    """3D-Var with the first guess at the appropriate time.

    Each reading is compared with the background at its own step, and one increment serves the whole
    window: ``J(δx) = α/2 ‖δx‖²_B + ½ Σ ‖Hₖ(xₖ + δx) - yₖ‖²_R``.

    Parameters
    ----------
    background : (n,) or (steps + 1, n) array
        With a `model`, this is the state at step 0. Without one, it is the stored state at every step.
    observations : dict of {step: Observations}
        The readings at each observed step, where step 0 is the background's first.
    covariance : Covariance, LinearOperator or (n, n) array
        B, the covariance of the background's error.
    model : model or (n, n) matrix, optional
        It advances the state from step 0. Only its ``step(x)`` is used.
    **options
        `alpha`, `solver`, `tolerance`, `max_iterations`, `bounds`, `transform`, `huber`, `background_check` and `comm`
        are passed on to `var3d`.

    Returns
    -------
    WindowAnalysis
        The analysis at step 0. Its trajectory is the model's run from there, or else the corrected stored series.

    See Also
    --------
    envar4d, var4d : Let the increment change through the window.

    References
    ----------
    Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach", Section II-A.

    Examples
    --------
    >>> readings = {0: hv.Observations([3.0], sigma=1.0), 1: hv.Observations([13.0], sigma=1.0)}
    >>> hv.fgat([[0.0], [10.0]], readings, hv.DiagonalCovariance([1.0])).trajectory.round(3).ravel()
    array([ 2., 12.])
    """
    ranks = Ranks(options.get("comm"))
    with ranks.together():
        covariance = as_covariance(covariance)
        stack = _read(background, observations, covariance, model, ranks, options)[2]
        return stack.analyse(over_window(covariance, stack.nodes), **options)


def envar4d(
    background: Any,
    observations: Mapping[int, Observations],
    covariance: Any,
    model: Any = None,
    *,
    trajectories: Any = None,
    epsilon: float = 1.0,
    **options: Any,
) -> WindowAnalysis:
    """4D ensemble-variational analysis, in which the members' runs stand in for the tangent and adjoint.

    The increment at step k is ``Σⱼ Xₖ[j] ∘ wⱼ + δx_static``. Xₖ are the members' anomalies at that step,
    and the weight fields wⱼ, which have the localisation as their covariance, are the same at all steps.
    So is the increment from the static part of a hybrid.

    Parameters
    ----------
    background : (n,) or (steps + 1, n) array
        With a `model`, this is the state at step 0. With `trajectories`, it is the stored state at every step.
    observations : dict of {step: Observations}
        The readings at each observed step, where step 0 is the background's first.
    covariance : Covariance
        B is an `EnsembleCovariance` of the members at step 0, localised or not, or a hybrid that holds one. With a
        model, any other covariance of up to 1,000 nodes or modes will do, and its root's columns serve as members.
    model : model or (n, n) matrix, optional
        It advances the background and the members. Only its ``step(x)`` is used. Give either this or `trajectories`.
    trajectories : (N, steps + 1, n) array or xarray object, optional
        These are the members' runs, if you have already made them. They must start from the covariance's members.
    epsilon : float
        The model runs from ``background + epsilon * anomalies``, and the spread that results is divided
        by `epsilon`. A small value approaches the tangent-linear model.
    **options
        `alpha`, `solver`, `tolerance`, `max_iterations`, `bounds`, `transform`, `huber`, `background_check` and `comm`
        are passed on to `var3d`. With `comm`, each rank passes its own nodes. With `transform`, the covariance is that
        of the transformed members, and `trajectories` are in the field's own units.

    Returns
    -------
    WindowAnalysis
        The analysis at step 0. Its trajectory is the model's run from there, or else the corrected stored series.

    See Also
    --------
    fgat : Uses one increment for the whole window, and needs no ensemble.
    var4d : Uses the model's tangent and adjoint in place of members.
    cycle : Analyses one window after another.

    References
    ----------
    Lim, "Hybrid Data Assimilation with Ensemble Covariance Matrices for Forecasting Air Pollution Data", Section 2.2.1.

    Examples
    --------
    >>> runs = np.array([[[-1.0], [-2.0]], [[0.0], [0.0]], [[1.0], [2.0]]])
    >>> B, readings = hv.EnsembleCovariance(runs[:, 0]), {1: hv.Observations([5.0], sigma=1.0)}
    >>> hv.envar4d([[0.0], [0.0]], readings, B, trajectories=runs).trajectory.round(3).ravel()
    array([2., 4.])
    """
    ranks = Ranks(options.get("comm"))
    with ranks.together():
        if (model is None) == (trajectories is None):
            raise ValueError("envar4d needs either a model or the members' trajectories=, and not both")
        covariance, epsilon = as_covariance(covariance), positive(epsilon, "epsilon")
        prior, dynamics, stack = _read(background, observations, covariance, model, ranks, options)
        runs = None if dynamics else _checked_runs(trajectories, prior)
        if (log := options.get("transform")) is not None:
            check_transform(log)
        carried = []

        def carry(ensemble: EnsembleCovariance) -> Array:
            """Xₖ at every step: the members' runs, in the covariance's variable."""
            carried.append(ensemble)
            X = ensemble.anomalies()
            require_memory(24.0 * len(X) * len(stack.nodes), "the members' window", "shorten it")
            if runs is not None:
                _check_start(_analysed(runs[:, 0], log), X)
                return _analysed(runs.reshape(len(runs), len(stack.nodes)), log)
            assert dynamics is not None
            start = prior.rows + epsilon * X if log is None else log._shifted(prior.rows, epsilon * X)
            return _analysed(stack.collect(dynamics.run(start, stack.steps)), log) / epsilon

        # 1. The steps of the window make one long state, whose B has the blocks C ∘ (Xₖ Xₗᵀ) + B_static.
        B = over_window(covariance, stack.nodes, carry)
        if not carried:
            B = over_window(_root_as_ensemble(covariance, bool(dynamics) and not ranks.many), stack.nodes, carry)
        # 2. 3D-Var on that state is the window's analysis.
        return stack.analyse(B, **options)


def _analysed(members: Array, log: LogTransform | None) -> Array:
    return members if log is None else np.asarray(log.forward(members, "a member"))


def _read(
    background: Any, observations: Any, covariance: Covariance, model: Any, ranks: Ranks, options: Mapping[str, Any]
) -> tuple[Background, Dynamics | None, Stack]:
    size = covariance.shape[0]
    double_only(options, "an analysis over a window")
    prior = read_background(background, covariance) if model is None else read_state(background, covariance)
    check_options(covariance, prior.form.layout, options)
    window, dynamics = read_window(observations, size, prior.form.layout), None
    if model is not None:
        dynamics = Dynamics(model, size)
    elif prior.form.single and max(window):
        raise ValueError("without a model, the background must be (steps + 1, n): the state at every step")
    ranks.same((list(window), len(prior.rows)), "the window's steps")
    return prior, dynamics, Stack(prior, window, dynamics)


def _checked_runs(trajectories: Any, prior: Background) -> Array:
    if is_labelled(trajectories):
        dim = dimension_of(trajectories, ["member"]) or next(iter(trajectories.dims))
        members = (trajectories.isel({dim: j}) for j in range(trajectories.sizes[dim]))
        trajectories = [flatten(member, "trajectories", layout=prior.form.layout)[0] for member in members]
    runs = as_array(trajectories, "trajectories")
    if runs.shape[1:] != prior.rows.shape:
        raise ValueError(
            f"trajectories have shape {runs.shape}, but they must be (members, {len(prior.rows)}, "
            f"{prior.rows.shape[1]}): for each member, a run like the background's"
        )
    for member, run in enumerate(runs):
        bad = ~np.isfinite(run) & ~np.isnan(prior.rows)
        if bad.any():
            step, node = np.argwhere(bad)[0]
            raise ValueError(f"trajectories have NaN or infinity at member {member}, step {step}, node {node}")
    return runs


def _check_start(first: Array, anomalies: Array) -> None:
    """Runs of some other ensemble, or with their axes swapped, would give a wrong analysis silently."""
    if first.shape == anomalies.shape:
        difference = np.abs(np.nan_to_num(first - first.mean(axis=0)) - anomalies)
        size, spread = np.abs(np.nan_to_num(first)), np.abs(anomalies)
        overall = difference.max(initial=0) <= 1e-4 * spread.max(initial=0) + 1e-12 * size.max(initial=0)
        # A field with small numbers shows only node by node, where a copy in single precision must still pass.
        if overall and np.all(difference.max(axis=0) <= 1e-4 * spread.max(axis=0) + 1e-6 * size.max(axis=0)):
            return
    raise ValueError(
        "the trajectories do not start from the covariance's members; "
        "build it as hv.EnsembleCovariance(trajectories[:, 0], ...)"
    )


def _root_as_ensemble(covariance: Covariance, movable: bool) -> EnsembleCovariance:
    """m + 1 members with exactly the covariance of a root's m columns."""
    size = covariance.shape[0]
    columns = controls_of(covariance) or size
    if not movable or min(columns, size) > _MOST_COLUMNS:
        advice = "for a static covariance use fgat or var4d"
        raise ValueError(f"envar4d needs an hv.EnsembleCovariance, alone or in a hybrid; {advice}")
    check_division(covariance, False)
    root = full_root(covariance if columns <= size else as_covariance(covariance @ np.eye(size)))
    return EnsembleCovariance(root.expand(np.sqrt(root.size) * scipy.linalg.helmert(root.size + 1).T))
