"""The inverse covariance of each step's readings, where every step may lack different ones.

With D the inverse for the whole network, a step that lacks the readings m has D - D_:m (D_mm)⁻¹ D_m:. A step that
lacks most of them, or has a noise of its own, is quicker to factor afresh. Both have the form c D ∓ U Uᵀ with a
narrow U, so no step needs a p × p matrix of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hyvar._checks import Array, Indices, Mask
from hyvar.innovations import identity_outside, log_determinant_from

# Added to the diagonal as a share of it, so that sensors at one position can be factored whatever their noise.
_JITTER = 1e-10
# The most numbers in one group's U, and in all of them if they are to be kept.
_GROUP, _KEPT = 2**21, 2**24


def lower_root(matrix: Array) -> Array:
    """The Cholesky factor of a covariance that may be singular."""
    for jitter in (_JITTER, 1e-7):
        root, failed = lapack.dpotrf(matrix + np.diag(jitter * matrix.diagonal()), lower=True)
        if not failed:
            return np.asarray(root)
    raise np.linalg.LinAlgError("the error model is not positive definite at the sensors")


def lower_inverse(root: Array) -> Array:
    return np.asarray(lapack.dtrtri(root, lower=True)[0]) if len(root) else root


class StepGroup(NamedTuple):
    """Steps whose inverse is D - U Uᵀ if they are `downdated`, and otherwise U Uᵀ. `columns` holds each Uᵀ."""

    steps: Indices
    downdated: bool
    columns: Array
    log_determinant: float

    @property
    def sign(self) -> float:
        return -1.0 if self.downdated else 1.0


class StepWeights:
    """D_k for a covariance `shared` by the steps, and (p,) or (K, p) variances of `noise`."""

    def __init__(self, shared: Array, noise: Array, present: Mask) -> None:
        self._shared, self._noise, self.present = shared, np.broadcast_to(noise, present.shape), present
        counts, size = present.sum(axis=1), len(shared)
        self._downdated = (2 * counts > size) & (noise.ndim == 1)
        self._widths = np.where(self._downdated, size - counts, counts)
        self.whole, self._log_determinant = np.zeros((size, size)), 0.0
        if self._downdated.any():
            root = lower_root(shared + np.diag(noise))
            inverse = lower_inverse(root)
            self.whole, self._log_determinant = inverse.T @ inverse, log_determinant_from(root)
        small = self._widths.sum() * size <= _KEPT
        self._kept = list(self.groups(np.arange(len(present)))) if small else None

    def __iter__(self) -> Iterator[StepGroup]:
        return self.some(np.arange(len(self.present)))

    def forget(self) -> None:
        """Let go of the groups, which can be made again."""
        self._kept = None

    def some(self, steps: Indices) -> Iterator[StepGroup]:
        """As `groups`, but those of the whole series may be known already."""
        return iter(self._kept) if self._kept is not None and len(steps) == len(self.present) else self.groups(steps)

    def groups(self, steps: Indices) -> Iterator[StepGroup]:
        """These steps, sorted so that a group's U are about as wide as each other."""
        keys = 2 * np.ceil(2 * np.log2(self._widths[steps] + 1)) + self._downdated[steps]
        for key in np.unique(keys):
            alike = steps[keys == key]
            length = max(_GROUP // (len(self.whole) * (self._widths[alike].max() + 8)), 1)
            for start in range(0, len(alike), length):
                yield self._group(alike[start : start + length], bool(key % 2))

    def _group(self, steps: Indices, downdated: bool) -> StepGroup:
        chosen = self.present[steps] != downdated
        index = np.argsort(~chosen, axis=1, kind="stable")[:, : self._widths[steps].max()]
        used, pairs = np.take_along_axis(chosen, index, axis=1), (index[:, :, None], index[:, None, :])
        if downdated:
            block, rows = self.whole[pairs], self.whole[index]
        else:
            block, rows = self._shared[pairs], index[:, :, None] == np.arange(len(self.whole))
            diagonal = np.einsum("kii->ki", block)
            diagonal += np.take_along_axis(self._noise[steps], index, axis=1)
            diagonal *= 1 + _JITTER
        root = np.linalg.cholesky(identity_outside(block, used))
        logs = log_determinant_from(root) + downdated * len(steps) * self._log_determinant
        return StepGroup(steps, downdated, (np.linalg.inv(root) * used[:, None, :]) @ rows, logs)

    def times(self, group: StepGroup, rows: Array) -> Array:
        """Each step's (m, p) rows, or the same rows for all, times its D_k."""
        columns = group.columns
        if not group.downdated:
            return np.asarray(rows @ columns.transpose(0, 2, 1) @ columns)
        whole = (rows.reshape(-1, len(self.whole)) @ self.whole).reshape(rows.shape)
        if not columns.size:
            return np.broadcast_to(whole, (len(columns), *rows.shape[-2:]))
        result = rows @ columns.transpose(0, 2, 1) @ columns
        return np.subtract(whole, result, out=result)
