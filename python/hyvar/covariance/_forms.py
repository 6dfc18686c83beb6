"""The two forms that the kernels compute with: a Schur-product root, and a function of distance."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hyvar import kernels
from hyvar._checks import Array, Indices, require_memory
from hyvar.covariance._base import Covariance, slivers
from hyvar.covariance._pairwise import PairTerm, Pairwise
from hyvar.covariance._roots import SchurRoot, batches
from hyvar.covariance._spatial import SpaceCurve
from hyvar.covariance._tapers import Taper
from hyvar.geometry import Points
from hyvar.observations import LinearMap


def _sum_of_squares(data: Any, nodes: int) -> Array:
    return np.einsum("brk,brk->bk", data, data, dtype=np.float64).ravel()[:nodes]


def _runs(nodes: int, rows: int) -> Iterator[tuple[slice, slice]]:
    """The slivers of `rows` rows of packed nodes, each as its blocks and as its nodes."""
    for blocks in slivers(-(-nodes // kernels.BLOCK), rows * kernels.BLOCK):
        yield blocks, slice(blocks.start * kernels.BLOCK, min(blocks.stop * kernels.BLOCK, nodes))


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

    def _add_spread(self, piece: Any, weights: Array, out: Array) -> None:
        self._add_expansion(piece._root.contract(weights), out)

    def _add_expansion(self, control: Array, out: Array) -> None:
        data, nodes, members = self._schur.factors
        for blocks, span in _runs(nodes, len(control)):
            out[:, span] += SchurRoot(kernels.Factors(data[blocks], span.stop - span.start, members)).expand(control)


def four_rows(points: Points) -> Array:
    """Positions as the kernels take them: three horizontal rows and a vertical one."""
    rows = np.zeros((4, len(points)))
    rows[: points.horizontal.shape[1]] = points.horizontal.T
    if points.vertical is not None:
        rows[3] = points.vertical
    return rows


def _varies(spec: kernels.TaperSpec) -> bool:
    return callable(spec) or spec[0] != kernels.ONE


def compact_order(horizontal: Array, vertical: Array | None, tapers: tuple[Taper, Taper]) -> Indices | None:
    """An order of the nodes in which the kernels can skip most sources, if a taper has a cutoff."""
    if len(horizontal) <= 256:
        return None
    if tapers[0]._compact:
        return SpaceCurve(horizontal).order
    return SpaceCurve(vertical[:, None]).order if tapers[1]._compact and vertical is not None else None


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
        order = compact_order(positions[:3].T, positions[3], tapers)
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

    def _add_spread(self, piece: Any, weights: Array, out: Array) -> None:
        used = np.flatnonzero(weights.any(axis=0))
        places, theirs = piece._sources(used)
        weights = weights.take(used, axis=1)
        positions, features, nodes, order = self._cloud
        for blocks, span in _runs(nodes, len(weights)):
            run = kernels.Cloud(positions[blocks], features[blocks], span.stop - span.start, None)
            spread = kernels.correlate(run, places, theirs, *self._specs, weights)
            out[:, span if order is None else order[span]] += spread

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
        waves, rows = 256, self._cloud.features.shape[1]
        draws = np.empty((count, self.shape[0]))
        for span in batches(count, waves * rows):
            turns, amplitudes = (np.empty((span.stop - span.start, waves, width)) for width in (5, rows))
            for own, weights in zip(turns, amplitudes, strict=True):
                across, up = (taper._frequencies(waves, rng) for taper in self._tapers)
                if across is None or up is None:
                    return super()._draw(count, rng)
                own[:, :3] = across / (2 * np.pi)
                own[:, 3] = up[:, 0] / (2 * np.pi)
                own[:, 4] = rng.random(waves)
                weights[:] = rng.standard_normal((waves, rows)) * np.sqrt(2 / waves)
            kernels.waves(self._cloud, turns, amplitudes, draws[span])
        return draws
