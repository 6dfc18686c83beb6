"""Correlation as a function of distance."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar import kernels
from hyvar._checks import Array, as_array, positive, whole
from hyvar._stored import Stored


@dataclass(frozen=True)
class Taper(Stored):
    """A function of distance that the kernels can evaluate. Its first field is its length."""

    _definite = True
    _compact = False

    def __post_init__(self) -> None:
        name = dataclasses.fields(self)[0].name
        object.__setattr__(self, name, positive(getattr(self, name), name))

    @property
    def _length(self) -> float:
        return float(getattr(self, dataclasses.fields(self)[0].name))

    @property
    def _spec(self) -> kernels.TaperSpec:
        raise NotImplementedError

    def __call__(self, distance: ArrayLike) -> Array:
        """Evaluate the function at some distances.

        Parameters
        ----------
        distance : float or array
            The distances, in the unit of the function's own length. Their sign is ignored.

        Returns
        -------
        float or array
            The correlation at each distance, which is 1 at zero.
        """
        return kernels.taper(self._spec, np.abs(as_array(distance, "distance")))[()]

    def _frequencies(self, count: int, rng: np.random.Generator) -> Array | None:
        """(count, 3) draws from the spectrum, for which E[cos(ω · d)] is this function; None if unknown."""
        return None

    def _stored(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}


@functools.cache
def _cone_spectrum() -> tuple[Array, Array]:
    """Gaspari and Cohn's function is a cone convolved with itself, so its spectrum is the cone's, squared.

    This gives the spectrum's running sum, and the wavenumbers at which it is reached.
    """
    k = np.linspace(0.01, 200, 20_000)
    return np.cumsum((2 - 2 * np.cos(k) - k * np.sin(k)) ** 2 / k**6), k + 0.005


@dataclass(frozen=True)
class GaspariCohn(Taper, kind="gaspari-cohn"):
    """The recommended taper: bell-shaped, positive definite, and zero from `cutoff` on.

    Parameters
    ----------
    cutoff : float
        The distance at which the taper reaches zero, in the unit of the points. Gaspari and Cohn's half-width c is
        ``cutoff / 2``.

    See Also
    --------
    Localisation : Applies a taper to an ensemble's covariance.

    References
    ----------
    Gaspari and Cohn, "Construction of correlation functions in two and three dimensions", Eq. 4.10.

    Examples
    --------
    >>> hv.GaspariCohn(cutoff=200.0)([0, 100, 200]).round(3)
    array([1.   , 0.208, 0.   ])
    """

    cutoff: float
    _compact = True

    @property
    def _spec(self) -> kernels.TaperSpec:
        return kernels.GASPARI_COHN, self.cutoff, ()

    def _frequencies(self, count: int, rng: np.random.Generator) -> Array:
        cumulative, wavenumbers = _cone_spectrum()
        radius = np.interp(rng.random(count) * cumulative[-1], cumulative, wavenumbers) * 2 / self.cutoff
        direction = rng.standard_normal((count, 3))
        return direction * (radius / np.linalg.norm(direction, axis=1))[:, None]


@dataclass(frozen=True)
class CosineTaper(Taper, kind="cosine"):
    """A taper that is one up to ``cutoff / 2``, and then falls as half a cosine wave to zero at `cutoff`.

    This is the horizontal taper of Lim et al. It is not positive semi-definite, so its negative modes are dropped and
    it cannot be used with ``modes="exact"``. Prefer `GaspariCohn`.

    Parameters
    ----------
    cutoff : float
        The distance at which the taper reaches zero, in the unit of the points.

    References
    ----------
    Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach", Eq. 23.

    Examples
    --------
    >>> hv.CosineTaper(cutoff=200.0)([100, 150, 200]).round(3)
    array([1. , 0.5, 0. ])
    """

    cutoff: float
    _definite = False
    _compact = True

    @property
    def _spec(self) -> kernels.TaperSpec:
        return kernels.COSINE, self.cutoff, ()


@dataclass(frozen=True)
class InverseQuadratic(Taper, kind="inverse-quadratic"):
    """The taper 1 / (1 + (distance / scale)²), which Lim et al. use in the vertical.

    Parameters
    ----------
    scale : float
        The distance at which the taper is one half, in the unit of the points. The taper never reaches zero.

    References
    ----------
    Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach", Eq. 24, whose length is ``scale ** 2``.

    Examples
    --------
    >>> hv.InverseQuadratic(scale=10.0)([0, 10, 30])
    array([1. , 0.5, 0.1])
    """

    scale: float

    @property
    def _spec(self) -> kernels.TaperSpec:
        return kernels.INVERSE_QUADRATIC, self.scale, ()

    def _frequencies(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((count, 3)) * np.sqrt(2 * rng.exponential(size=(count, 1))) / self.scale


@dataclass(frozen=True)
class AutoRegressive(Taper, kind="auto-regressive"):
    """The auto-regressive correlation of order M: Σⱼ βⱼ zʲ exp(-z), with z = distance · √(2M - 3) / length.

    Parameters
    ----------
    length : float
        D, the correlation length, in the unit of the points. It sets the curvature at zero distance, which is -1 / D²
        for every order.
    order : int
        M, which is from 2 (for `SOAR`) to 50. The function nears a Gaussian as M grows.

    See Also
    --------
    DistanceCovariance : Makes a covariance of this function on scattered points.
    DiffusionCovariance : Has this correlation along each axis of a grid.

    References
    ----------
    Gürol and Flayac, "BE: Data Assimilation", Eq. 7, and Eq. 8 for the coefficients βⱼ.

    Examples
    --------
    >>> hv.AutoRegressive(length=5.0, order=4)([2, 5, 10]).round(6)
    array([0.924853, 0.639282, 0.222004])
    """

    length: float
    order: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "order", whole(self.order, "order", 2))
        if self.order > 50:
            raise ValueError(f"order must be at most 50, not {self.order}")

    @property
    def _decay(self) -> float:
        return self.length / math.sqrt(2 * self.order - 3)

    @property
    def _spec(self) -> kernels.TaperSpec:
        last = self.order - 1
        beta = (2**j * math.comb(last, j) / math.perm(2 * last, j) for j in range(last, -1, -1))
        return kernels.AUTO_REGRESSIVE, self._decay, tuple(beta)

    def _frequencies(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((count, 3)) / np.sqrt(rng.chisquare(2 * self.order - 1, (count, 1))) / self._decay


@dataclass(frozen=True)
class SOAR(AutoRegressive, kind="soar"):
    """The second-order auto-regressive correlation, (1 + distance / length) · exp(-distance / length).

    Parameters
    ----------
    length : float
        The correlation length, in the unit of the points. At this distance the correlation is 0.74.

    See Also
    --------
    AutoRegressive : Gives smoother functions of higher order.
    DistanceCovariance : Makes a covariance of this function on scattered points.

    References
    ----------
    Gürol and Flayac, "BE: Data Assimilation", Eq. 5.

    Examples
    --------
    >>> hv.SOAR(length=5.0)([2, 5, 10]).round(6)
    array([0.938448, 0.735759, 0.406006])
    """

    order: int = dataclasses.field(default=2, init=False, repr=False)


@dataclass(frozen=True)
class Exponential(Taper, kind="exponential"):
    """The correlation exp(-distance / length), which is that of a rough field."""

    length: float

    @property
    def _spec(self) -> kernels.TaperSpec:
        return kernels.AUTO_REGRESSIVE, self.length, (1.0,)

    def _frequencies(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((count, 3)) / np.abs(rng.standard_normal((count, 1))) / self.length


@dataclass(frozen=True)
class _Flat(Taper):
    """One at every distance."""

    length: float = 1.0

    @property
    def _spec(self) -> kernels.TaperSpec:
        return kernels.ONE, 1.0, ()

    def _frequencies(self, count: int, rng: np.random.Generator) -> Array:
        return np.zeros((count, 3))


@dataclass(frozen=True)
class _Custom(Taper):
    """A user's function, which only the NumPy kernels can call."""

    function: Any

    def __post_init__(self) -> None:
        at_zero = self._values(np.zeros((1, 1)))[0, 0]
        if abs(at_zero - 1) > 1e-6:
            raise ValueError(f"a correlation function must be 1 at distance 0, not {at_zero:g}")

    @property
    def _length(self) -> float:
        return math.inf

    @property
    def _spec(self) -> kernels.TaperSpec:
        return self._values

    def _values(self, distance: Array) -> Array:
        values = as_array(self.function(distance), "the correlation function's result")
        if values.shape != distance.shape or not np.isfinite(values).all():
            raise ValueError("a correlation function must return one finite value for each distance in an array")
        return values


TAPERS = {"gaspari-cohn": GaspariCohn, "cosine": CosineTaper}
"""The horizontal tapers that an option may name."""


def as_taper(function: Any, name: str) -> Taper:
    """A taper from one of ours, from any function of an array of distances, or from None."""
    if function is None:
        return _Flat()
    if isinstance(function, Taper):
        return function
    if not callable(function) or isinstance(function, type):
        raise ValueError(f"{name} must be a function of distance, such as hv.GaspariCohn(cutoff=...), not {function!r}")
    return _Custom(function)
