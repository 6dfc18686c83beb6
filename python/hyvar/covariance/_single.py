"""The Schur root in single precision, with what its users need to tell when that is good enough."""

from functools import cached_property

import numpy as np

from hyvar import kernels
from hyvar._checks import Array

SINGLE_RANGE = 1e15
"""A product of two numbers within this factor of 1 is well inside float32's range."""
# A sum that is this much smaller than its terms keeps between four and five digits.
_CANCELLATION = 300.0


def _within_range(sizes: Array) -> bool:
    """Whether all these sizes, other than zero, are within `SINGLE_RANGE` of 1."""
    return bool(sizes.max(initial=0) < SINGLE_RANGE and sizes.min(initial=1, where=sizes > 0) > 1 / SINGLE_RANGE)


class SingleRoot:
    """V as float32 factors, which are a copy unless it was stored so. Its products are in single precision."""

    def __init__(self, factors: kernels.Factors) -> None:
        data = factors.data
        if data.dtype != np.float32:
            data = kernels.allocate(data.shape[1], factors.nodes, np.float32)
            with np.errstate(over="ignore"):
                data[:] = factors.data
        self._factors = factors._replace(data=data)
        x = data[:, : factors.members]
        with np.errstate(over="ignore"):
            spread = np.sqrt(np.einsum("bjk,bjk->bk", x, x)).ravel()[: factors.nodes]
        self.in_range = bool(1 / SINGLE_RANGE < spread.max(initial=0) < SINGLE_RANGE)
        self._reciprocal_spread = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)

    @cached_property
    def _sample(self) -> Array:
        """Some rows of V from all over the state, each of unit length unless it is zero."""
        data, nodes, members = self._factors
        chosen = np.unique((np.arange(64) * 0.6180339887 % 1 * nodes).astype(np.int64))
        x, modes = np.hsplit(kernels.gather(data, chosen), [members])
        rows = (x[:, :, None] * modes[:, None]).reshape(len(chosen), -1)
        return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300))

    def is_within(self, error: Array, increment: Array, share: float) -> bool:
        """Whether the largest error is within this share of the largest increment, each in units of the spread."""
        largest = [np.abs(field * self._reciprocal_spread).max() for field in (error, increment)]
        return bool(largest[0] <= share * largest[1])

    def weights(self, precision: Array) -> Array | None:
        """`precision` as the methods below take it, or None if it is too large or too small for them."""
        return precision.astype(np.float32) if _within_range(precision) else None

    def pull(self, values: Array, predicted: Array, weights: Array) -> tuple[Array, Array]:
        """As `Root.pull`. Values in double are rounded only after the subtraction, since they may share an offset."""
        with np.errstate(all="ignore"):
            if values.dtype == predicted.dtype == np.float32:
                return kernels.contract(self._factors, values, predicted, weights)
            innovation = np.subtract(values, predicted, out=np.empty(values.shape, np.float32))
            return kernels.contract(self._factors, innovation, None, weights)

    def misfit(self, control: Array, innovation: Array, weights: Array, huber: float = np.inf) -> tuple[float, Array]:
        """As `Root.misfit`, for a float32 innovation."""
        return kernels.misfit(self._factors, control.astype(np.float32), innovation, weights, huber)

    def can_expand(self, control: Array) -> bool:
        """Whether V χ would keep its digits for each row χ. Precise sensors can call for large terms that cancel."""
        with np.errstate(over="ignore"):
            terms = np.sqrt(np.einsum("kc,kc->k", control, control) / control.shape[1])
        if not _within_range(terms) or control[terms == 0].any():
            return False
        seen = control @ self._sample.T
        return bool(np.all(terms <= _CANCELLATION * np.sqrt(np.einsum("ki,ki->k", seen, seen) / seen.shape[1])))

    def update(self, control: Array, background: Array, state: Array) -> Array:
        """As `Root.update`, for a float32 state."""
        if background.dtype == np.float32:
            return kernels.expand(self._factors, control.astype(np.float32), background, state)
        increment = kernels.expand(self._factors, control.astype(np.float32))
        np.add(background, increment, out=state)
        return increment
