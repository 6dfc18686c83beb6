"""Square roots V of covariances, B = V Vᵀ, acting on rows, and B^½ z for a covariance that has none."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar._warnings import ConvergenceWarning, warn
from hyvar.covariance._single import SingleRoot
from hyvar.kernels import EPSILON
from hyvar.observations import LinearMap


def batches(count: int, length: int) -> Iterator[slice]:
    """Slices of `count` rows, each of `length` values, that take some tens of megabytes at a time."""
    step = max(1, min(240, 2**22 // max(length, 1)))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def unit_rows(span: slice, size: int) -> Array:
    return np.eye(span.stop - span.start, size, span.start)


class Root:
    """A `nodes` × `size` matrix V. `work` is the rough number of multiply-adds in one product."""

    resolution = EPSILON
    """The relative rounding error of V's entries."""
    is_whole = True
    """False if other processes hold more of its rows."""

    def __init__(self, nodes: int, size: int, work: float) -> None:
        self.nodes, self.size, self.work = nodes, size, work

    @cached_property
    def single(self) -> SingleRoot | None:
        """V with products in single precision, if it has such and is within their range."""
        return None

    def expand(self, control: Array) -> Array:
        """V χ for each row χ, as a new array."""
        raise NotImplementedError

    def contract(self, values: Array) -> Array:
        """Vᵀ e for each row e."""
        raise NotImplementedError

    def update(self, control: Array, background: Array, state: Array) -> Array:
        """As `expand`, also writing the background plus that to `state`."""
        increment = self.expand(control)
        np.add(background, increment, out=state)
        return increment

    def pull(self, values: Array, predicted: Array, precision: Array) -> tuple[Array, Array]:
        """Vᵀ(precision · z) and ‖z‖² for z = precision · (values - predicted), with NaN as zero."""
        z = whitened(values, predicted, precision)
        return self.contract(z * precision), np.einsum("ki,ki->k", z, z)

    def misfit(self, control: Array, innovation: Array, precision: Array, huber: float = np.inf) -> tuple[float, Array]:
        """The Huber loss of precision · (V χ - innovation), and its gradient."""
        value, slope = kernels.huber_loss(precision * (self.expand(control[None])[0] - innovation), huber)
        return value, self.contract((precision * slope)[None])[0]

    def normal(self, control: Array, precision: Array) -> Array:
        """Vᵀ diag(precision²) V χ for each row χ."""
        spans = batches(len(control), self.nodes)
        return np.vstack([self.contract(self.expand(control[span]) * precision**2) for span in spans])

    def gram(self, precision: Array) -> Array:
        """Vᵀ diag(precision²) V."""
        if self.nodes * self.size <= 2**24:
            matrix = self.dense() * precision[:, None]
            return matrix.T @ matrix
        gram = self.normal(np.eye(self.size), precision)
        return (gram + gram.T) / 2

    def gram_work(self) -> float:
        return self.size * 2.0 * self.work

    def rows(self, nodes: Indices) -> Array:
        """Some rows of V."""
        result = np.empty((len(nodes), self.size))
        for span in batches(len(nodes), max(self.nodes, self.size)):
            units = np.zeros((span.stop - span.start, self.nodes))
            units[np.arange(len(units)), nodes[span]] = 1
            result[span] = self.contract(units)
        return result

    def dense(self) -> Array:
        """All of V."""
        if self.nodes <= self.size:
            return self.rows(np.arange(self.nodes))
        result = np.empty((self.nodes, self.size))
        for span in batches(self.size, self.nodes):
            result[:, span] = self.expand(unit_rows(span, self.size)).T
        return result

    def total(self, values: Any) -> Any:
        """A sum over these rows of V, completed with those that are held elsewhere."""
        return values

    def stacked(self, rows: Array) -> Array:
        """Rows that belong to these rows of V, with those that are held elsewhere."""
        return rows

    def share(self, count: int) -> slice:
        """Where `count` such rows come among the `stacked` ones."""
        return slice(count)

    def through(self, operator: LinearMap) -> "Root":
        """H V."""
        return self if operator.is_identity else _Observed(operator, self)


