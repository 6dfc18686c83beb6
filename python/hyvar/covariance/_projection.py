"""A covariance as the observations see it. This is all that the solvers know of B and H."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from hyvar._checks import Array
from hyvar._memory import require_memory
from hyvar._parallel import SERIAL, Ranks
from hyvar.covariance._base import Covariance
from hyvar.covariance._roots import EPSILON, MatrixRoot, PartitionedRoot, Root, batches
from hyvar.observations._maps import LinearMap, MatrixMap


class Projection:
    """H V, H B Hᵀ and B Hᵀ, computed from just the nodes that H reads.

    With many `ranks`, each holds its own observations and only `root` may be used to solve.
    """

    def __init__(self, covariance: Covariance, operator: LinearMap, ranks: Ranks = SERIAL) -> None:
        self.covariance, self.operator, self.ranks = covariance, operator, ranks
        nodes, self._compact = operator.support()
        self._piece = covariance if nodes is None else covariance._take(nodes)
        self.count = int(ranks.sum(operator.shape[0]))
        self.controls = covariance._controls

    def observe(self, rows: Array) -> Array:
        """H x for each row x of the state."""
        return self.operator.apply(rows)

    def through(self, matrix: Any) -> "Projection":
        """The projection for `matrix` times H. It serves to solve, and not to update the state."""
        return Projection(self._piece, self._compact.then(matrix), self.ranks)

    @cached_property
    def root(self) -> Root:
        """H V, if `controls` is not None."""
        own = self._piece._root
        assert own is not None
        root = own.through(self._compact)
        small = root.nodes * root.size <= 2**21 and min(root.nodes, root.size) * root.work <= 2e9
        if small and root is not own and self._compact.sparse() is not None:
            root = MatrixRoot(root.dense(), root.resolution)
        return PartitionedRoot(root, self.ranks) if self.ranks.many else root

    @cached_property
    def matrix(self) -> Array:
        """H B Hᵀ."""
        require_memory(
            32.0 * self.count**2,
            f"solving for {self.count:,} observations in their own space",
            'use solver="cg", a localisation with modes, or fewer observations',
        )
        return self._piece._sandwich(self._compact)

    @property
    def matrix_work(self) -> float:
        if "matrix" in self.__dict__:
            return 0.0
        return self._piece._sandwich_work(self.count) + 2 * self.count * self._compact.work

    @property
    def product_work(self) -> float:
        return self._piece._work + 2 * self._compact.work

    def product(self, weights: Array) -> Array:
        """H B Hᵀ w for each row w."""
        if "matrix" in self.__dict__:
            return weights @ self.matrix
        spans = batches(len(weights), self._piece.shape[0])
        return np.vstack([self._compact.apply(self._piece._apply(self._compact.transpose(weights[s]))) for s in spans])

    @cached_property
    def variance(self) -> Array:
        """The diagonal of H B Hᵀ."""
        count = self._compact.shape[0]
        if self._compact.is_identity:
            return self._piece.variance()
        if count <= 1000 and not self.ranks.many:
            return self.matrix.diagonal()
        units = scipy.sparse.identity(count, format="csr")
        parts = (Projection(self._piece, self._compact.then(units[k : k + 250])) for k in range(0, count, 250))
        return np.concatenate([np.zeros(0), *(part.matrix.diagonal() for part in parts)])

    @cached_property
    def reduced(self) -> tuple[Root, Array]:
        """A control space for a covariance whose own is absent or too large: (G, T), with G Gᵀ = H B Hᵀ.

        Every increment is B Hᵀ w for some w, so it loses nothing. Control χ stands for w = χ T.
        """
        spread = np.sqrt(np.maximum(self.matrix.diagonal(), 0))
        scale = np.where(spread > 0, spread, 1.0)
        values, vectors = np.linalg.eigh(self.matrix / scale / scale[:, None])
        kept = values > 8 * EPSILON * np.sqrt(len(values)) * values.max(initial=0)
        if not kept.any():
            return MatrixRoot(np.zeros((self.count, 1))), np.zeros((1, self.count))
        lengths = np.sqrt(values[kept])
        return MatrixRoot(scale[:, None] * vectors[:, kept] * lengths), (vectors[:, kept] / lengths).T / scale

    def adjoint(self, weights: Array) -> Array:
        """Hᵀ w for each row w."""
        return self.operator.transpose(weights)

    def spread(self, weights: Array) -> Array:
        """B Hᵀ w for each row w."""
        return self.covariance._spread(self._piece, self._compact.transpose(weights))

    def update(self, weights: Array, background: Array, state: Array) -> Array:
        """As `spread`, also writing the background plus that to `state`."""
        steps, nodes = background.shape
        if (
            steps > 2 * self.count > 0
            and self.count * nodes <= 2**23
            and self.covariance._work > 3 * self.count * nodes
        ):
            # So few sensors that B Hᵀ itself is the cheaper way.
            increment = weights @ self.spread(np.eye(self.count))
            np.add(background, increment, out=state)
            return increment
        return self.covariance._update(self._piece, self._compact.transpose(weights), background, state)


class GatheredProjection(Projection):
    """Every rank's sensors, on every rank. Each solves the same small problem and updates its own nodes."""

    def __init__(self, covariance: Covariance, operator: LinearMap, ranks: Ranks, replicated: bool) -> None:
        self.covariance, self.operator, self.ranks = covariance, operator, SERIAL
        self._everyone, self._replicated, self.controls = ranks, replicated, covariance._controls
        nodes, compact = operator.support()
        if compact.sparse() is None:
            raise ValueError("under MPI this solver needs an operator that is node indices or a matrix")
        piece = covariance._take(np.arange(covariance.shape[0]) if nodes is None else nodes)
        pieces, matrices = zip(*ranks.gather((piece, compact.sparse())), strict=True)
        joined = scipy.sparse.hstack(matrices) if replicated else scipy.sparse.block_diag(matrices)
        nodes, self._compact = MatrixMap(joined).support()
        assert nodes is not None
        self._piece, self.count = piece._join(pieces)._take(nodes), joined.shape[0]
        first = 0 if replicated else sum(matrix.shape[0] for matrix in matrices[: ranks.rank])
        self.own = slice(first, first + operator.shape[0])

    def collect(self, values: Array) -> Array:
        """All ranks' columns of values or errors."""
        return values if self._replicated else np.hstack(self._everyone.gather(values))

    def combine(self, predicted: Array) -> Array:
        """H x, from each rank's part of it."""
        return self._everyone.sum(predicted) if self._replicated else self.collect(predicted)

    def observe(self, rows: Array) -> Array:
        return self.combine(self.operator.apply(rows))

    def update(self, weights: Array, background: Array, state: Array) -> Array:
        return self.covariance._update(self._piece, self._compact.transpose(weights), background, state)
