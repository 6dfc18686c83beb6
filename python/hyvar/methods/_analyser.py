"""3D-Var for a running model, which keeps its set-up from one step to the next."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hyvar._checks import float_type
from hyvar._parallel import Ranks
from hyvar.covariance import as_covariance, layout_of
from hyvar.innovations import read_background
from hyvar.methods._labelled_options import check_options
from hyvar.methods._result import Analysis
from hyvar.methods._setup import Setup
from hyvar.methods._var3d import analyse_3d
from hyvar.observations import (
    FixedSensors,
)
from hyvar.solvers import SolverOptions, prefers_local


class Analyser:
    """`var3d` for a running model: set up once, then call it at each step.

    The factorisation is kept while the network stays the same. Sensors that drop out are removed from
    it by a small, exact correction.

    Parameters
    ----------
    covariance : Covariance, LinearOperator or (n, n) array
        B, the covariance of the background's error. Every call uses it.
    sigma, operator, error_covariance, replicated
        As for `Observations`. The operator must be linear. If no errors are given here, every call must pass `sigma`.
    alpha, solver, tolerance, max_iterations, bounds, transform, huber, background_check, dtype, comm
        As for `var3d`.

    See Also
    --------
    var3d : Analyses a whole stored series in one call.
    cycle : Runs the time loop for you, if Python can step the model.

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
        dtype: DTypeLike = np.float64,
        replicated: bool = False,
        comm: Any = None,
    ) -> None:
        ranks = Ranks(comm)
        with ranks.together():
            covariance = as_covariance(covariance)
            if error_covariance is not None and sigma is not None:
                raise ValueError("error_covariance cannot be combined with sigma")
            check_options(covariance, None, {"transform": transform})
            sensors = FixedSensors(operator, sigma, error_covariance, covariance.shape[0], layout_of(covariance))
            linear, error_covariance = sensors.operator, sensors.error_covariance
            self._sensors, self._options = sensors, {"bounds": bounds}
            single = float_type(dtype) == np.float32
            options = SolverOptions(alpha, solver, tolerance, max_iterations, huber, single=single)
            handling = bounds, transform, background_check
            self._setup = Setup(covariance, linear, error_covariance, options, *handling, replicated, ranks)

    def reset(self) -> None:
        """Forget the warm start and the factorisations, so that the next call is like the first."""
        self._setup.reset()

    def __call__(self, background: Any, values: Any, *, sigma: Any = None, out: Any = None) -> Analysis:
        """Analyse one step, or several.

        Parameters
        ----------
        background : (n,) or (K, n) array, or xarray object
            The model's state, for one step or for K.
        values : (p,) or (K, p) array, or pandas or xarray object
            The readings of the operator's p sensors, with one row for each row of the background. NaN marks a missing
            one. Labels are matched as in `Observations`.
        sigma : float, (p,) or (K, p) array, optional
            The readings' error standard deviation, for this call alone. By default it is the analyser's. An analyser
            that has an `error_covariance` refuses it.
        out : array, optional
            The analysis is written into this array, which must be C-ordered and have the background's shape and the
            analyser's `dtype`. It may be the background itself.

        Returns
        -------
        Analysis
            As for `var3d`.
        """
        setup = self._setup
        with setup.ranks.together():
            uncopied = setup.dtype == np.float32 and setup.transform is None
            prior = read_background(background, setup.covariance, uncopied)
            if sigma is not None and setup.solver.error_covariance is not None:
                raise ValueError("this analyser has an error_covariance, so it takes no sigma")
            check_options(None, prior.form.layout, self._options)
            rows, sigma = self._sensors.read(values, sigma, prior.form.layout, uncopied)
            if sigma is None:
                raise ValueError("the observations have no errors; pass sigma=, or let hv.tune estimate it")
            return analyse_3d(setup, prior, rows, sigma, self._expected_steps, out)


def expecting(steps: int, analyser: Analyser) -> Analyser:
    """The analyser, told how many steps will share its set-up."""
    analyser._expected_steps = steps
    return analyser


def locally_if_cheaper(analyser: Analyser, count: int, steps: int, patterns: int, std: bool) -> None:
    """Turn ``solver="auto"`` into the local solver if the exact answer would cost too much.

    A step has up to `count` readings, and the steps have so many `patterns` of gaps and errors.
    """
    setup = analyser._setup
    solver, nodes = setup.solver, int(setup.ranks.sum(setup.covariance.shape[0]))
    is_open = solver.settings.solver == "auto" and setup.transform is None
    if is_open and prefers_local(solver.observed, count, nodes, steps, patterns, std) and solver.can_be_local():
        solver.settings = replace(solver.settings, solver="local")
