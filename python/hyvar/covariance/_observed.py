"""A covariance as the observations see it. This is all that the solvers know of B and H."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from hyvar._checks import Array, Indices, require_memory
from hyvar._parallel import SERIAL, Ranks
from hyvar._warnings import option
from hyvar.covariance._base import Covariance
from hyvar.covariance._pairwise import Pairwise
from hyvar.covariance._roots import EPSILON, MatrixRoot, Root, batches
from hyvar.observations import LinearMap

# The kernels for many readings take sensors that each read at most so many nodes.
_FOOTPRINT = 32


class ObservedCovariance:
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

    def total(self, values: Any) -> Any:
        """A sum over these observations, completed with those that are held elsewhere."""
        return self.ranks.sum(values)

    def from_each(self, item: Any) -> list[Any]:
        """Every holder of some of the nodes gives an item, and gets them all."""
        return [item]

    @cached_property
    def reads_few(self) -> bool:
        """Whether H is a sparse matrix with a few nodes in each row, and is all here."""
        matrix = None if self.ranks.many else self._compact.sparse()
        return matrix is not None and bool(np.diff(matrix.indptr).max(initial=0) <= _FOOTPRINT)

    @cached_property
    def pairwise(self) -> Pairwise | None:
        """H B Hᵀ as a value between two readings, if B and H have that form."""
        own = self._piece._pairwise() if self.reads_few else None
        return own if own is None or self._compact.is_identity else own.through(self._compact.sparse())

    def with_nodes(self) -> tuple[Pairwise, Pairwise] | None:
        """That, and B between the nodes, with the same terms and directions."""
        places = self.covariance._pairwise()
        return None if places is None else (places.through(self.operator.sparse()), places)

    def increments(self, coefficients: Array, in_control_space: bool) -> Array:
        """V χ for each row of control variables χ, or else B Hᵀ w for each row of weights w."""
        root = self.covariance._root if in_control_space else None
        return self.spread(coefficients) if root is None else root.expand(coefficients)

    def through(self, matrix: Any) -> "ObservedCovariance":
        """The same for `matrix` times H. It serves to solve, and not to update the state."""
        return ObservedCovariance(self._piece, self._compact.then(matrix), self.ranks)

    @cached_property
    def root(self) -> Root:
        """H V, if `controls` is not None."""
        own = self._piece._root
        assert own is not None
        root = own.through(self._compact)
        small = root.nodes * root.size <= 2**21 and min(root.nodes, root.size) * root.work <= 2e9
        if small and root is not own and self._compact.sparse() is not None:
            root = MatrixRoot(root.dense(), root.resolution)
        return _DividedRoot(root, self.ranks) if self.ranks.many else root

    @cached_property
    def matrix(self) -> Array:
        """H B Hᵀ."""
        advice = f"use {option('solver', 'cg')}, a localisation with modes, or fewer observations"
        require_memory(32.0 * self.count**2, f"solving for {self.count:,} observations in their own space", advice)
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
        parts = (ObservedCovariance(self._piece, self._compact.then(units[k : k + 250])) for k in range(0, count, 250))
        return np.concatenate([np.zeros(0), *(part.matrix.diagonal() for part in parts)])

    @cached_property
    def reduced(self) -> tuple[Root, Array]:
        """A control space for a covariance whose own is absent or too large: (G, T), with G Gᵀ = H B Hᵀ.

        Every increment is B Hᵀ w for some w, so it loses nothing. Control χ stands for w = χ T.
        """
        spread = np.sqrt(np.maximum(self.matrix.diagonal(), 0))
        advice = f"use {option('solver', 'cg')}, or fewer observations"
        require_memory(48.0 * self.count**2, f"a root of the covariance of {self.count:,} observations", advice)
        scale = np.where(spread > 0, spread, 1.0)
        values, vectors = np.linalg.eigh(self.matrix / scale / scale[:, None])
        if values.min(initial=0) < -1e-5 * values.max(initial=0):
            raise ValueError("the covariance is not positive semi-definite at the observations")
        kept = values > 8 * EPSILON * np.sqrt(len(values)) * values.max(initial=0)
        if not kept.any():
            return MatrixRoot(np.zeros((self.count, 1))), np.zeros((1, self.count))
        lengths = np.sqrt(values[kept])
        # Rounding turns each eigenvector by an angle that is inversely as its eigenvalue.
        resolution = EPSILON * values[-1] * float(np.linalg.norm(1 / lengths))
        root = MatrixRoot(scale[:, None] * vectors[:, kept] * lengths, resolution)
        return root, (vectors[:, kept] / lengths).T / scale

    def spread(self, weights: Array) -> Array:
        """B Hᵀ w for each row w."""
        return self.covariance._spread(self._piece, self._compact.transpose(weights))

    def add_increments(self, coefficients: Array, in_control_space: bool, out: Array) -> None:
        """Add what `increments` gives to `out`, without another array of that size."""
        if in_control_space:
            self.covariance._add_expansion(coefficients, out)
        else:
            self.covariance._add_spread(self._piece, self._compact.transpose(coefficients), out)

    def update(self, weights: Array, in_control_space: bool, background: Array, state: Array) -> Array:
        """As `increments`, also writing the background plus those to `state`."""
        if in_control_space and (root := self.covariance._root):
            return root.update(weights, background, state)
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


class _DividedRoot(Root):
    """One rank's rows of a root whose control variables all ranks share. Sums over rows are global."""

    is_whole = False

    def __init__(self, root: Root, ranks: Ranks) -> None:
        work, self._gram_work, self.resolution = ranks.max([root.work, root.gram_work(), root.resolution])
        super().__init__(root.nodes, root.size, work)
        self._root, self._ranks = root, ranks

    def expand(self, control: Array) -> Array:
        return self._root.expand(control)

    def contract(self, values: Array) -> Array:
        return self._ranks.sum(self._root.contract(values))

    def pull(self, values: Array, predicted: Array, precision: Array) -> tuple[Array, Array]:
        total = self._ranks.sum(np.column_stack(self._root.pull(values, predicted, precision)))
        return total[:, :-1], total[:, -1]

    def misfit(self, control: Array, innovation: Array, precision: Array, huber: float = np.inf) -> tuple[float, Array]:
        total = self._ranks.sum(np.hstack(self._root.misfit(control, innovation, precision, huber)))
        return float(total[0]), total[1:]

    def normal(self, control: Array, precision: Array) -> Array:
        return self._ranks.sum(self._root.normal(control, precision))

    def gram(self, precision: Array) -> Array:
        return self._ranks.sum(self._root.gram(precision))

    def gram_work(self) -> float:
        return float(self._gram_work)

    def rows(self, nodes: Indices) -> Array:
        return self._root.rows(nodes)

    def total(self, values: Any) -> Any:
        return self._ranks.sum(values)

    def stacked(self, rows: Array) -> Array:
        return np.vstack(self._ranks.gather(rows))

    def share(self, count: int) -> slice:
        start = sum(self._ranks.gather(count)[: self._ranks.rank])
        return slice(start, start + count)


def check_division(covariance: Covariance, divided: bool) -> None:
    """Refuse a share of a covariance on one process, and a whole one on several."""
    if covariance._partitioned() and not divided:
        raise ValueError(
            "the covariance is one rank's share of a partitioned mesh; pass comm= here too, "
            "or use var3d if this has none"
        )
    if covariance._partitioned() is False and divided:
        raise ValueError(
            "this covariance cannot be divided among ranks; under MPI it must be an ensemble, a truncated SVD, a "
            "distance covariance or a hybrid of those, and a Localisation with modes or a TruncatedSVD "
            "must be given comm="
        )


def gathered(covariance: Covariance, nodes: Indices, ranks: Ranks) -> Covariance:
    """B between the nodes that all the ranks name, each of its own share."""
    piece = covariance._take(nodes)
    return piece._join(ranks.gather(piece))
