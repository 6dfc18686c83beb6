"""The members as the readings see them, Y = R^-½ H X, and the innovation d = R^-½ (y - H x̄), for the LETKF."""

import math
from collections.abc import Sequence

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar.covariance import slivers
from hyvar.innovations import Readings


def whitened(seen: Sequence[tuple[Readings, Array]]) -> tuple[Array, Array, Sequence[Indices]]:
    """Y and d for all the readings together, and which of each step's are present."""
    Y, d, present = zip(*(readings.whitened(rows) for readings, rows in seen), strict=True)
    return _finite(Y[0] if len(Y) == 1 else np.hstack(Y)), np.hstack(d), present


def _finite(Y: Array) -> Array:
    if not np.isfinite(np.einsum("ji,ji->", Y, Y)):
        raise ValueError("the members' spread divided by sigma overflows; rescale the field or raise sigma")
    return Y


class StoredImage:
    """Y and d for the local analyses, found once."""

    def __init__(self, seen: Sequence[tuple[Readings, Array]]) -> None:
        Y, self._d, self.present = whitened(seen)
        self._Y = np.ascontiguousarray(Y.T)

    def near(self, readings: Indices) -> tuple[Array, Array, Indices]:
        """Yᵀ and d for at least these of the readings that are present, and where each is among them."""
        return self._Y, self._d, readings


class LocalImage:
    """Y and d where every node is observed. Y would be as large as the ensemble, so it is found as it is needed."""

    def __init__(self, readings: Readings, members: Array) -> None:
        self._readings, self._members = readings, members
        self.present = [np.flatnonzero(~np.isnan(readings.values) & ~np.isnan(members[0]))]

    @staticmethod
    def suits(seen: Sequence[tuple[Readings, Array]]) -> bool:
        (readings, members), *others = seen
        everywhere = readings.linear is not None and readings.linear.is_identity
        return everywhere and readings.given.error_covariance is None and not others and members.size > 2**19

    def near(self, readings: Indices) -> tuple[Array, Array, Indices]:
        """As for `StoredImage`."""
        wanted = np.zeros(len(self.present[0]), dtype=bool)
        wanted[readings] = True
        used, place = np.flatnonzero(wanted), np.empty(len(wanted), dtype=np.int64)
        place[used] = np.arange(len(used))
        nodes = self.present[0][used]
        seen, sigma = self._members.take(nodes, axis=1), self._readings.sigma[nodes]
        d = (self._readings.values[nodes] - seen.mean(axis=0)) / sigma
        seen -= seen[0].copy()
        seen -= seen.mean(axis=0)
        seen /= sigma
        return _finite(seen).T, d, place[readings]


def _compressed(observed: Array, innovation: Array) -> tuple[Array, Array]:
    """At most N + 1 readings with the same Yᵀ Y and Yᵀ d, from a QR factorisation that takes in a few at a time."""
    size = len(observed)
    upper = np.zeros((0, size + 1))
    with kernels.serial_blas:
        for span in slivers(len(innovation), size):
            rows = np.column_stack([observed[:, span].T, innovation[span]])
            upper = np.asarray(np.linalg.qr(np.vstack([upper, rows]), mode="r"))
    return upper[:, :size].T, upper[:, size]


def global_transform(observed: Array, innovation: Array) -> Array:
    """w + W for every node alike, as the matrix that multiplies the anomalies from the left."""
    scale = math.sqrt(len(observed) - 1)
    if np.einsum("ji,ji->", observed, observed) > kernels.STIFF * scale**2:
        mean, root = kernels.stiff_transform(observed.T / scale, innovation / scale)
        return root + mean
    if len(innovation) > 100 * len(observed):
        observed, innovation = _compressed(observed, innovation)
    left, values, right = np.linalg.svd(observed / scale, full_matrices=False)
    shrink = 1 / np.hypot(1, values)
    shift = left @ (values * shrink**2 * (right @ innovation)) / scale
    return np.asarray(np.eye(len(observed)) + (left * (shrink - 1)) @ left.T + shift)
