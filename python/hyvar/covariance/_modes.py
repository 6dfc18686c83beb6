"""The leading modes of a taper's n × n matrix, in time linear in n."""

from typing import NamedTuple

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, require_memory
from hyvar._warnings import option
from hyvar.covariance._forms import four_rows
from hyvar.covariance._spatial import SpaceCurve
from hyvar.covariance._tapers import Taper, as_taper
from hyvar.geometry import Points

_MOST_LANDMARKS = 3000
_MOST_MODES = 1000


class Modes(NamedTuple):
    """(r, n) rows with C ≈ rowsᵀ rows, and the share of the variance in the first 1, 2, ... r of them."""

    rows: Array
    cumulative: Array


def _correlate(targets: Array, sources: Array, taper: Taper, weights: Array | None = None) -> Array:
    nodes = len(targets)
    positions = kernels.pack(four_rows(Points(targets)), kernels.allocate(4, nodes))
    cloud = kernels.Cloud(positions, kernels.allocate(0, nodes), nodes, None)
    at = np.ascontiguousarray(four_rows(Points(sources)).T)
    return kernels.correlate(cloud, at, np.empty((len(at), 0)), taper._spec, as_taper(None, "")._spec, weights)


def fewer_modes() -> str:
    """The advice for modes that do not fit in memory."""
    return f"use fewer, or {option('modes', 'exact')}"


def _enough(cumulative: Array, wanted: int | float) -> int:
    count = wanted if isinstance(wanted, int) else int(np.searchsorted(cumulative, wanted - 1e-9)) + 1
    return min(count, len(cumulative))


def leading_modes(curve: SpaceCurve, points: Array, taper: Taper, wanted: int | float) -> Modes:
    """A count of modes, or enough for a fraction of the variance.

    The eigenproblem is solved on weighted landmarks and extended to every point (Nyström's method).
    A few spare modes are carried along, and the best combinations on the real points are kept.
    """
    count = wanted if isinstance(wanted, int) else 1
    landmarks = 0
    while True:
        least = (32, 48, 192, 384)[curve.dimensions]
        landmarks = min(max(least, 12 * count, 2 * landmarks), max(_MOST_LANDMARKS, count))
        centres, population = curve.landmarks(landmarks, taper._length)
        require_memory(32.0 * len(centres) ** 2, f"{count:,} localisation modes", fewer_modes())
        # The tiny ramp parts equal eigenvalues, whose modes rounding alone would otherwise choose.
        root = np.sqrt(population) * (1 + 1e-9 * np.linspace(-1, 1, len(centres)))
        values, vectors = np.linalg.eigh(root[:, None] * _correlate(centres, centres, taper) * root)
        positive = np.flatnonzero(values > 1e-11 * values[-1])[::-1]
        values, vectors = values[positive], vectors[:, positive]
        count = _enough(np.cumsum(values) / values.sum(), wanted)
        if isinstance(wanted, int) or len(centres) < landmarks or 8 * count <= landmarks:
            break
        if landmarks >= _MOST_LANDMARKS:
            if count > _MOST_MODES:
                raise ValueError(
                    f"{taper} is so short that {wanted:.0%} of its variance needs over {_MOST_MODES} modes; "
                    f"use {option('modes', 'exact')}, which truncates nothing, or a longer taper"
                )
            break

    kept = min(count + max(3, count // 3), len(values))
    require_memory(16.0 * kept * len(points), f"{count:,} localisation modes", fewer_modes())
    vectors = vectors[:, :kept] * np.sign(np.sin(np.arange(1.0, len(centres) + 1)) @ vectors[:, :kept] + 1e-300)
    rows = _correlate(points, centres, taper, (vectors * root[:, None] / np.sqrt(values[:kept])).T)
    gram = curve.total(rows @ rows.T)
    rotation = np.linalg.eigh(gram + np.diag(gram.diagonal() * np.linspace(1e-6, 0, kept)))[1]
    rotation = rotation[:, ::-1] * np.sign(np.cos(np.arange(kept)) @ rotation[:, ::-1] + 1e-300)
    shares = np.einsum("ij,ij->j", rotation, gram @ rotation) / values.sum()
    cumulative = np.minimum(np.cumsum(shares), 1)
    count = _enough(cumulative, wanted)
    return Modes(rotation[:, :count].T @ rows, cumulative[:count])
