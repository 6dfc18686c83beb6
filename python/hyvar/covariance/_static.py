"""Covariances that are stated rather than estimated: diagonal, dense, or a function of distance."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from hyvar._checks import Array, as_array, finite_array, require_memory, whole
from hyvar._labelled import check_order, flatten, is_labelled, order_of
from hyvar._layout import order_of_matrix
from hyvar.covariance._base import Covariance, Facade
from hyvar.covariance._forms import KernelForm, four_rows
from hyvar.covariance._localisation import split_points
from hyvar.covariance._roots import EPSILON, MatrixRoot, Root
from hyvar.covariance._tapers import as_taper
from hyvar.geometry import order_of_points
from hyvar.observations import LinearMap, symmetric_matrix


def unmasked_sigma(sigma: Any) -> Array:
    """Zero where a masked array or an xarray object has no value. The latter is flattened."""
    if is_labelled(sigma) and sigma.sizes:
        size = sum(own.size for own in sigma.data_vars.values()) if hasattr(sigma, "data_vars") else sigma.size
        flat = flatten(sigma, "sigma", size=size)[0].ravel()
        return np.where(np.isnan(flat), 0, flat)
    return as_array(sigma.filled(0) if np.ma.isMaskedArray(sigma) else sigma, "sigma")


def node_sigma(sigma: Any, size: int) -> Array:
    """One standard deviation for each node. Zero marks a node that is known, or masked."""
    array = unmasked_sigma(sigma)
    if np.isnan(array).any():
        raise ValueError(f"sigma has NaN at node {np.argmax(np.isnan(array))}; at masked nodes pass 0, or use numpy.ma")
    array = finite_array(array, "sigma")
    if array.shape not in ((), (size,)):
        raise ValueError(f"sigma has shape {array.shape}, but it must be a number or have shape ({size},)")
    if np.any(array < 0) or (array.ndim == 0 and array == 0):
        raise ValueError(f"sigma must be positive (or zero at some nodes), but it reaches {array.min():g}")
    return np.full(size, array)


class _DiagonalRoot(Root):
    def __init__(self, sigma: Array) -> None:
        super().__init__(len(sigma), len(sigma), 10.0 * len(sigma))
        self._sigma = sigma

    def expand(self, control: Array) -> Array:
        return control * self._sigma

    def contract(self, values: Array) -> Array:
        return values * self._sigma


class DiagonalCovariance(Covariance, kind="diagonal"):
    """The covariance of errors that are independent from node to node.

    Parameters
    ----------
    sigma : (n,) array or float
        The error's standard deviation, in the field's unit, for each node or for all. An array may hold zero at nodes
        that are known exactly or masked, and there is then no `inverse`.
    size : int, optional
        n, the number of nodes. It is needed if `sigma` is one number.

    Examples
    --------
    >>> hv.DiagonalCovariance([1.0, 2.0]).variance()
    array([1., 4.])
    """

    def __init__(self, sigma: Any, size: int | None = None) -> None:
        self._order, sigma = order_of(sigma, units=True), unmasked_sigma(sigma)
        if size is None and sigma.ndim == 0:
            raise ValueError("a single sigma does not say how many nodes there are; pass size=n too")
        super().__init__(sigma.size if size is None else whole(size, "size"))
        self._sigma = node_sigma(sigma, self.shape[0])

    @property
    def _root(self) -> Root:
        return _DiagonalRoot(self._sigma)

    @property
    def inverse(self) -> LinearOperator | None:
        return DiagonalCovariance(1 / self._sigma) if self._sigma.all() else None

    def variance(self) -> Array:
        """The variance at each node, which is the diagonal of B, as an (n,) array."""
        return self._sigma**2

    def _sandwich(self, operator: LinearMap) -> Array:
        matrix = operator.sparse()
        if matrix is None:
            return super()._sandwich(operator)
        return np.asarray((matrix @ scipy.sparse.diags(self.variance()) @ matrix.T).toarray())

    def _stored(self) -> dict[str, Any]:
        return {"sigma": self._sigma}


class DenseCovariance(Covariance, kind="dense"):
    """A covariance given as a matrix.

    Parameters
    ----------
    matrix : (n, n) array
        It must be symmetric and positive semi-definite. The latter is checked straight away on up to 600 nodes, and in
        full when a root is needed.

    See Also
    --------
    DistanceCovariance : Stores no matrix, and so suits large meshes.

    Examples
    --------
    >>> hv.DenseCovariance([[4.0, 1.0], [1.0, 9.0]]) @ [1.0, 0.0]
    array([4., 1.])
    """

    def __init__(self, matrix: Any) -> None:
        require_memory(32.0 * np.prod(np.shape(matrix), dtype=float), "a dense covariance", "use hv.DistanceCovariance")
        self._matrix = symmetric_matrix(matrix, "the covariance")
        self._order = order_of_matrix(matrix)
        super().__init__(len(self._matrix))
        # Working with correlations keeps fields in very different units from hiding each other.
        spread = np.sqrt(self._matrix.diagonal())
        self._scale = np.where(spread > 0, spread, spread.max(initial=0) or 1)
        self._correlation(slice(None, None, 1 + len(spread) // 600))

    def _correlation(self, nodes: slice = slice(None)) -> Array:
        """The correlations between some nodes, checked to be positive semi-definite."""
        matrix = self._matrix[nodes, nodes] / self._scale[nodes] / self._scale[nodes, None]
        if len(matrix) and scipy.linalg.lapack.dpotrf(matrix + 1e-5 * np.eye(len(matrix)), clean=False)[1]:
            raise ValueError("the covariance is not positive semi-definite: it has a negative eigenvalue")
        return matrix

    def _apply(self, rows: Array) -> Array:
        return rows @ self._matrix

    @property
    def _controls(self) -> int:
        return self.shape[0]

    @property
    def _work(self) -> float:
        return 4.0 * self._matrix.size

    @cached_property
    def _root(self) -> Root:
        # The ramp parts equal pivots. Rounding would otherwise choose, and so the units would decide each draw.
        # A slight one keeps the order of unequal pivots, and so release 0.1.0's draws, but cannot part very small ones.
        for slope in (1e-8, 1e-2):
            ramp = np.linspace(1, 1 - slope, self.shape[0])
            lower, pivots, rank, _ = scipy.linalg.lapack.dpstrf(self._correlation() * ramp * ramp[:, None], lower=True)
            if rank == len(ramp) and lower.diagonal().min() > 0.01:
                break
        root = np.zeros((len(lower), max(rank, 1)))
        root[pivots - 1, :rank] = np.tril(lower[:, :rank])
        resolution = EPSILON / lower.diagonal()[:rank].min(initial=1)
        return MatrixRoot(root * (self._scale / ramp)[:, None], resolution)

    def _draw_controls(self, count: int, rng: np.random.Generator) -> Array:
        # Rounding may change the rank by one, which must not shift the random numbers.
        return rng.standard_normal((count, self.shape[0]))[:, : self._root.size]

    @cached_property
    def inverse(self) -> LinearOperator | None:
        if self._root.size < self.shape[0] or not self._matrix.diagonal().all():
            return None
        return aslinearoperator(np.linalg.inv(self._correlation()) / self._scale / self._scale[:, None])

    def variance(self) -> Array:
        """The variance at each node, which is the diagonal of B, as an (n,) array."""
        return self._matrix.diagonal().copy()

    def _sandwich(self, operator: LinearMap) -> Array:
        return np.array(operator.apply(np.ascontiguousarray(operator.apply(self._matrix).T)))

    def _sandwich_work(self, count: int) -> float:
        return 4.0 * count * self.shape[0]

    def _stored(self) -> dict[str, Any]:
        return {"matrix": self._matrix}


class DistanceCovariance(Facade, kind="distance"):
    """A covariance on scattered points that depends on their distance: B[i, k] = σᵢ σₖ · correlation(distance).

    It is never stored as a matrix, and has no `sqrt` or `inverse`.

    Parameters
    ----------
    points : (n, 1..3) array or Points
        The position of each entry of the state.
    sigma : float or (n,) array
        σ, the error's standard deviation, in the field's unit, for all nodes or for each.
    correlation : function of distance
        It is usually `SOAR` or `AutoRegressive`, with a length in the unit of `points`. Any positive definite function
        of an array of distances that is 1 at zero works too, on the slower NumPy kernels. Without `vertical`, distance
        is measured over all of a plain array's columns.
    vertical : function of distance, optional
        This is a separate correlation along the last column, or along the vertical coordinate of `Points`. It
        multiplies the other.

    See Also
    --------
    DiffusionCovariance, RecursiveFilterCovariance : Work on a regular grid, and have a root and an inverse.

    Examples
    --------
    >>> B = hv.DistanceCovariance([0.0, 5.0, 10.0], sigma=1.0, correlation=hv.SOAR(length=5.0))
    >>> (B @ [1.0, 0.0, 0.0]).round(3)
    array([1.   , 0.736, 0.406])
    """

    def __init__(self, points: Any, sigma: Any, correlation: Any, *, vertical: Any = None) -> None:
        if correlation is None:
            raise ValueError("correlation must be a function of distance, such as hv.SOAR(length=...)")
        self.points = split_points(points, correlation, vertical)
        self.correlation, self.vertical = correlation, vertical
        tapers = as_taper(correlation, "correlation"), as_taper(vertical, "vertical")
        for taper in tapers:
            if not taper._definite:
                raise ValueError(f"{taper} is not positive semi-definite; use hv.SOAR or hv.GaspariCohn")
        self._sigma = node_sigma(sigma, len(self.points))
        placed, spread = order_of_points(self.points), order_of(sigma, units=True)
        check_order(placed, spread, "the points and sigma")
        self._order = (*spread, *placed)
        super().__init__(KernelForm(four_rows(self.points), self._sigma[None], tapers, np.float64))

    def _partitioned(self) -> None:
        return None

    def _stored(self) -> dict[str, Any]:
        return {"points": self.points, "sigma": self._sigma, "correlation": self.correlation, "vertical": self.vertical}


class _Foreign(Covariance):
    """Any symmetric LinearOperator, such as the one that ``0.5 * B`` makes."""

    def __init__(self, operator: LinearOperator) -> None:
        if operator.shape[0] != operator.shape[1]:
            raise ValueError(f"the covariance must be square, not of shape {operator.shape}")
        super().__init__(operator.shape[0])
        self._operator = operator
        x = np.random.default_rng(0).standard_normal((2, self.shape[0]))
        (first, cross), (other, second) = self._apply(x) @ x.T
        if not (first >= 0 and second >= 0 and abs(cross - other) <= 1e-5 * (first + second)):
            raise ValueError("the covariance is not symmetric and positive semi-definite")

    def _apply(self, rows: Array) -> Array:
        return np.array([as_array(self._operator @ row.copy(), "the covariance's product", scan=False) for row in rows])


def as_covariance(value: Any, purpose: str = "") -> Covariance:
    """A covariance from one of ours, a LinearOperator, or a matrix."""
    if isinstance(value, Covariance):
        return value
    if isinstance(value, LinearOperator) or scipy.sparse.issparse(value):
        return _Foreign(aslinearoperator(value))
    if (isinstance(value, list) or hasattr(value, "__array__")) and np.shape(value)[1:] == np.shape(value)[:1] != ():
        return DenseCovariance(value)
    shape = f" of shape {value.shape}" if hasattr(value, "shape") else ""
    raise ValueError(
        f"expected a covariance{purpose}, such as hv.EnsembleCovariance(members) or "
        f"hv.DiagonalCovariance(sigma, size=n), or an n × n matrix, not {type(value).__name__}{shape}"
    )


def full_root(covariance: Covariance) -> Root:
    """The covariance's own root, or else one of its whole matrix."""
    return covariance._root or DenseCovariance(covariance @ np.eye(covariance.shape[0]))._root


def checked_model_error(model_error: Any, size: int) -> Covariance | None:
    """Q, if there is one."""
    errors = None if model_error is None else as_covariance(model_error, " as model_error")
    if errors is not None and errors.shape[0] != size:
        raise ValueError(f"model_error has {errors.shape[0]} nodes, but the state has {size}")
    return errors
