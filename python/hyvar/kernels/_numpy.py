"""The NumPy twin of every compiled kernel, with the same arguments. cpp/kernels.hpp states what each does.

They take the same float32 arrays as the compiled ones, but multiply and add in double.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from hyvar._checks import Array, Indices
from hyvar.kernels._staircase import STIFF, stiff_transform

BLOCK = 32
ONE, GASPARI_COHN, COSINE, INVERSE_QUADRATIC, AUTO_REGRESSIVE = range(5)

Packed: TypeAlias = NDArray[Any]
Keys: TypeAlias = NDArray[np.uint64]
TaperSpec: TypeAlias = tuple[int, float, tuple[float, ...]] | Callable[[Array], Array]


def unpack(data: Packed, nodes: int) -> Array:
    """The (rows, nodes) array that `data` holds."""
    rows, whole = np.empty((data.shape[1], nodes)), nodes // BLOCK
    rows[:, : whole * BLOCK].reshape(len(rows), whole, BLOCK)[:] = data[:whole].transpose(1, 0, 2)
    if nodes % BLOCK:
        rows[:, whole * BLOCK :] = data[whole, :, : nodes % BLOCK]
    return rows


def _chunks(data: Packed, nodes: int, per_node: int) -> Iterator[tuple[slice, Array]]:
    """Runs of nodes with their rows, short enough that temporaries of `per_node` values a node stay small."""
    blocks = max(1, 2**19 // (BLOCK * max(per_node, data.shape[1], 1)))
    for first in range(0, len(data), blocks):
        span = slice(first * BLOCK, min((first + blocks) * BLOCK, nodes))
        yield span, unpack(data[first : first + blocks], span.stop - span.start)


def _root(rows: Array, members: int) -> Array:
    return (rows[:members, None] * rows[None, members:]).reshape(-1, rows.shape[1])


def pack(
    source: Array, order: Indices | None, centre: bool, scale: float, result: Packed, first: int, threads: int
) -> None:
    count, nodes = source.shape
    for block in range(0, len(result), 256):
        span = slice(block * BLOCK, min((block + 256) * BLOCK, nodes))
        values = source[:, span if order is None else order[span]]
        if centre and count:
            values = values - values[0]
            values -= values.mean(axis=0)
        blocks = len(result[block : block + 256])
        padded = np.zeros((count, blocks * BLOCK))
        padded[:, : values.shape[1]] = np.where(np.isnan(values), 0, scale * values)
        with np.errstate(over="ignore"):
            result[block : block + 256, first : first + count] = padded.reshape(count, blocks, BLOCK).swapaxes(0, 1)


def row_sums(values: Array, sums: Array, threads: int) -> None:
    with np.errstate(invalid="ignore", over="ignore"):
        values.sum(axis=1, dtype=np.float64, out=sums)


def expand(
    data: Packed,
    nodes: int,
    members: int,
    control: Array,
    background: Array | None,
    increment: Array,
    state: Array | None,
    threads: int,
) -> None:
    for span, rows in _chunks(data, nodes, control.shape[1]):
        if len(control) == 1:
            increment[0, span] = np.einsum("li,li->i", control.reshape(members, -1).T @ rows[:members], rows[members:])
        else:
            increment[:, span] = control @ _root(rows, members)
    if background is not None:
        np.add(background, increment, out=state)


def contract(
    data: Packed,
    nodes: int,
    members: int,
    values: Array,
    background: Array | None,
    precision: Array | None,
    control: Array,
    squares: Array,
    threads: int,
) -> None:
    control[:] = squares[:] = 0
    for span, rows in _chunks(data, nodes, control.shape[1]):
        z = weighted = values[:, span].astype(np.float64) - (0 if background is None else background[:, span])
        if precision is not None:
            z = precision[span] * np.where(np.isnan(z), 0, z)
            weighted = precision[span] * z
        squares += np.einsum("ki,ki->k", z, z)
        if len(control) == 1:
            control += (rows[:members] @ (rows[members:] * weighted).T).ravel()
        else:
            control += weighted @ _root(rows, members).T


def huber_loss(z: Array, huber: float) -> tuple[float, Array]:
    """The sum of z²/2, continued linearly past ±huber, and its derivative."""
    clipped = np.clip(z, -huber, huber)
    return float(clipped @ (z - clipped / 2)), clipped


def misfit(
    data: Packed,
    nodes: int,
    members: int,
    control: Array,
    innovation: Array,
    precision: Array,
    huber: float,
    gradient: Array,
    threads: int,
) -> float:
    value = gradient[:] = 0.0
    for span, rows in _chunks(data, nodes, 0):
        x, modes = rows[:members], rows[members:]
        field = np.einsum("li,li->i", control.reshape(members, -1).T @ x, modes)
        loss, slope = huber_loss(precision[span] * (field - innovation[span]), huber)
        value += loss
        gradient += (x @ (modes * (precision[span] * slope)).T).ravel()
    return value


def gram(data: Packed, nodes: int, members: int, precision: Array, result: Array, threads: int) -> None:
    result[:] = 0
    for span, rows in _chunks(data, nodes, min(len(result), 512)):
        whitened = _root(rows, members) * precision[span]
        result += whitened @ whitened.T


def taper(spec: TaperSpec, distance: Array) -> Array:
    """A taper's values at these distances."""
    if callable(spec):
        return spec(distance)
    shape, scale, polynomial = spec
    z = distance / scale
    if shape == GASPARI_COHN:
        z = np.minimum(2 * z, 2)
        inner = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
        return np.where(z < 1, inner, np.square(np.square(2 - z)) * (z * (z + 2) - 0.5) / (12 * np.maximum(z, 1)))
    if shape == COSINE:
        return (1 + np.cos(np.pi * np.clip(2 * z - 1, 0, 1))) / 2
    if shape == INVERSE_QUADRATIC:
        return 1 / (1 + z * z)
    if shape == AUTO_REGRESSIVE:
        z = np.minimum(z, 600)
        return np.where(z < 600, np.polyval(polynomial, z) * np.exp(-z), 0)
    return np.ones_like(z)


