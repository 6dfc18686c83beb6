"""Approximate factors of (αI + M)⁻¹ for the iterative solvers."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from hyvar._checks import Array
from hyvar.covariance import EPSILON
from hyvar.solvers._factors import Factor, SpectralFactor


class Plain(Factor):
    """No preconditioner beyond the control-variable transform."""

    exact = False

    def __init__(self, size: int, alpha: float) -> None:
        self.size, self.low = size, alpha

    def forward(self, rows: Array) -> Array:
        return rows

    backward = forward


class _Deflation(Factor):
    exact = False

    def __init__(self, vectors: Array, values: Array, alpha: float) -> None:
        self._vectors, self.size = vectors, len(vectors)
        self._rest = 1 / np.sqrt(values[-1] + alpha)
        self._change, self.low = 1 / np.sqrt(values + alpha) - self._rest, alpha * self._rest**2

    def forward(self, rows: Array) -> Array:
        return self._rest * rows + (rows @ self._vectors * self._change) @ self._vectors.T

    backward = forward


def nystrom(product: Callable[[Array], Array], size: int, rank: int, alpha: float) -> Factor:
    """Flatten M's largest eigenvalues, found from `rank` products with it.

    Frangella, Tropp and Udell, "Randomized Nyström Preconditioning".
    """
    test = np.linalg.qr(np.random.default_rng(0).standard_normal((size, rank)))[0]
    sketch = product(np.ascontiguousarray(test.T)).T
    values, vectors = np.linalg.eigh(test.T @ sketch)
    kept = values > 100 * EPSILON * values[-1]
    if not kept.any():
        return Plain(size, alpha)
    vectors, singular, _ = scipy.linalg.svd(sketch @ (vectors[:, kept] / np.sqrt(values[kept])), full_matrices=False)
    # If that exhausted M, and α is lost beside it, the other directions hold nothing but rounding error.
    if not kept.all() and alpha < 1e-12 * singular[0] ** 2:
        return SpectralFactor(vectors, singular**2, alpha)
    return _Deflation(vectors, singular**2, alpha)
