"""3D ensemble-variational analysis with a linear operator: Algorithm 2 of Lim et al."""

import threading
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Mask, positive
from hyvar._labelled import Form, is_labelled
from hyvar._memory import require_memory
from hyvar._parallel import Ranks
from hyvar._warnings import ConvergenceWarning, warn
from hyvar.covariance._projection import GatheredProjection
from hyvar.covariance._static import as_covariance
from hyvar.methods._background import Background, read_background
from hyvar.methods._network import project
from hyvar.methods._ranges import check_transform, checked_bounds, clip
from hyvar.methods._result import Analysis, Uncertainty
from hyvar.methods._screening import gross_errors
from hyvar.observations._errors import checked_error_covariance, checked_sigma
from hyvar.observations._operators import as_map, check_count, checked_operator
from hyvar.observations._values import check_pairing, read_values
from hyvar.solvers._engine import Engine
from hyvar.solvers._huber import reweight, robust_sigma
from hyvar.solvers._patterns import group_steps
from hyvar.solvers._posterior import Posterior
from hyvar.solvers._settings import Settings


def per_step(values: Any, form: Form) -> Any:
    """A plain number for a single step, and an array for a series."""
    return values[0].item() if form.single else values


def warn_unless(converged: Mask, solver: str) -> bool:
    if not converged.all():
        where = "" if len(converged) == 1 else f" at steps {np.flatnonzero(~converged)[:10].tolist()}"
        warn(
            f'solver "{solver}" did not converge{where}, so the analysis is not at the minimum; allow more '
            'iterations, or use solver="auto"',
            ConvergenceWarning,
        )
    return bool(converged.all())


def _checked_out(out: Any, background: Background) -> Array:
    rows = background.rows
    if out is None:
        return np.empty(rows.shape)
    shape = rows.shape[1:] if background.form.single else rows.shape
    if type(out) is not np.ndarray and not isinstance(out, np.memmap):
        raise ValueError(f"out must be a NumPy array, not {type(out).__name__}")
    if out.shape != shape or out.dtype != np.float64 or not out.flags.carray:
        raise ValueError(
            f"out must be a writeable, C-ordered float64 array of shape {shape}, not {out.dtype} {out.shape}"
        )
    if np.may_share_memory(out, rows) and out.ctypes.data != rows.ctypes.data:
        raise ValueError("out overlaps the background; it may be the background itself, or apart from it")
    return np.asarray(out).reshape(rows.shape)