def correlate(
    positions: Packed,
    features: Packed,
    nodes: int,
    order: Indices | None,
    source_positions: Array,
    source_features: Array,
    horizontal: TaperSpec,
    vertical: TaperSpec,
    weights: Array | None,
    result: Array,
    threads: int,
) -> None:
    for span, at in _chunks(positions, nodes, 4 * len(source_positions)):
        squares = [np.square(source_positions[:, axis, None] - at[axis]) for axis in range(4)]
        block = taper(horizontal, np.sqrt(squares[0] + squares[1] + squares[2])) * taper(vertical, np.sqrt(squares[3]))
        if features.shape[1]:
            own = features[span.start // BLOCK : -(-span.stop // BLOCK)]
            block *= source_features @ unpack(own, at.shape[1])
        result[:, span if order is None else order[span]] = block if weights is None else weights @ block


def split_mix(key: int, counters: Indices) -> Keys:
    """Outputs of SplitMix64 at the given counters."""
    z = np.uint64(key) + (counters.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def normals(key: int, ids: Indices, result: Array, threads: int) -> None:
    bits = split_mix(key, ids)
    u, v = ((half + 0.5) * 2.0**-31 for half in (bits >> np.uint64(33), bits & np.uint64(0x7FFFFFFF)))
    result[:] = np.sqrt(-2 * np.log(u)) * np.cos(np.pi * v)


def sample(
    history: Array, bounds: Indices, weights: Array, keys: Keys | None, ids: Indices | None, result: Array, threads: int
) -> None:
    for j, member in enumerate(result):
        group = slice(bounds[j], bounds[j + 1])
        with np.errstate(invalid="ignore"):
            shifted = np.subtract(history[group], history[group][0], dtype=np.float64)
            mean = weights[group] @ shifted
            if keys is not None and ids is not None:
                normals(int(keys[j]), ids, member, threads)
                mean += member * np.sqrt(np.maximum(weights[group] @ shifted**2 - mean**2, 0))
            member[:] = history[group][0] + mean


def waves(
    positions: Packed,
    features: Packed,
    nodes: int,
    order: Indices | None,
    turns: Array,
    amplitudes: Array,
    result: Array,
    threads: int,
) -> None:
    for span, at in _chunks(positions, nodes, 8 * turns.shape[1]):
        own = unpack(features[span.start // BLOCK : -(-span.stop // BLOCK)], at.shape[1])
        for draw, phases, weights in zip(result, 2 * np.pi * turns, amplitudes, strict=True):
            sums = weights.T @ np.cos(phases[:, :4] @ at + phases[:, 4:])
            draw[span if order is None else order[span]] = np.einsum("ji,ji->i", sums, own)


def recursive_filter(x: Array, coefficients: Array, reverse: bool, threads: int) -> None:
    from scipy.signal import lfilter  # slow to import, and only this twin needs it

    if x.size:
        view = x[:, ::-1] if reverse else x
        view[:] = lfilter(coefficients[:1], np.r_[1, -coefficients[1:]], view, axis=1)


def tridiagonal(x: Array, pivots: Array, ratios: Array, threads: int) -> None:
    # The ratio at each line's end is zero, so all the lines are one system.
    x[:] = lapack.dpttrs(pivots, ratios, x.reshape(len(x), len(pivots)).T, overwrite_b=True)[0].T.reshape(x.shape)


def letkf(
    anomalies: Array,
    observed: Array,
    innovation: Array,
    indptr: Indices,
    indices: Indices,
    weights: Array,
    result: Array,
    threads: int,
) -> None:
    degrees = len(anomalies) - 1
    for node, x in enumerate(anomalies.T):
        near = slice(indptr[node], indptr[node + 1])
        local = observed[indices[near]]
        tapered = local.T * weights[near] / degrees
        hessian = tapered @ local
        if hessian.trace() > STIFF:
            scale = np.sqrt(weights[near] / degrees)
            mean, root = stiff_transform(local * scale[:, None], innovation[indices[near]] * scale)
            result[:, node] = x @ root + x @ mean
            continue
        values, vectors = np.linalg.eigh(hessian)
        values, rotated = 1 + np.maximum(values, 0), x @ vectors
        shift = (rotated / values) @ (vectors.T @ (tapered @ innovation[indices[near]]))
        result[:, node] = vectors @ (rotated / np.sqrt(values)) + shift
