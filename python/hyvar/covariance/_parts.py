"""Simple parts of the tuned hybrid, and the finding of them in a sum."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.covariance._base import Covariance, Facade
from hyvar.covariance._forms import FactorForm
from hyvar.covariance._hybrid import _Sum
from hyvar.covariance._observed import ObservedCovariance
from hyvar.covariance._static import DiagonalCovariance
from hyvar.observations import Selection


class PatternCovariance(Facade, kind="patterns"):
    """Each row is a fixed pattern whose amplitude is an independent standard normal."""

    def __init__(self, rows: Array) -> None:
        self._rows = rows
        super().__init__(FactorForm.build(rows, None, np.float64))

    def _partitioned(self) -> None:
        return None

    def _stored(self) -> dict[str, Any]:
        return {"rows": self._rows}


class DividedDiagonal(DiagonalCovariance):
    """One rank's share of independent errors. It offers no root, since a root's controls must be shared."""

    _root = None  # type: ignore[assignment]

    def __init__(self, sigma: Array, owners: Indices, nodes: Indices) -> None:
        """Each entry is one of the `nodes` of one of the `owners`, which tells a share its part of a gathered piece."""
        super().__init__(sigma)
        self._owners, self._nodes = owners, nodes

    def _apply(self, rows: Array) -> Array:
        return rows * self._sigma**2

    @property
    def _work(self) -> float:
        return 10.0 * self.shape[0]

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((count, self.shape[0])) * self._sigma

    def _take(self, nodes: Indices) -> Covariance:
        return DividedDiagonal(self._sigma[nodes], self._owners[nodes], self._nodes[nodes])

    def _join(self, pieces: Sequence[Any]) -> Covariance:
        return DividedDiagonal(
            *map(np.concatenate, zip(*((p._sigma, p._owners, p._nodes) for p in pieces), strict=True))
        )

    def _spread(self, piece: Any, weights: Array) -> Array:
        own = np.isin(piece._owners, self._owners[:1])
        return self._apply(Selection(piece._nodes[own], self.shape[0]).transpose(weights[:, own]))

    def _partitioned(self) -> None:
        return None


def split_diagonal(covariance: Covariance) -> tuple[Covariance, Array]:
    """The covariance without its diagonal terms, and their variance at each node."""
    size = covariance.shape[0]
    variance, others = np.zeros(size), []
    if isinstance(covariance, DiagonalCovariance):
        return PatternCovariance(np.zeros((1, size))), covariance.variance()
    if not isinstance(covariance, _Sum):
        return covariance, variance
    for term in covariance._terms:
        rest, own = split_diagonal(term.part)
        variance[term.slot] += term.weight * own
        others.append(term._replace(part=rest))
    return _Sum(size, others), variance


def draws_at(observed: ObservedCovariance, count: int, rng: np.random.Generator) -> Array:
    """(count, p) draws with the covariance H B Hᵀ."""
    return observed._compact.apply(observed._piece._draw(count, rng))
