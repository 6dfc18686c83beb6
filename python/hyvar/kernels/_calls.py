"""The kernels as functions that allocate their results. Arguments are already C-ordered float64.

`row_sums` and `sample` also read float32. `expand`, `contract` and `misfit` work in single precision if the factors and
all their other arrays are float32. Sums over nodes come back as float64 even then.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hyvar._checks import Array, Indices
from hyvar.kernels import _numpy
from hyvar.kernels._backend import backend
from hyvar.kernels._numpy import BLOCK, Keys, Packed, TaperSpec
from hyvar.kernels._threads import threads


class Factors(NamedTuple):
    """X and L of V[i, (j, l)] = X[i, j] L[i, l]: each block of nodes has X's rows, then L's."""

    data: Packed
    nodes: int
    members: int

    @property
    def size(self) -> int:
        return self.members * (self.data.shape[1] - self.members)


def allocate(rows: int, nodes: int, dtype: DTypeLike = np.float64) -> Packed:
    """An empty (blocks, rows, BLOCK) array that starts on a cache line."""
    shape = (-(-nodes // BLOCK), rows, BLOCK)
    size = shape[0] * rows * BLOCK
    raw = np.empty(size + 16, dtype)
    skip = -raw.ctypes.data % 64 // raw.itemsize
    return raw[skip : skip + size].reshape(shape)


def pack(
    source: Array,
    into: Packed,
    first: int = 0,
    *,
    order: Indices | None = None,
    centre: bool = False,
    scale: float = 1.0,
) -> Packed:
    """Write scale · (source[:, order], less its mean row if `centre`) to rows from `first` on; NaN becomes 0."""
    backend().pack(np.ascontiguousarray(source), order, centre, scale, into, first, threads())
    return into


def gather(data: Packed, nodes: Indices) -> Array:
    """The (len(nodes), rows) values of some packed nodes."""
    return np.ascontiguousarray(data[nodes // BLOCK, :, nodes % BLOCK], dtype=np.float64)


def row_sums(values: Array) -> Array:
    """The sum of each row, which is finite only if the row is."""
    sums = np.empty(len(values))
    backend().row_sums(values, sums, threads())
    return sums


def expand(factors: Factors, control: Array, background: Array | None = None, state: Array | None = None) -> Array:
    """V χ for each row χ of `control`. If given, `state` receives it added to `background`."""
    increment = np.empty((len(control), factors.nodes), control.dtype)
    backend().expand(*factors, np.ascontiguousarray(control), background, increment, state, threads())
    return increment


def contract(
    factors: Factors, values: Array, background: Array | None = None, precision: Array | None = None
) -> tuple[Array, Array]:
    """Vᵀ(precision · z) and ‖z‖² for each row of z = precision · (values - background).

    With `precision`, NaN marks a missing value and counts as zero.
    """
    control, squares = np.empty((len(values), factors.size)), np.empty(len(values))
    background = None if background is None else np.ascontiguousarray(background)
    backend().contract(*factors, np.ascontiguousarray(values), background, precision, control, squares, threads())
    return control, squares


def misfit(
    factors: Factors, control: Array, innovation: Array, precision: Array, huber: float = np.inf
) -> tuple[float, Array]:
    """The Huber loss of precision · (V χ - innovation) and its gradient, in one pass over the nodes."""
    gradient = np.empty(factors.size)
    return backend().misfit(*factors, control, innovation, precision, huber, gradient, threads()), gradient


def gram(factors: Factors, precision: Array) -> Array:
    """Vᵀ diag(precision²) V."""
    result = np.empty((factors.size, factors.size))
    backend().gram(*factors, precision, result, threads())
    return result


class Cloud(NamedTuple):
    """Packed positions (three horizontal rows, one vertical) and features; packed node i is node order[i]."""

    positions: Packed
    features: Packed
    nodes: int
    order: Indices | None


def correlate(
    cloud: Cloud,
    positions: Array,
    features: Array,
    horizontal: TaperSpec,
    vertical: TaperSpec,
    weights: Array | None = None,
) -> Array:
    """`weights` times C, or C itself, where C[s, i] is the tapered dot product of source s's and node i's features."""
    result = np.empty((len(positions if weights is None else weights), cloud.nodes))
    weights = None if weights is None else np.ascontiguousarray(weights)
    module = _numpy if callable(horizontal) or callable(vertical) else backend()
    module.correlate(*cloud, positions, features, horizontal, vertical, weights, result, threads())
    return result


def normals(key: int, ids: Indices) -> Array:
    """One standard normal for each id, which depends on nothing but the key and the id."""
    result = np.empty(len(ids))
    backend().normals(key, ids, result, threads())
    return result


def sample(
    history: Array, bounds: Indices, weights: Array, keys: Keys | None = None, ids: Indices | None = None
) -> Array:
    """Weighted means of groups of rows; with `keys`, plus the group's standard deviation times a normal."""
    result = np.empty((len(bounds) - 1, history.shape[1]))
    backend().sample(history, bounds, weights, keys, ids, result, threads())
    return result


def waves(cloud: Cloud, turns: Array, amplitudes: Array, result: Array) -> None:
    """result[k, i] = Σ cos(2π turns[k, w] · (position i, 1)) (amplitudes[k, w] · features i), over the waves w."""
    backend().waves(*cloud, turns, amplitudes, result, threads())


def recursive_filter(x: Array, coefficients: Array, reverse: bool) -> None:
    """y[i] = c₀ x[i] + c₁ y[i-1] + c₂ y[i-2] + c₃ y[i-3], in place along the middle of three axes."""
    backend().recursive_filter(x, np.ascontiguousarray(coefficients, np.float64), reverse, threads())


def tridiagonal(x: Array, pivots: Array, ratios: Array) -> None:
    """Solve in place along the last axis of (K, ..., length), with the factors that dpttrf gives for all the lines."""
    backend().tridiagonal(x.reshape(len(x), len(pivots) // x.shape[-1], x.shape[-1]), pivots, ratios, threads())


def letkf(
    anomalies: Array, observed: Array, innovation: Array, indptr: Indices, indices: Indices, weights: Array
) -> Array:
    """Analysis members less the background mean.

    `observed` (p, N) and `innovation` are already divided by sigma. Row i of the CSR triple lists node
    i's observations and their taper weights.
    """
    result = np.empty(anomalies.shape)
    arrays = map(np.ascontiguousarray, (anomalies, observed, innovation, indptr, indices, weights))
    backend().letkf(*arrays, result, threads())
    return result
