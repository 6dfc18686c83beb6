"""Slow, explicit formulas that the library is checked against. They share no code with it."""

import numpy as np


def close(actual, expected, tolerance=1e-12):
    """Equal to within `tolerance` of the largest expected value."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=0)


def distances(a, b=None):
    a = np.asarray(a).reshape(len(a), -1)
    b = a if b is None else np.asarray(b).reshape(len(b), -1)
    return np.sqrt(sum((a[:, None, k] - b[None, :, k]) ** 2 for k in range(a.shape[1])))


def gaspari_cohn(distance, cutoff):
    z = np.maximum(2 * distance / cutoff, 1e-300)
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, inner, np.where(z < 2, outer, 0))


def cosine(distance, cutoff):
    middle = (1 + np.cos(2 * np.pi * (distance - cutoff / 2) / cutoff)) / 2
    return np.where(distance <= cutoff / 2, 1, np.where(distance < cutoff, middle, 0))


def inverse_quadratic(distance, scale):
    return 1 / (1 + (distance / scale) ** 2)


def soar(distance, length):
    return (1 + distance / length) * np.exp(-distance / length)


def schur_root(anomalies, modes):
    """V[i, (j, l)] = X[j, i] L[l, i]."""
    return np.einsum("ji,li->ijl", anomalies, modes).reshape(anomalies.shape[1], len(anomalies) * len(modes))


def analysis(background, values, B, H, R):
    """The textbook increment and posterior covariance, leaving out NaN values."""
    used = ~np.isnan(values)
    H, R = H[used], R[np.ix_(used, used)]
    gain = np.linalg.solve(H @ B @ H.T + R, H @ B).T
    return gain @ (values[used] - H @ background), B - gain @ H @ B