def whitened(values: Array, predicted: Array, precision: Array) -> Array:
    """precision · (values - predicted), with zero for what is missing."""
    z: Array = np.subtract(values, predicted, dtype=np.float64) * precision
    z[np.isnan(z)] = 0
    return z


class MatrixRoot(Root):
    def __init__(self, matrix: Array, resolution: float = EPSILON) -> None:
        super().__init__(matrix.shape[0], matrix.shape[1], matrix.size)
        self._matrix, self.resolution = matrix, resolution

    def expand(self, control: Array) -> Array:
        return control @ self._matrix.T

    def contract(self, values: Array) -> Array:
        return values @ self._matrix

    def gram_work(self) -> float:
        return self.work * self.size / 2

    def rows(self, nodes: Indices) -> Array:
        return self._matrix[nodes]


class SchurRoot(Root):
    """V[i, (j, l)] = X[i, j] L[i, l], kept as its two factors and applied by the kernels."""

    def __init__(self, factors: kernels.Factors) -> None:
        super().__init__(factors.nodes, factors.size, factors.nodes * (factors.size + 4.0 * factors.data.shape[1]))
        self.factors, self.resolution = factors, float(np.finfo(factors.data.dtype).eps)

    @classmethod
    def from_rows(cls, rows: Array, members: int, dtype: DTypeLike) -> "SchurRoot":
        """From the rows of Xᵀ followed by those of Lᵀ."""
        data = kernels.pack(rows, kernels.allocate(len(rows), rows.shape[1], dtype))
        return cls(kernels.Factors(data, rows.shape[1], members))

    @cached_property
    def single(self) -> SingleRoot | None:
        single = SingleRoot(self.factors)
        return single if single.in_range else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "single"}

    def _is_plain_product(self, steps: int) -> bool:
        """Whether to form V and call BLAS. The kernels divide their work by nodes, so a short, wide V starves them."""
        return steps >= 10 and self.nodes < min(192, self.size) and self.nodes * self.size <= 2**22

    def expand(self, control: Array) -> Array:
        if self._is_plain_product(len(control)):
            return control @ self.dense().T
        return kernels.expand(self.factors, control)

    def update(self, control: Array, background: Array, state: Array) -> Array:
        if state.dtype == np.float32 and self.single is not None and self.single.can_expand(control):
            return self.single.update(control, background, state)
        if self._is_plain_product(len(control)) or state.dtype == np.float32:
            return super().update(control, background, state)
        return kernels.expand(self.factors, control, background, state)

    def contract(self, values: Array) -> Array:
        if self._is_plain_product(len(values)):
            return values @ self.dense()
        return kernels.contract(self.factors, values)[0]

    def pull(self, values: Array, predicted: Array, precision: Array) -> tuple[Array, Array]:
        if self._is_plain_product(len(values)):
            return super().pull(values, predicted, precision)
        if values.dtype == predicted.dtype == np.float64:
            return kernels.contract(self.factors, values, predicted, precision)
        pulled, squares = np.empty((len(values), self.size)), np.empty(len(values))
        for span in batches(len(values), self.nodes):
            innovation = np.subtract(values[span], predicted[span], dtype=np.float64)
            pulled[span], squares[span] = kernels.contract(self.factors, innovation, None, precision)
        return pulled, squares

    def misfit(self, control: Array, innovation: Array, precision: Array, huber: float = np.inf) -> tuple[float, Array]:
        return kernels.misfit(self.factors, control, innovation, precision, huber)

    def normal(self, control: Array, precision: Array) -> Array:
        if len(control) > 1:
            return super().normal(control, precision)
        return self.misfit(np.ascontiguousarray(control[0]), np.zeros(self.nodes), precision)[1][None]

    def gram(self, precision: Array) -> Array:
        if self._is_plain_product(self.size):
            return super().gram(precision)
        return kernels.gram(self.factors, precision)

    def gram_work(self) -> float:
        return self.work * self.size / 3

    def rows(self, nodes: Indices) -> Array:
        x, modes = np.hsplit(kernels.gather(self.factors.data, nodes), [self.factors.members])
        return (x[:, :, None] * modes[:, None]).reshape(len(nodes), self.size)

    def dense(self) -> Array:
        return self.rows(np.arange(self.nodes))


