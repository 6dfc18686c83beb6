"""Correlated noise from a covariance that offers nothing but its product."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from hyvar._checks import Array
from hyvar._warnings import ConvergenceWarning, warn


def root_times(apply: Callable[[Array], Array], noise: Array) -> Array:
    """B^½ z for each row z."""
    size = noise.shape[1]
    if size > 1000:
        return np.array([_lanczos(apply, z) for z in noise])
    values, vectors = np.linalg.eigh(apply(np.eye(size)))
    return (noise @ vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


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
