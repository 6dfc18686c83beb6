"""3D-Var and its closed form."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hyvar import kernels
from hyvar._checks import Array, float_type
from hyvar._parallel import Ranks
from hyvar.covariance import as_covariance, controls_of
from hyvar.innovations import Background, gross_errors, read_background
from hyvar.methods._labelled_options import check_options
from hyvar.methods._log_analysis import analyse_logarithm
from hyvar.methods._nonlinear import nonlinear_analysis
from hyvar.methods._ranges import clip
from hyvar.methods._result import Analysis, Errors, Uncertainty, of_each_step
from hyvar.methods._setup import Setup
from hyvar.methods._single import check_resolution, update_single
from hyvar.observations import Observations, aligned, is_nonlinear, operator_of, rows_of
from hyvar.solvers import SolverOptions, reweight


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
    dtype: DTypeLike = np.float64,
    comm: Any = None,
) -> Analysis:
    """Correct a background with observations by 3D-Var, at one step or at each step of a series.

    The increment δx minimises J(δx) = α/2 δxᵀ B⁻¹ δx + ½ ‖H(background + δx) - y‖², where the norm is that of R⁻¹. Here
    y are the readings, H is their operator, and B and R are the error covariances of the background and of y.

    Parameters
    ----------
    background : (n,) or (K, n) array, or xarray object
        The model's state at n nodes, for one step or for K. Nodes that are NaN throughout, or masked, stay so.
    observations : Observations
        The readings, with one row for each row of the background. Their operator may be nonlinear.
    covariance : Covariance, LinearOperator or (n, n) array
        B, the covariance of the background's error. All steps share it.
    alpha : float
        α, the weight of the background term. A larger value keeps the analysis nearer the background.
    solver : {"auto", "direct", "dual", "cg", "lbfgs", "local"}
        ``"direct"`` factors the Hessian in control space and ``"dual"`` in observation space, once for a series.
        ``"cg"`` and ``"lbfgs"`` iterate, each step starting from the last one's solution. These four are exact.
        ``"auto"`` takes the cheapest of them, and the result says which. ``"local"`` is for thousands to millions of
        readings and a covariance that falls off with distance, such as a `DistanceCovariance`. Its time is linear in
        the readings and the nodes. Its analysis is within about 0.05 standard deviations of the exact one, and its
        standard deviation within about 1%. It takes no `transform` or error covariance, and heeds no `tolerance`.
    tolerance : float
        An iterative solver stops when the solution's relative error is below this.
    max_iterations : int, optional
        An iterative solver takes at most this many iterations for each step. By default it is 5000.
    bounds : (lower, upper), optional
        The analysis is clipped to these. Each is None, a number or (n,) values.
    transform : LogTransform, optional
        With this, the logarithm of the field is analysed, and `covariance` must be that of the logarithm. The readings
        are still compared with H x in their own unit. The operator must be linear, and the errors independent.
    huber : float, optional
        A residual of more than this many sigma costs linearly rather than quadratically. 1.5 is usual.
    background_check : float, optional
        Reject a reading that is more than this many standard deviations from the background or, among
        8 or more sensors, from what the others predict. 3 is a good choice.
    dtype : float64 or float32
        The type of the state, the increment and their uncertainty. With float32, float32 input is not copied, and the
        products with an ensemble or a truncated SVD are in single precision wherever that keeps the increment good to
        about 1e-4. The rest stays in double, and a `tolerance` below 1e-6 may count as that. A result that is out of
        float32's range is refused.
    comm : MPI communicator, optional
        Each rank passes its own nodes and observations. The operator must be linear.

    Returns
    -------
    Analysis
        The corrected state in the background's form, with its increment and its uncertainty.

    See Also
    --------
    assimilate : Reads and matches the inputs, chooses a covariance and analyses, in one call.
    tune : Chooses the covariance from the readings.
    Analyser : Keeps its set-up from one step of a running model to the next.

    References
    ----------
    Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach", Algorithm 2.

    Examples
    --------
    >>> B = hv.DenseCovariance([[1.0, 0.5], [0.5, 1.0]])
    >>> hv.var3d([10.0, 10.0], hv.Observations([12.0], sigma=1.0, operator=[1]), B).state.round(3)
    array([10.5, 11. ])
    """
    ranks = Ranks(comm)
    with ranks.together():
        covariance = as_covariance(covariance)
        single = float_type(dtype) == np.float32
        uncopied = single and transform is None and not is_nonlinear(getattr(observations, "operator", None))
        prior = read_background(background, covariance, uncopied)
        check_options(covariance, prior.form.layout, {"bounds": bounds, "transform": transform})
        given = aligned(observations, prior.form.layout)
        options = SolverOptions(alpha, solver, tolerance, max_iterations, huber, single=single)
        if is_nonlinear(given.operator):
            if transform is not None or ranks.many:
                raise ValueError("a nonlinear operator cannot be combined with transform= or comm=")
            return nonlinear_analysis(prior, given, covariance, options, bounds, background_check)
        H, R = operator_of(given, covariance.shape[0]), given.error_covariance
        setup = Setup(covariance, H, R, options, bounds, transform, background_check, given.replicated, ranks)
        return analyse_3d(setup, prior, rows_of(given, uncopied), given.sigma, len(prior.rows))


def analyse_3d(setup: Setup, background: Background, y: Array, sigma: Any, steps: int, out: Any = None) -> Analysis:
    """Algorithm 2 of Lim et al., for each row x of the background, in a run of `steps` steps.

    With B = V Vᵀ and R = diag(sigma²), the increment δx = V χ minimises

        J(χ) = α/2 ‖χ‖² + ½ ‖H V χ - d‖² in the norm of R⁻¹,  where d = y - H x.

    The same δx is B Hᵀ w, with (H B Hᵀ + αR) w = d. The solver finds χ or w, whichever is cheaper.
    Under a log transform the problem is not linear, and `analyse_logarithm` takes the place of steps 2 and 3.
    """
    H, log, solver, sensors = setup.operator, setup.transform, setup.solver, setup.sensors
    state = setup.room_for(background, y, out)

    # 1. The innovation d = y - H x. Under MPI, that of all the sensors.
    if log is not None:
        log._check(background.rows, "the background")
    with kernels.blas_for(len(y) * H.work):
        Hx = background.seen_by(H, y)
    if sensors.ranks.many:
        y, Hx = y.astype(np.float64, copy=False), Hx.astype(np.float64, copy=False)
    sigma, y, Hx = sensors.sigma(sigma, y.shape), sensors.sensors(y), sensors.readings(Hx)
    if setup.dtype == np.float32:
        check_resolution(y, Hx, sigma)

    if solver.settings.solver == "local":
        with setup.lock:
            solver = solver.local(sigma)

    def innovation() -> Array:
        return np.asarray(np.subtract(y, Hx, dtype=np.float64))

    errors: Errors
    with setup.lock, kernels.blas_for(solver.setup_work):
        if log is not None:
            solution, rejected, errors = analyse_logarithm(setup, background.rows, y, Hx, sigma)
        else:
            # 2. Throw out the readings whose d is too large for H B Hᵀ + R.
            rejected = None
            if setup.threshold is not None:
                R, alpha = solver.error_covariance, solver.settings.alpha
                rejected = gross_errors(solver.observed, innovation(), sigma, R, alpha, setup.threshold)
                y = np.where(rejected, np.nan, y)

            # 3. Minimise J. The Huber cost is the same, with a larger sigma for the readings that stay far out.
            solution, groups = solver.solve(y, Hx, sigma, steps)
            if solver.settings.huber is not None:
                groups = solver.group(y, Hx, reweight(solver, solution, innovation(), sigma))
            errors = setup.posterior(solver, groups, solution.solver)
            if solution.solver == "local":
                errors.solved = y, Hx, solution.coefficients

    # 4. The analysis x + δx, moved into its bounds.
    with kernels.serial_blas:
        found = solution.coefficients, solution.in_control_space
        if log is not None and setup.network is not None:
            increment = log._update(background.rows, setup.network.nodes.increments(*found), state)
        elif setup.dtype == np.float32:
            increment = update_single(solver.observed, *found, background.rows, state)
        else:
            increment = solver.observed.update(*found, background.rows, state)
    background.mask(increment)
    clipped = setup.ranks.sum(clip(state, increment, setup.bounds))

    form = background.form
    return of_each_step(
        form,
        solution,
        None if rejected is None else rejected[:, sensors.own],
        clipped,
        state=out if out is not None and form.template is None else form.restore(state),
        increment=form.restore(increment),
        _uncertainty=Uncertainty(errors, state, form, log, setup.bounds),
    )


def blue(background: Any, observations: Observations, covariance: Any) -> Analysis:
    """The best linear unbiased estimate, or optimal interpolation: δx = B Hᵀ (H B Hᵀ + R)⁻¹ (y - H x).

    The result's ``gain()`` and ``variance()`` give the gain matrix and the analysis variance.

    Parameters
    ----------
    background, observations, covariance
        As for `var3d`. The operator must be linear.

    Returns
    -------
    Analysis
        The same analysis as `var3d` gives, found without iterating.

    See Also
    --------
    var3d : Adds iterative solvers, nonlinear operators, bounds and quality control.

    References
    ----------
    Gürol and Flayac, "BE: Data Assimilation", Eq. 1.

    Examples
    --------
    >>> B = hv.DenseCovariance([[1.0, 0.5], [0.5, 1.0]])
    >>> result = hv.blue([10.0, 10.0], hv.Observations([12.0], sigma=1.0, operator=[1]), B)
    >>> result.gain().round(3).tolist(), result.variance().round(3).tolist()
    ([[0.25], [0.5]], [0.875, 0.5])
    """
    covariance = as_covariance(covariance)
    if is_nonlinear(aligned(observations, None).operator):
        raise ValueError("blue needs a linear observation operator; var3d takes nonlinear ones")
    # With many observations, the same formula is cheaper through the Woodbury identity.
    many = np.shape(observations.values)[-1] > max(2000, controls_of(covariance) or np.inf)
    return var3d(background, observations, covariance, solver="direct" if many else "dual")
