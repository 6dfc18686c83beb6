"""Factors F with F Fᵀ = (αI + M)⁻¹, for a positive semi-definite M of any condition."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from hyvar._checks import Array
from hyvar.covariance import EPSILON, Root

WELL_CONDITIONED = 1e9
"""Up to this condition number, the normal equations keep an increment good to well within 1e-6."""


class Factor:
    """`size` is F's number of columns. The eigenvalues of Fᵀ(αI + M)F are between `low` and about 1."""

    size: int
    low = 1.0
    exact = True

    def forward(self, rows: Array) -> Array:
        """Fᵀ b for each row b."""
        raise NotImplementedError

    def backward(self, rows: Array) -> Array:
        """F t for each row t."""
        raise NotImplementedError


class CholeskyFactor(Factor):
    def __init__(self, lower: Array) -> None:
        self.lower, self.size = lower, len(lower)

    def _solve(self, rows: Array, transposed: bool) -> Array:
        if len(rows) == 1:
            return np.asarray(blas.dtrsv(self.lower, rows[0], lower=True, trans=transposed))[None]
        return np.asarray(blas.dtrsm(1.0, self.lower, rows.T, lower=True, trans_a=transposed)).T

    def forward(self, rows: Array) -> Array:
        return self._solve(rows, False)

    def backward(self, rows: Array) -> Array:
        return self._solve(rows, True)


class SpectralFactor(Factor):
    """From M's eigenpairs. Directions in which M is only rounding error are left out.

    With tiny observation errors, α is lost beside M. Whatever rounding put in those directions would
    then be divided by α, and the true solution has nothing in them that affects the state.
    """

    def __init__(self, vectors: Array, values: Array, alpha: float) -> None:
        self.vectors, self.size = vectors, len(values)
        self._scale = 1 / np.sqrt(values + alpha)

    def forward(self, rows: Array) -> Array:
        return rows @ self.vectors * self._scale

    def backward(self, rows: Array) -> Array:
        return (rows * self._scale) @ self.vectors.T

    def complement(self) -> Array:
        """Orthonormal rows that span the directions left out."""
        return np.asarray(np.linalg.qr(self.vectors, mode="complete")[0][:, self.size :].T)


def finite(matrix: Array) -> Array:
    if not np.isfinite(matrix.diagonal()).all():
        raise ValueError("the background's spread divided by sigma overflows; rescale the field or raise sigma")
    return matrix


def cholesky(matrix: Array, alpha: float) -> CholeskyFactor | None:
    """The factor of αI + `matrix`, or None if that is not positive definite."""
    lower, size, panel = np.array(matrix.T, order="F"), len(matrix), 2000
    lower[np.diag_indices(size)] += alpha
    if size <= 2 * panel:
        lower, info = lapack.dpotrf(lower, lower=True, overwrite_a=True, clean=False)
        return None if info else CholeskyFactor(lower)
    # In panels, because Ctrl-C is not heard inside one LAPACK call.
    for start in range(0, size, panel):
        own = slice(start, start + panel)
        for first in range(start, size, panel):
            rows = slice(first, first + panel)
            block = lower[rows, own] - lower[rows, :start] @ lower[own, :start].T
            if first == start:
                corner, info = lapack.dpotrf(block, lower=True)
                if info:
                    return None
            lower[rows, own] = (
                corner if first == start else blas.dtrsm(1.0, corner, block, side=1, lower=True, trans_a=True)
            )
    return CholeskyFactor(lower)


def well_conditioned_factor(matrix: Array, alpha: float) -> CholeskyFactor | None:
    """The Cholesky factor of αI + `matrix`, unless it would be inaccurate."""
    largest = float(blas.dnrm2(finite(matrix).ravel()))
    if largest > WELL_CONDITIONED * alpha:
        # M may be well conditioned by itself. Its scale along each axis does no harm to Cholesky's method.
        factor, scale = cholesky(matrix, alpha), np.sqrt(np.maximum(matrix.diagonal(), 0) + alpha)
        if factor is None:
            return None
        norm = 1 + np.max(np.abs(matrix) @ (1 / scale) / scale)
        reciprocal = lapack.dpocon(factor.lower / scale[:, None], norm, "L")[0]
        return factor if reciprocal * WELL_CONDITIONED > 1 else None
    return cholesky(matrix, alpha)


def spectral_factor(
    matrix: Array, alpha: float, product: Callable[[Array], Array] | None = None, resolution: float = EPSILON
) -> SpectralFactor:
    """The factor from M's eigenpairs.

    Forming M = GᵀG loses G's singular values below 1e-8 of the largest. If `product` applies G and then
    Gᵀ, the weak directions are measured again with it, which resolves them much further down.
    """
    values, vectors = np.linalg.eigh(matrix)
    largest, floor = max(values[-1], 0), 8 * EPSILON * np.sqrt(len(values))
    if values[0] < -1e-6 * largest:
        raise ValueError("the covariance is not positive semi-definite at the observations")
    weak = values < 1e-8 * largest
    if product is not None and weak.any():
        block = product(np.ascontiguousarray(vectors[:, weak].T)) @ vectors[:, weak]
        values[weak], rotation = np.linalg.eigh((block + block.T) / 2)
        vectors[:, weak], floor = vectors[:, weak] @ rotation, 1e-18
    kept = values > max(floor, (4 * resolution) ** 2) * largest
    return SpectralFactor(vectors[:, kept], values[kept], alpha)


def svd_is_cheap(rows: int, columns: int) -> bool:
    return rows * columns * min(rows, columns) <= 2e9 and rows * columns <= 2**22


def from_root(root: Root, precision: Array, alpha: float, dual: bool) -> tuple[Factor, Array]:
    """The factor from the singular values of the whitened root G, and G F.

    It is for M = GᵀG, or with `dual` for M = G Gᵀ. Values that are only rounding error are left out.
    """
    left, values, right = scipy.linalg.svd(root.dense() * precision[:, None], full_matrices=False)
    kept = values > max(EPSILON * max(root.nodes, root.size, 100), 4 * root.resolution) * values.max(initial=0)
    left, values, right = left[:, kept], values[kept], right[kept].T
    return SpectralFactor(left if dual else right, values**2, alpha), left * (values / np.sqrt(values**2 + alpha))
