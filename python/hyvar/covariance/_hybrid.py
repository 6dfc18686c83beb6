"""Covariances made of others: a weighted sum, and independent blocks."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hyvar._checks import Array, Indices, positive
from hyvar._labelled import Layout, check_order
from hyvar._layout import layouts_of
from hyvar.covariance._base import Covariance, RowOperator
from hyvar.covariance._pairwise import Pairwise, sum_of
from hyvar.covariance._roots import JoinedRoot, Root, batches
from hyvar.covariance._static import as_covariance
from hyvar.observations import LinearMap, MatrixMap

_ALL = slice(None)


class _Term(NamedTuple):
    weight: float
    part: Covariance
    slot: Any
    """The entries of the state that the part covers: a slice or indices."""


class _Sum(Covariance):
    """A sum of weighted covariances, each on its own slot of the state."""

    def __init__(self, size: int, terms: Sequence[_Term]) -> None:
        super().__init__(size)
        self._terms = terms

    def _total(self, count: int, function: Callable[[_Term], Array]) -> Array:
        result = np.zeros((count, self.shape[0]))
        for term in self._terms:
            result[:, term.slot] += function(term)
        return result

    def _apply(self, rows: Array) -> Array:
        return self._total(len(rows), lambda term: term.part._apply(term.weight * rows[:, term.slot]))

    @cached_property
    def _root(self) -> Root | None:
        parts = []
        for weight, part, slot in self._terms:
            if part._root is None:
                return None
            parts.append((math.sqrt(weight), part._root, slot))
        return JoinedRoot(self.shape[0], parts)

    @property
    def _controls(self) -> int | None:
        sizes = [term.part._controls for term in self._terms]
        return None if None in sizes else sum(size or 0 for size in sizes)

    @property
    def _work(self) -> float:
        return sum(term.part._work for term in self._terms)

    def variance(self) -> Array:
        """The variance at each node, which is the diagonal of B, as an (n,) array."""
        return self._total(1, lambda term: term.weight * term.part.variance())[0]

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._total(count, lambda term: math.sqrt(term.weight) * term.part._draw(count, rng))

    def _draw_controls(self, count: int, rng: np.random.Generator) -> Array:
        return np.hstack([term.part._draw_controls(count, rng) for term in self._terms])

    def _sandwich(self, operator: LinearMap) -> Array:
        whole = all(isinstance(term.slot, slice) and term.slot == _ALL for term in self._terms)
        matrix = None if whole else operator.sparse()
        if matrix is None and not (whole and operator.work < 20 * sum(operator.shape)):
            return super()._sandwich(operator)
        result = np.zeros((operator.shape[0],) * 2)
        for weight, part, slot in self._terms:
            if part.shape[0]:
                result += weight * part._sandwich(operator if matrix is None else MatrixMap(matrix[:, slot]))
        return result

    def _sandwich_work(self, count: int) -> float:
        return sum(term.part._sandwich_work(count) for term in self._terms)

    def _pairwise(self) -> Pairwise | None:
        parts = []
        for weight, part, slot in self._terms:
            if (own := part._pairwise()) is None:
                return None
            parts.append((weight, own, slot))
        return sum_of(self.shape[0], parts)

    def _restricted(self, nodes: Indices, piece_of: Callable[[Covariance, Indices, Any], Covariance]) -> "_Sum":
        terms = []
        for weight, part, slot in self._terms:
            if isinstance(slot, slice) and slot == _ALL:
                terms.append(_Term(weight, piece_of(part, nodes, _ALL), _ALL))
                continue
            own = np.full(self.shape[0], -1)
            own[slot] = np.arange(part.shape[0])
            inside = np.flatnonzero(own[nodes] >= 0)
            terms.append(_Term(weight, piece_of(part, own[nodes[inside]], inside), inside))
        return _Sum(len(nodes), terms)

    def _take(self, nodes: Indices) -> Covariance:
        return self._restricted(nodes, lambda part, own, _: part._take(own))

    def _extended(self, nodes: Indices, members_of: Callable[[Any], Array]) -> Covariance:
        def extend(part: Covariance, own: Indices, slot: Any) -> Covariance:
            def whole_state(ensemble: Any) -> Array:
                if ensemble.shape != self.shape:
                    raise ValueError("an ensemble must cover the whole state to be carried through a window")
                return members_of(ensemble)[:, slot]

            return part._extended(own, whole_state)

        return self._restricted(nodes, extend)

    def _spread(self, piece: Any, weights: Array) -> Array:
        result = None
        for (weight, part, slot), (_, theirs, inside) in zip(self._terms, piece._terms, strict=True):
            own = weight * weights[:, inside]
            if result is None and isinstance(slot, slice) and slot == _ALL:
                result = part._spread(theirs, own)
                continue
            result = np.zeros((len(weights), self.shape[0])) if result is None else result
            for span in batches(len(weights) if theirs.shape[0] else 0, part.shape[0] // 3):
                result[span, slot] += part._spread(theirs, own[span])
        assert result is not None
        return result

    def _add_spread(self, piece: Any, weights: Array, out: Array) -> None:
        if not all(isinstance(term.slot, slice) for term in self._terms):
            return super()._add_spread(piece, weights, out)
        for (weight, part, slot), (_, theirs, inside) in zip(self._terms, piece._terms, strict=True):
            if theirs.shape[0]:
                part._add_spread(theirs, weight * weights[:, inside], out[:, slot])

    def _join(self, pieces: Sequence[Any]) -> Covariance:
        offsets = np.cumsum([0, *(piece.shape[0] for piece in pieces)])
        terms = []
        for k, (weight, part, slot) in enumerate(self._terms):
            theirs = [piece._terms[k] for piece in pieces]
            if not isinstance(slot, slice):
                slot = np.concatenate([term.slot + offset for term, offset in zip(theirs, offsets, strict=False)])
            terms.append(_Term(weight, part._join([term.part for term in theirs]), slot))
        return _Sum(int(offsets[-1]), terms)

    def _partitioned(self) -> bool | None:
        answers = {term.part._partitioned() for term in self._terms}
        return False if False in answers else True if True in answers else None


class HybridCovariance(_Sum, kind="hybrid"):
    """A weighted sum of covariances, usually a localised ensemble and a static one.

    It has a `sqrt` if every term of positive weight has one.

    Parameters
    ----------
    terms : sequence of (weight, covariance)
        The covariances must all have one size. The weights multiply the covariances, not their roots, and need not add
        up to one. None may be negative, and at least one must be positive.

    See Also
    --------
    tune : Chooses a hybrid from the readings.
    hyvar.tuning.build_covariance : Builds the usual hybrid from a few numbers.

    References
    ----------
    Lim, "Hybrid Data Assimilation with Ensemble Covariance Matrices for Forecasting Air Pollution Data".

    Examples
    --------
    >>> ensemble = hv.EnsembleCovariance([[1.0, 10.0], [3.0, 6.0]])
    >>> hv.HybridCovariance([(0.5, ensemble), (0.5, hv.DiagonalCovariance([2.0, 2.0]))]).variance()
    array([3., 6.])
    """

    def __init__(self, terms: Iterable[tuple[float, Any]]) -> None:
        try:
            pairs = [(weight, part) for weight, part in terms]
        except (TypeError, ValueError):
            raise ValueError("terms must be (weight, covariance) pairs, such as [(0.7, B1), (0.3, B2)]") from None
        weights = [0.0 if np.ndim(w) == 0 and w == 0 else positive(w, "a weight that is not zero") for w, _ in pairs]
        self.terms = tuple(zip(weights, (as_covariance(part) for _, part in pairs), strict=True))
        used = [_Term(weight, part, _ALL) for weight, part in self.terms if weight]
        if not used:
            raise ValueError("a hybrid covariance needs at least one term with a positive weight")
        sizes = [part.shape[0] for _, part in self.terms]
        if len(set(sizes)) > 1:
            raise ValueError(f"the terms of a hybrid covariance must have the same size, not {sizes}")
        super().__init__(sizes[0], used)
        masks = [term.part._masked for term in used if term.part._masked is not None]
        self._masked = np.logical_or.reduce(masks) if masks else None
        self._layout = next((term.part._layout for term in used if term.part._layout is not None), None)
        orders = [layouts_of(part) for _, part, _ in used]
        for first, second in itertools.combinations(orders, 2):
            check_order(first, second, "the terms of the hybrid covariance")
        self._order, self._grid = max(orders, key=len), max((term.part._grid for term in used), key=len)

    def _stored(self) -> dict[str, Any]:
        layout = None if self._layout is None else self._layout.stored()
        return {"terms": [list(term) for term in self.terms], "masked": self._masked, "layout": layout}

    @classmethod
    def _restore(cls, values: dict[str, Any]) -> "HybridCovariance":
        # A tuned hybrid knows a mask and a layout that its terms do not.
        self = cls(values["terms"])
        self._masked = values.get("masked", self._masked)
        self._layout = Layout(**values["layout"]) if values.get("layout") else self._layout
        return self


class BlockCovariance(_Sum, kind="block"):
    """Covariances of consecutive parts of the state, such as different fields, with none between them.

    It has a `sqrt`, or an `inverse`, if every block has one.

    Parameters
    ----------
    blocks : sequence of covariances
        There is one for each part, in the order of the state. Their sizes add up to the state's.

    Examples
    --------
    >>> hv.BlockCovariance([hv.DiagonalCovariance([1.0]), hv.DiagonalCovariance([2.0, 3.0])]).variance()
    array([1., 4., 9.])
    """

    def __init__(self, blocks: Iterable[Any]) -> None:
        self.blocks = tuple(map(as_covariance, blocks))
        if not self.blocks:
            raise ValueError("a block covariance needs at least one block")
        edges = np.cumsum([0, *(block.shape[0] for block in self.blocks)]).tolist()
        super().__init__(edges[-1], [_Term(1.0, own, slice(*edges[k : k + 2])) for k, own in enumerate(self.blocks)])

    def _solve(self, rows: Array) -> Array:
        def solve(term: Any) -> Array:
            return np.asarray(term.part.inverse @ rows[:, term.slot].T).T

        return self._total(len(rows), solve)

    @property
    def inverse(self) -> LinearOperator | None:
        invertible = all(block.inverse is not None for block in self.blocks)
        return RowOperator(self.shape, self._solve, self._solve) if invertible else None

    def _stored(self) -> dict[str, Any]:
        return {"blocks": list(self.blocks)}
