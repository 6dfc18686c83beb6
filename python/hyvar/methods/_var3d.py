"""3D-Var and its closed form."""

from typing import Any

import numpy as np

from hyvar._parallel import Ranks
from hyvar.covariance._static import as_covariance
from hyvar.methods._analyser import Analyser
from hyvar.methods._background import read_background
from hyvar.methods._nonlinear import nonlinear_analysis
from hyvar.methods._result import Analysis
from hyvar.observations._operators import is_nonlinear
from hyvar.observations._values import Observations
from hyvar.solvers._settings import Settings


def checked_observations(observations: Any) -> Observations:
    if not isinstance(observations, Observations):
        raise ValueError(f"observations must be hv.Observations(values, sigma=...), not {type(observations).__name__}")
    if observations.sigma is None:
        raise ValueError("the observations have no errors; pass sigma=, or let hv.tune estimate it")
    return observations


def var3d(
    background: Any,
    observations: Observations,
    covariance: Any,
    *,
    alpha: float = 1.0,
    solver: str = "auto",
    tolerance: float = 1e-8,
    max_iterations: int | None = None,
    bounds: Any = None,
    transform: Any = None,
    huber: float | None = None,
    background_check: float | None = None,
    comm: Any = None,
) -> Analysis:
    """Minimise J(δx) = α/2 δxᵀ B⁻¹ δx + ½ ‖H(background + δx) - y‖² in the norm of R⁻¹, at each step.

    Parameters
    ----------
    background : (n,) or (K, n) array, or xarray object
        Nodes that are NaN throughout, or masked, stay so.
    observations : Observations
        With one row for each row of the background.
    covariance : covariance, LinearOperator or (n, n) array
    alpha : float
        The weight of the background term.
    solver : {"auto", "direct", "dual", "cg", "lbfgs"}
        ``"direct"`` factors the Hessian in control space and ``"dual"`` in observation space, once for a
        series. ``"cg"`` and ``"lbfgs"`` iterate, each step starting from the last one's solution.
        ``"auto"`` takes the cheapest, and the result says which.
    tolerance : float
        The relative error at which an iterative solver stops.
    max_iterations : int, optional
        For each step; 5000 by default.
    bounds : (lower, upper), optional
        The analysis is clipped to these. Each is None, a number or (n,) values.
    transform : LogTransform, optional
    huber : float, optional
        A residual of more than this many sigma costs linearly rather than quadratically. 1.5 is usual.
    background_check : float, optional
        Reject a reading that is more than this many standard deviations from the background or, among
        8 to 3000 sensors, from what the others predict. 3 is a good choice.
    comm : MPI communicator, optional
        Each rank passes its own nodes and observations.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> B = hv.DenseCovariance([[1.0, 0.5], [0.5, 1.0]])
    >>> hv.var3d([10.0, 10.0], hv.Observations([12.0], sigma=1.0, operator=[1]), B).state.round(3)
    array([10.5, 11. ])
    """
    ranks = Ranks(comm)
    with ranks.together():
        covariance = as_covariance(covariance)
        prior = read_background(background, covariance)
        given = checked_observations(observations)._aligned(prior.form.layout)
        if is_nonlinear(given.operator):
            if transform is not None or ranks.many:
                raise ValueError("a nonlinear operator cannot be combined with transform= or comm=")
            settings = Settings(alpha, solver, tolerance, max_iterations, huber)
            return nonlinear_analysis(prior, given, covariance, settings, bounds, background_check)
        given._map(covariance.shape[0])
        analyser = Analyser(
            covariance,
            operator=given.operator,
            error_covariance=given.error_covariance,
            alpha=alpha,
            solver=solver,
            tolerance=tolerance,
            max_iterations=max_iterations,
            bounds=bounds,
            transform=transform,
            huber=huber,
            background_check=background_check,
            replicated=given.replicated,
            comm=comm,
        )
        return analyser._analyse(prior, given._rows, given.sigma, None, len(prior.rows))


def blue(background: Any, observations: Observations, covariance: Any) -> Analysis:
    """The best linear unbiased estimate, or optimal interpolation: δx = B Hᵀ (H B Hᵀ + R)⁻¹ (y - H x).

    The result's ``gain()`` and ``variance()`` give the gain matrix and the analysis variance.

    Parameters
    ----------
    background, observations, covariance
        As for `var3d`. The operator must be linear.

    Examples
    --------
    >>> B = hv.DenseCovariance([[1.0, 0.5], [0.5, 1.0]])
    >>> result = hv.blue([10.0, 10.0], hv.Observations([12.0], sigma=1.0, operator=[1]), B)
    >>> result.gain().round(3).tolist(), result.variance().round(3).tolist()
    ([[0.25], [0.5]], [0.875, 0.5])
    """
    covariance = as_covariance(covariance)
    if is_nonlinear(checked_observations(observations).operator):
        raise ValueError("blue needs a linear observation operator; var3d takes nonlinear ones")
    # With many observations, the same formula is cheaper through the Woodbury identity.
    many = np.shape(observations.values)[-1] > max(2000, covariance._controls or np.inf)
    return var3d(background, observations, covariance, solver="direct" if many else "dual")
