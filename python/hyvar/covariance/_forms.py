"""The two forms that the kernels compute with: a Schur-product root, and a function of distance."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hyvar import kernels
from hyvar._checks import Array, Indices, require_memory
from hyvar.covariance._base import Covariance
from hyvar.covariance._pairwise import PairTerm, Pairwise
from hyvar.covariance._roots import SchurRoot, batches
from hyvar.covariance._spatial import SpaceCurve
from hyvar.covariance._tapers import Taper
from hyvar.geometry import Points
from hyvar.observations import LinearMap


def _sum_of_squares(data: Any, nodes: int) -> Array:
    return np.einsum("brk,brk->bk", data, data, dtype=np.float64).ravel()[:nodes]


class FactorForm(Covariance):
    """(X Xᵀ) ∘ (L Lᵀ)."""

    def __init__(self, root: SchurRoot) -> None:
        super().__init__(root.nodes)
        self._schur = root

    @classmethod
    def build(
        cls, rows: Array, modes: Array | None, dtype: DTypeLike, *, centre: bool = False, scale: float = 1.0
    ) -> "FactorForm":
        """From the rows of Xᵀ and of Lᵀ; no modes means no localisation."""
        count, nodes = rows.shape
        modes = np.ones((1, nodes)) if modes is None else modes
        data = kernels.pack(rows, kernels.allocate(count + len(modes), nodes, dtype), centre=centre, scale=scale)
        return cls(SchurRoot(kernels.Factors(kernels.pack(modes, data, count), nodes, count)))

    @property
    def _root(self) -> SchurRoot:
        return self._schur

    def rows(self) -> Array:
        """Xᵀ."""
        data, nodes, members = self._schur.factors
        return kernels.unpack(data[:, :members], nodes)

    def variance(self) -> Array:
        data, nodes, members = self._schur.factors
        return _sum_of_squares(data[:, :members], nodes) * _sum_of_squares(data[:, members:], nodes)

    def _pairwise(self) -> Pairwise:
        data, nodes, members = self._schur.factors
        require_memory(24.0 * nodes * self._schur.size, "every product of a member and a mode", "use fewer modes")
        rows = kernels.unpack(data, nodes)
        products = (rows[:members, None] * rows[members:]).reshape(self._schur.size, nodes)
        return Pairwise(np.zeros((3, nodes)), [PairTerm(products)])

    def _like(self, rows: Array) -> "FactorForm":
        data, _, members = self._schur.factors
        return FactorForm(SchurRoot.from_rows(rows, members, data.dtype))

    def _take(self, nodes: Indices) -> "FactorForm":
        return self._like(kernels.gather(self._schur.factors.data, nodes).T)

    def _partitioned(self) -> None:
        return None

    def _join(self, pieces: Sequence[Any]) -> "FactorForm":
        return self._like(np.hstack([kernels.unpack(*piece._root.factors[:2]) for piece in pieces]))

    def _sandwich(self, operator: LinearMap) -> Array:
        if not operator.is_identity:
            observed = self._schur.through(operator).dense()
            return observed @ observed.T
        data, nodes, members = self._schur.factors
        x, modes = np.vsplit(kernels.unpack(data, nodes), [members])
        result = x.T @ x
        result *= modes.T @ modes
        return result

    def _sandwich_work(self, count: int) -> float:
        return count * self._schur.work / 2

    def _spread(self, piece: Any, weights: Array) -> Array:
        return self._schur.expand(piece._root.contract(weights))

    def _update(self, piece: Any, weights: Array, background: Array, state: Array) -> Array:
        return self._schur.update(piece._root.contract(weights), background, state)


def four_rows(points: Points) -> Array:
    """Positions as the kernels take them: three horizontal rows and a vertical one."""
    rows = np.zeros((4, len(points)))
    rows[: points.horizontal.shape[1]] = points.horizontal.T
    if points.vertical is not None:
        rows[3] = points.vertical
    return rows


def _varies(spec: kernels.TaperSpec) -> bool:
    return callable(spec) or spec[0] != kernels.ONE


class KernelForm(Covariance):
    """B[i, k] = horizontal(distance) · vertical(distance) · (xᵢ · xₖ), computed whenever it is needed."""

    def __init__(
        self,
        positions: Array,
        rows: Array,
        tapers: tuple[Taper, Taper],
        dtype: DTypeLike,
        *,
        centre: bool = False,
        scale: float = 1.0,
    ) -> None:
        nodes = positions.shape[1]
        super().__init__(nodes)
        self._tapers, self._specs = tapers, (tapers[0]._spec, tapers[1]._spec)
        order = None
        if nodes > 256 and (tapers[0]._compact or tapers[1]._compact):
            order = SpaceCurve(positions[:3].T if tapers[0]._compact else positions[3:].T).order
        features = kernels.pack(
            rows, kernels.allocate(len(rows), nodes, dtype), order=order, centre=centre, scale=scale
        )
        places = kernels.pack(positions, kernels.allocate(4, nodes), order=order)
        self._cloud = kernels.Cloud(places, features, nodes, order)

    @cached_property
    def _place(self) -> Indices:
        """Where each node is in the packed arrays."""
        place = np.arange(self.shape[0])
        if self._cloud.order is not None:
            place[self._cloud.order] = place.copy()
        return place

    def _sources(self, nodes: Any = slice(None)) -> tuple[Array, Array]:
        place = self._place[nodes]
        return kernels.gather(self._cloud.positions, place), kernels.gather(self._cloud.features, place)

    def rows(self) -> Array:
        """Xᵀ."""
        return kernels.unpack(self._cloud.features, self.shape[0])[:, self._place]

    def variance(self) -> Array:
        return _sum_of_squares(self._cloud.features, self.shape[0])[self._place]

    @property
    def _work(self) -> float:
        return self.shape[0] ** 2 * (self._cloud.features.shape[1] + 40.0)

    def _apply(self, rows: Array) -> Array:
        return self._spread(self, rows)

    def _spread(self, piece: Any, weights: Array) -> Array:
        used = np.flatnonzero(weights.any(axis=0))
        positions, features = piece._sources(used)
        return kernels.correlate(self._cloud, positions, features, *self._specs, weights[:, used])

    def _pairwise(self) -> Pairwise:
        correlations = tuple((spec, axis) for spec, axis in zip(self._specs, (None, 0), strict=True) if _varies(spec))
        positions, features = self._cloud.positions[:, : 3 + _varies(self._specs[1])], self._cloud.features
        term = PairTerm(kernels.unpack(features, self.shape[0]), correlations)
        packed = Pairwise(kernels.unpack(positions, self.shape[0]), [term])
        return packed if self._cloud.order is None else packed[self._place]

    def _like(self, positions: Array, features: Array) -> "KernelForm":
        return KernelForm(positions.T, features.T, self._tapers, self._cloud.features.dtype)

    def _take(self, nodes: Indices) -> "KernelForm":
        return self._like(*self._sources(nodes))

    def _partitioned(self) -> None:
        return None

    def _join(self, pieces: Sequence[Any]) -> "KernelForm":
        return self._like(*(np.vstack(parts) for parts in zip(*(piece._sources() for piece in pieces), strict=True)))

    def _sandwich(self, operator: LinearMap) -> Array:
        if not operator.is_identity and self.shape[0] > 2000:
            return super()._sandwich(operator)
        matrix = kernels.correlate(self._cloud, *self._sources(), *self._specs)
        return operator.apply(np.ascontiguousarray(operator.apply(matrix).T)) if not operator.is_identity else matrix

    def _sandwich_work(self, count: int) -> float:
        return self._work

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        """Sums of random waves, which have exactly this covariance and cost time linear in n."""
        waves, (positions, features) = 256, self._sources()
        positions = np.column_stack([positions, np.ones(len(positions))])
        draws = np.empty((count, self.shape[0]))
        for draw in draws:
            across, up = (taper._frequencies(waves, rng) for taper in self._tapers)
            if across is None or up is None:
                return super()._draw(count, rng)
            phases = np.vstack([across.T, up[:, 0], rng.uniform(0, 2 * np.pi, waves)])
            amplitudes = rng.standard_normal((waves, features.shape[1])) * np.sqrt(2 / waves)
            for span in batches(len(draw), waves):
                draw[span] = np.einsum("ij,ij->i", np.cos(positions[span] @ phases) @ amplitudes, features[span])
        return draws
