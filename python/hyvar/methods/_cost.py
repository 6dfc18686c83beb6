"""The cost function in control space, for a minimiser of the user's own."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hyvar import kernels
from hyvar._checks import Array, as_array, float_type, positive
from hyvar.covariance import SINGLE_RANGE, ObservedCovariance, as_covariance, check_division, root_of
from hyvar.innovations import read_background
from hyvar.methods._single import narrowed
from hyvar.observations import (
    Identity,
    Observations,
    aligned,
    evaluate,
    is_nonlinear,
    linearise,
    operator_of,
    rows_of,
    whitening,
)
from hyvar.solvers import single_weights, without_gaps


class CostFunction:
    """The 3D-Var cost function and its gradient, for a minimiser of your own.

    The cost is J(χ) = α/2 ‖χ‖² + ½ ‖H(background + V χ) - y‖², where the second norm is that of R⁻¹ and χ holds the
    control variables. V is the covariance's ``sqrt``. If it has none, V is a root of the part of B that a linear H can
    see. ``J(control)`` returns ``(value, gradient)``, as ``scipy.optimize.minimize(jac=True)`` expects.

    Parameters
    ----------
    background : (n,) array
        The model's state at one step.
    observations, covariance, alpha, huber
        As for `var3d`.
    dtype : float64 or float32
        The type of the gradient and the increment. With float32, an ensemble or a truncated SVD that is observed at
        nodes is evaluated in single precision, unless the readings are too precise for that. The value and the gradient
        are then good to about 1e-6 of those at the background, so give your minimiser a tolerance to match.

    Attributes
    ----------
    size : int
        The number of control variables.

    See Also
    --------
    var3d : Minimises this cost for you.
    hyvar.testing.check_gradient : Compares a gradient with finite differences.

    References
    ----------
    Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach", Eq. 10.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> J = hv.CostFunction([0.0], hv.Observations([1.0], sigma=1.0), hv.DiagonalCovariance([1.0]))
    >>> J.increment(minimize(J, np.zeros(J.size), jac=True, method="L-BFGS-B").x).round(6)
    array([0.5])
    """

    _dtype: Any = np.float64
    #: The innovation and the precision as float32, if single precision suits them.
    _narrow: tuple[Array, Array] | None = None

    def __init__(
        self,
        background: Any,
        observations: Observations,
        covariance: Any,
        *,
        alpha: float = 1.0,
        huber: float | None = None,
        dtype: DTypeLike = np.float64,
    ) -> None:
        self._dtype = float_type(dtype)
        covariance = as_covariance(covariance)
        prior = read_background(background, covariance)
        given = aligned(observations, prior.form.layout)
        prior.check_steps(rows_of(given))
        if len(prior.rows) != 1:
            raise ValueError(f"a cost function is for one step, but the background has {len(prior.rows)}")
        check_division(covariance, False)
        self._alpha = positive(alpha, "alpha")
        self._huber = math.inf if huber is None else positive(huber, "huber")
        self._background, self._values = prior._replace(rows=prior.rows.copy()), rows_of(given)[0].copy()
        self._nonlinear = given.operator if is_nonlinear(given.operator) else None
        if self._nonlinear is None:
            operator = operator_of(given, covariance.shape[0])
            predicted = prior.seen_by(operator, rows_of(given))[0]
        elif root_of(covariance) is None:
            raise ValueError("with a nonlinear operator, a cost function needs a covariance that has a root; use var3d")
        else:
            operator, predicted = Identity(covariance.shape[0]), np.zeros(len(self._values))
        self._innovation, self._precision = without_gaps(self._values, predicted, 1 / np.ravel(np.asarray(given.sigma)))
        self._observed, self._basis = ObservedCovariance(covariance, operator), None
        if root_of(covariance) is None:
            self._root, self._basis = self._observed.reduced
        else:
            self._root = self._observed.root
        self.size = self._root.size
        errors = given.error_covariance
        self._whiten = None if errors is None else whitening(errors, self._precision > 0)
        if self._dtype == np.float32 and self._nonlinear is None and errors is None:
            weights = single_weights(self._root, self._precision, self._alpha)
            largest = np.abs(self._innovation * self._precision).max(initial=0)
            if weights is not None and SINGLE_RANGE**-0.5 < largest < SINGLE_RANGE**0.5:
                self._narrow = self._innovation.astype(np.float32), weights

    def _checked(self, control: Any) -> Array:
        control = as_array(control, "control")
        if control.shape != (self.size,):
            raise ValueError(f"control has shape {control.shape}, but this cost function takes ({self.size},)")
        return control

    def __call__(self, control: Any) -> tuple[float, Array]:
        """Evaluate the cost and its gradient.

        Parameters
        ----------
        control : (size,) array
            χ, the control variables. Zeros stand for the background.

        Returns
        -------
        value : float
            The cost J(χ).
        gradient : (size,) array
            Its derivative with respect to χ.
        """
        control = self._checked(control)
        square = float(np.einsum("i,i", control, control))
        if self._narrow is not None and square < SINGLE_RANGE and self._root.single is not None:
            value, gradient = self._root.single.misfit(control, *self._narrow, self._huber)
        elif self._nonlinear is None and self._whiten is None:
            value, gradient = self._root.misfit(control, self._innovation, self._precision, self._huber)
        else:
            value, gradient = self._general_misfit(control)
        gradient += self._alpha * control
        return value + self._alpha * square / 2, narrowed(gradient, self._dtype, "the gradient")

    def _general_misfit(self, control: Array) -> tuple[float, Array]:
        seen = self._root.expand(control[None])[0]
        if self._nonlinear is not None:
            state = self._background.rows[0] + seen
            seen = evaluate(self._nonlinear, state, len(self._values))
        residual = np.where(self._precision > 0, seen - self._innovation, 0)
        whitened = self._precision * residual if self._whiten is None else self._whiten @ residual
        value, slope = kernels.huber_loss(whitened, self._huber)
        pull = (self._precision * slope if self._whiten is None else slope @ self._whiten)[None]
        if self._nonlinear is not None:
            pull = linearise(self._nonlinear, state, len(self._values)).transpose(pull)
        return value, self._root.contract(pull)[0]

    def increment(self, control: Any) -> Any:
        """The increment V χ, in the background's form. Add it to the background to get the state.

        Parameters
        ----------
        control : (size,) array
            χ, the control variables, such as those that a minimiser found.
        """
        rows = self._checked(control)[None]
        increment = self._observed.increments(rows if self._basis is None else rows @ self._basis, self._basis is None)
        self._background.mask(increment)
        increment = narrowed(increment, self._dtype, "the increment", beside=self._background.rows)
        return self._background.form.restore(increment)