class _Observed(Root):
    def __init__(self, operator: LinearMap, root: Root) -> None:
        super().__init__(operator.shape[0], root.size, root.work + operator.work)
        self._operator, self._root, self.resolution = operator, root, root.resolution

    def expand(self, control: Array) -> Array:
        spans = batches(len(control), self._root.nodes)
        return np.vstack([self._operator.apply(self._root.expand(control[span])) for span in spans])

    def contract(self, values: Array) -> Array:
        spans = batches(len(values), self._root.nodes)
        return np.vstack([self._root.contract(self._operator.transpose(values[span])) for span in spans])


class JoinedRoot(Root):
    """Roots side by side, each scaled and acting on its own slot of the state. Slots may overlap."""

    def __init__(self, nodes: int, parts: Sequence[tuple[float, Root, slice | Indices]]) -> None:
        roots = [root for _, root, _ in parts]
        super().__init__(nodes, sum(root.size for root in roots), sum(root.work for root in roots))
        self._parts, self.resolution = parts, max(root.resolution for root in roots)
        self._edges = np.cumsum([root.size for root in roots])[:-1]

    def expand(self, control: Array) -> Array:
        result = np.zeros((len(control), self.nodes))
        for (scale, root, slot), own in zip(self._parts, np.hsplit(control, self._edges), strict=True):
            result[:, slot] += root.expand(scale * own)
        return result

    def contract(self, values: Array) -> Array:
        parts = (scale * root.contract(np.ascontiguousarray(values[:, slot])) for scale, root, slot in self._parts)
        return np.hstack(list(parts))


def root_times(apply: Callable[[Array], Array], noise: Array, scale: Array) -> Array:
    """S C^½ z for each row z, where B = S C S and S is the diagonal `scale`, which is zero only where B is.

    The root of B itself would lose a field with small numbers in the rounding error of one with large numbers.
    """
    size, inverse = len(scale), _reciprocal(scale)

    def scaled(rows: Array) -> Array:
        return apply(rows * inverse) * inverse

    if size > 1000:
        return np.array([_lanczos(scaled, z) for z in noise]) * scale
    values, vectors = np.linalg.eigh(scaled(np.eye(size)))
    return (noise @ vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scale


def _reciprocal(scale: Array) -> Array:
    return np.asarray(np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0))


def balancing_scale(apply: Callable[[Array], Array], size: int) -> Array:
    """A `scale` for `root_times` from a few hundred products, where the variance would take one for each node.

    It gives every row of C about unit length, as judged by fixed probes, and so it changes with each node's unit just
    as the standard deviation does. Each round halves the error in its logarithm.
    """
    probes, scale = np.random.default_rng(0).standard_normal((8, size)), np.ones(size)
    for _ in range(60):
        inverse = _reciprocal(scale)
        change = np.mean((apply(probes * inverse) * inverse) ** 2, axis=0) ** 0.25
        scale *= change
        if np.abs(change[scale > 0] - 1).max(initial=0) < 1e-7:
            break
    return scale


def _lanczos(apply: Callable[[Array], Array], z: Array, tolerance: float = 1e-4, limit: int = 500) -> Array:
    """Chow and Saad, "Preconditioned Krylov Subspace Methods for Sampling Multivariate Gaussian Distributions"."""
    length = np.linalg.norm(z)
    basis, previous = z[None] / length, np.zeros(0)
    diagonal: list[float] = []
    below: list[float] = []
    for _ in range(limit):
        direction = apply(basis[-1:])[0]
        diagonal.append(direction @ basis[-1])
        for _ in range(2):
            direction = direction - (basis @ direction) @ basis
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, below)
        weights = vectors @ (np.sqrt(np.maximum(values, 0)) * vectors[0])
        below.append(float(np.linalg.norm(direction)))
        settled = np.linalg.norm(weights - np.append(previous, 0)) <= tolerance * np.linalg.norm(weights)
        if settled or below[-1] <= 1e-12 * values[-1]:
            break
        basis, previous = np.vstack([basis, direction / below[-1]]), weights
    else:
        warn(f"a draw from this covariance had not settled after {limit} products", ConvergenceWarning)
    return length * weights @ basis[: len(weights)]