class Analyser:
    """`var3d` for a running model: set up once, then call it at each step.

    The factorisation is kept while the network stays the same. Sensors that drop out are removed from
    it by a small, exact correction.

    Parameters
    ----------
    covariance : covariance
    sigma, operator, error_covariance, replicated
        As for `Observations`. The operator must be linear.
    alpha, solver, tolerance, max_iterations, bounds, transform, huber, background_check, comm
        As for `var3d`.

    Examples
    --------
    >>> analyser = hv.Analyser(hv.DiagonalCovariance(1.0, size=3), sigma=1.0, operator=[0, 2])
    >>> state = np.zeros(3)
    >>> for readings in ([2.0, 4.0], [3.0, np.nan]):
    ...     result = analyser(state, readings, out=state)
    >>> state.round(3)
    array([2., 0., 2.])
    """

    _expected_steps = 1000
    """How many steps will share the set-up, which ``solver="auto"`` weighs against iterating."""

    def __init__(
        self,
        covariance: Any,
        sigma: Any = None,
        operator: Any = None,
        *,
        error_covariance: Any = None,
        alpha: float = 1.0,
        solver: str = "auto",
        tolerance: float = 1e-8,
        max_iterations: int | None = None,
        bounds: Any = None,
        transform: Any = None,
        huber: float | None = None,
        background_check: float | None = None,
        replicated: bool = False,
        comm: Any = None,
    ) -> None:
        self._ranks, self._lock = Ranks(comm), threading.Lock()
        with self._ranks.together():
            self._covariance = covariance = as_covariance(covariance)
            self._operator = as_map(checked_operator(operator), covariance.shape[0])
            count, settings = (
                self._operator.shape[0],
                Settings(alpha, solver, tolerance, max_iterations, huber),
            )
            self._sigma = None if sigma is None else checked_sigma(sigma, None, count)
            if error_covariance is not None:
                if (
                    sigma is not None
                    or huber is not None
                    or transform is not None
                    or (self._ranks.many and not replicated)
                ):
                    raise ValueError(
                        "error_covariance cannot be combined with sigma, huber or transform, and under MPI it "
                        "needs replicated=True"
                    )
                error_covariance = checked_error_covariance(error_covariance, count)
                self._sigma = np.sqrt(error_covariance.diagonal())
            if transform is not None:
                check_transform(transform, self._operator, replicated and self._ranks.many)
            self._transform, self._bounds = transform, checked_bounds(bounds, covariance.shape[0])
            self._threshold = None if background_check is None else positive(background_check, "background_check")
            self._ranks.same((settings, transform, self._threshold, replicated), "the options of the analysis")
            projection = project(
                covariance,
                self._operator,
                self._ranks,
                solver=solver,
                replicated=replicated,
                screened=self._threshold is not None,
            )
            self._engine = Engine(projection, settings, error_covariance)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def reset(self) -> None:
        """Forget the warm start and the factorisations, so that the next call is like the first."""
        with self._lock:
            self._engine.reset()

    def __call__(self, background: Any, values: Any, *, sigma: Any = None, out: Any = None) -> Analysis:
        """Analyse one step, or several.

        Parameters
        ----------
        background : (n,) or (K, n) array
        values : (p,) or (K, p) array
            NaN is missing.
        sigma : float, (p,) or (K, p) array, optional
            Errors for this call alone.
        out : float64 array, optional
            Receives the analysis, and may be the background itself.
        """
        with self._ranks.together():
            prior = read_background(background, self._covariance)
            layout = prior.form.layout if self._operator.is_identity else None
            rows, sigma, form = read_values(values, sigma, layout)
            if prior.form.layout is not None:
                check_pairing(prior.form.layout, form.layout, layout is not None and is_labelled(values), False)
            check_count(rows.shape[1], self._operator.shape[0])
            if sigma is not None and self._engine.error_covariance is not None:
                raise ValueError("this analyser has an error_covariance, so it takes no sigma")
            sigma = self._sigma if sigma is None else checked_sigma(sigma, rows, rows.shape[1])
            return self._analyse(prior, rows, sigma, out, self._expected_steps)

    def _analyse(self, background: Background, values: Array, sigma: Array | None, out: Any, steps: int) -> Analysis:
        if sigma is None:
            raise ValueError("the observations have no errors; pass sigma=, or let hv.tune estimate it")
        background.check_steps(values)
        self._ranks.same(len(values), "the number of steps")
        if self._ranks.min(
            int(np.isnan(background.rows[0]).all() if background.has_mask else not background.rows.size)
        ):
            raise ValueError("the background is NaN everywhere")
        require_memory(
            (16.0 if out is None else 8.0) * background.rows.size,
            f"the analysis of {len(values):,} steps",
            "analyse fewer steps at a time with hv.Analyser",
        )
        state, transform, form = _checked_out(out, background), self._transform, background.form
        with kernels.blas_for(len(values) * self._operator.work):
            if transform is None:
                seen = background.seen_by(self._operator, values)
            else:
                logs = background._replace(rows=transform.forward(background.rows, "the background"))
                seen, shifted = logs.seen_by(self._operator, values), transform._slope(values)
                values = transform.forward(values, "an observation")
                sigma = checked_sigma(sigma / shifted, values, values.shape[1])

        with self._lock, kernels.blas_for(self._engine.setup_work):
            solution, posterior, rejected = self._solve(values, seen, sigma, steps)
        with kernels.serial_blas:
            if transform is None:
                increment = self._engine.update(solution, background.rows, state)
            else:
                change = self._engine.increments(solution.coefficients, solution.in_control_space)
                increment = transform._slope(background.rows) * np.expm1(change)
                np.add(background.rows, increment, out=state)
        background.mask(increment)
        clipped = self._ranks.sum(clip(state, increment, self._bounds))
        return Analysis(
            state=out if out is not None and form.layout is None else form.restore(state),
            increment=form.restore(increment),
            cost=per_step(solution.cost, form),
            converged=warn_unless(solution.converged, solution.solver),
            iterations=per_step(solution.iterations, form),
            solver=solution.solver,
            rejected=rejected[0] if rejected is not None and form.single else rejected,
            clipped=per_step(clipped, form),
            _uncertainty=Uncertainty(posterior, state, form, transform, self._bounds),
        )

    def _solve(self, values: Array, seen: Array, sigma: Array, steps: int) -> tuple[Any, Posterior, Mask | None]:
        engine, own, rejected = self._engine, slice(None), None
        projection, settings = engine.projection, engine.settings
        if isinstance(projection, GatheredProjection):
            varies = self._ranks.max(sigma.ndim) == 2
            sigma = projection.collect(np.broadcast_to(sigma, values.shape) if varies else sigma)
            values, seen, own = projection.collect(values), projection.combine(seen), projection.own
        if self._threshold is not None:
            rejected = gross_errors(
                projection, values - seen, sigma, engine.error_covariance, settings.alpha, self._threshold
            )
            values = np.where(rejected, np.nan, values)
        solution, families = engine.solve(values, seen, sigma, steps)
        if settings.huber is not None:
            if solution.solver != "lbfgs":
                reweight(engine, solution, values - seen, sigma, settings.huber)
            sigma = robust_sigma(values - seen - engine.observed(solution), sigma, settings.huber)
            families = group_steps(values, seen, sigma, projection.ranks)
        return (
            solution,
            Posterior(engine, families, solution.solver, self._ranks),
            None if rejected is None else rejected[:, own],
        )
