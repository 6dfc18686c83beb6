"""What every covariance can do, and the defaults that follow from its product alone."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hyvar._checks import Array, Indices, Mask, as_array, require_memory, whole
from hyvar._labelled import Layout, Order
from hyvar._stored import Stored
from hyvar.covariance._pairwise import Pairwise
from hyvar.covariance._roots import Root, balancing_scale, batches, root_times, unit_rows
from hyvar.observations import LinearMap, Selection


def slivers(count: int, length: int, width: int | None = None) -> Iterator[slice]:
    """Slices of `count` items of `length` values, so thin that a few copies of one are small beside the whole.

    The copies have `width` values for each item, if that is not `length`.
    """
    values = min(max(count * length // 32, 2**15), 2**19)
    step = max(1, values // max(width or length, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class RowOperator(LinearOperator):
    """A SciPy operator made of functions that act on rows."""

    def __init__(
        self, shape: tuple[int, int], forward: Callable[[Array], Array], backward: Callable[[Array], Array]
    ) -> None:
        super().__init__(np.float64, shape)
        self._forward, self._backward = forward, backward

    def _matmat(self, columns: Any) -> Array:
        return self._forward(as_array(columns.T, "the operand", scan=False)).T

    def _adjoint(self) -> "RowOperator":
        return RowOperator(self.shape[::-1], self._backward, self._forward)

    _transpose = _adjoint


class Covariance(LinearOperator, Stored):
    """A background error covariance B, which is also a SciPy ``LinearOperator``.

    To add one, subclass this, call ``super().__init__(n)`` and define ``_apply(rows)``, which returns
    B x for each row x of a (K, n) array. It then works with every operator, solver and method.

    Parameters
    ----------
    size : int
        n, the number of entries in a state. B has the shape (n, n).

    Attributes
    ----------
    sqrt : LinearOperator or None
        An n × m root, with B = sqrt · sqrtᵀ. It is None if the covariance has no root.
    inverse : LinearOperator or None
        B⁻¹, where it is cheap to apply. Otherwise it is None.

    Examples
    --------
    >>> class Uniform(hv.Covariance):
    ...     def _apply(self, rows):
    ...         return rows + rows.sum(axis=1, keepdims=True)
    >>> Uniform(3).variance()
    array([2., 2., 2.])
    """

    # Everything below `_apply` is an optional fast path or a fact that a subclass may know.
    _masked: Mask | None = None
    """The nodes that had no data, if this was estimated from data."""
    _layout: Layout | None = None
    _order: Order = ()
    """The order of the labelled points or sigma that this was built from, where there is no layout."""
    _grid: tuple[int, ...] = ()

    def __init__(self, size: int) -> None:
        super().__init__(np.float64, (size, size))

    def _apply(self, rows: Array) -> Array:
        """B x for each row x, as a new array."""
        if self._root is None:
            raise NotImplementedError("a covariance must define _apply(rows)")
        return self._root.expand(self._root.contract(rows))

    @property
    def _root(self) -> Root | None:
        return None

    @property
    def _controls(self) -> int | None:
        """The number of columns of the root, at most, without the cost of finding it."""
        return None if self._root is None else self._root.size

    @property
    def _work(self) -> float:
        """The rough number of multiply-adds in one product."""
        return 100.0 * self.shape[0] if self._root is None else 2 * self._root.work

    def _matmat(self, columns: Any) -> Array:
        return self._apply(as_array(columns.T, "the operand", scan=False)).T

    def _adjoint(self) -> "Covariance":
        return self

    _transpose = _adjoint

    @property
    def sqrt(self) -> LinearOperator | None:
        root = self._root
        return None if root is None else RowOperator((root.nodes, root.size), root.expand, root.contract)

    @property
    def inverse(self) -> LinearOperator | None:
        return None

    def variance(self) -> Array:
        """The variance at each node, which is the diagonal of B, as an (n,) array."""
        size = self.shape[0]
        result = np.empty(size)
        for span in batches(size, size):
            result[span] = self._apply(unit_rows(span, size)).diagonal(span.start)
        return result

    def sample(self, size: int | None = None, *, seed: int | np.random.Generator | None = None) -> Array:
        """Draw random noise with zero mean and this covariance.

        Parameters
        ----------
        size : int, optional
            The number of draws. By default there is one.
        seed : int or Generator, optional
            It fixes the draws. By default they differ at every call.

        Returns
        -------
        (size, n) or (n,) array
            Each row is a draw. If `size` is None, the one draw has no first axis.
        """
        count = 1 if size is None else whole(size, "size")
        require_memory(16.0 * count * self.shape[0], f"{count:,} draws", "draw fewer at a time")
        draws = self._draw(count, np.random.default_rng(seed))
        return draws[0] if size is None else draws

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        if self._root is not None:
            return self._root.expand(self._draw_controls(count, rng))
        return root_times(self._apply, rng.standard_normal((count, self.shape[0])), self._draw_scale)

    def _draw_controls(self, count: int, rng: np.random.Generator) -> Array:
        """The white noise that the root, if there is one, turns into the draws of `_draw`."""
        assert self._root is not None
        return rng.standard_normal((count, self._root.size))

    @cached_property
    def _draw_scale(self) -> Array:
        """Something in each node's unit, and of about the size of its standard deviation."""
        if type(self).variance is Covariance.variance and self.shape[0] > 2000:
            return balancing_scale(self._apply, self.shape[0])
        return np.sqrt(np.maximum(self.variance(), 0))

    def _sandwich(self, operator: LinearMap) -> Array:
        """H B Hᵀ."""
        count = operator.shape[0]
        result = np.empty((count, count))
        for span in batches(count, self.shape[0]):
            result[span] = operator.apply(self._apply(operator.rows(span.start, span.stop)))
        return (result + result.T) / 2

    def _sandwich_work(self, count: int) -> float:
        return count * self._work

    def _take(self, nodes: Indices) -> "Covariance":
        """A piece: the covariance between these nodes, which may repeat."""
        return _Selected(self, nodes)

    def _spread(self, piece: Any, weights: Array) -> Array:
        """B[:, nodes] w for each row w, where `piece` is `_take(nodes)`, or this covariance for all nodes."""
        return self._apply(weights if piece is self else piece.selection.transpose(weights))

    def _update(self, piece: Any, weights: Array, background: Array, state: Array) -> Array:
        """As `_spread`, also writing the background plus that to `state`."""
        increment = self._spread(piece, weights)
        np.add(background, increment, out=state)
        return increment

    def _pairwise(self) -> Pairwise | None:
        """Its value between two nodes, if that follows from their positions and a few numbers for each."""
        return None

    def _add_spread(self, piece: Any, weights: Array, out: Array) -> None:
        """Add what `_spread` gives to `out`, without another array of that size."""
        for span in slivers(*out.shape):
            out[span] += self._spread(piece, weights[span])

    def _add_expansion(self, control: Array, out: Array) -> None:
        """Add V χ for each row χ to `out`, without another array of that size."""
        assert self._root is not None
        for span in slivers(*out.shape):
            out[span] += self._root.expand(control[span])

    def _join(self, pieces: Sequence[Any]) -> "Covariance":
        """One piece from every rank's piece, this one among them."""
        raise NotImplementedError

    def _partitioned(self) -> bool | None:
        """True if this is one rank's share of a covariance, False if it cannot be, None if it may be."""
        return False

    def _extended(self, nodes: Indices, members_of: Callable[[Any], Array]) -> "Covariance":
        """The covariance of these nodes at several times: static parts persist, and an ensemble part
        `e` takes the members `members_of(e)`, which have one column for each of `nodes`."""
        piece = self._take(nodes)
        answer = self._partitioned()
        return piece if piece._partitioned() == answer else _Known(piece, answer)


class _Selected(Covariance):
    def __init__(self, whole: Covariance, nodes: Indices) -> None:
        super().__init__(len(nodes))
        self._whole, self.selection = whole, Selection(nodes, whole.shape[0])

    def _apply(self, rows: Array) -> Array:
        result = np.empty(rows.shape)
        for span in batches(len(rows), self._whole.shape[0]):
            result[span] = self.selection.apply(self._whole._apply(self.selection.transpose(rows[span])))
        return result

    @property
    def _root(self) -> Root | None:
        return None if self._whole._root is None else self._whole._root.through(self.selection)

    @property
    def _controls(self) -> int | None:
        return self._whole._controls

    @property
    def _work(self) -> float:
        return self._whole._work

    def variance(self) -> Array:
        return self._whole.variance()[self.selection.nodes]

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.selection.apply(self._whole._draw(count, rng))

    def _draw_controls(self, count: int, rng: np.random.Generator) -> Array:
        return self._whole._draw_controls(count, rng)

    def _sandwich(self, operator: LinearMap) -> Array:
        matrix = operator.sparse()
        return super()._sandwich(operator) if matrix is None else self._whole._sandwich(self.selection.then(matrix))

    def _sandwich_work(self, count: int) -> float:
        return self._whole._sandwich_work(count)


class Facade(Covariance):
    """A public covariance that leaves its arithmetic to one of the private forms."""

    def __init__(self, form: Covariance) -> None:
        super().__init__(form.shape[0])
        self._form = form

    def _own(self, piece: Any) -> Any:
        return self._form if piece is self else piece

    def _apply(self, rows: Array) -> Array:
        return self._form._apply(rows)

    @property
    def _root(self) -> Root | None:
        return self._form._root

    @property
    def _work(self) -> float:
        return self._form._work

    def variance(self) -> Array:
        """The variance at each node, which is the diagonal of B, as an (n,) array."""
        return self._form.variance()

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._form._draw(count, rng)

    def _draw_controls(self, count: int, rng: np.random.Generator) -> Array:
        return self._form._draw_controls(count, rng)

    def _sandwich(self, operator: LinearMap) -> Array:
        return self._form._sandwich(operator)

    def _sandwich_work(self, count: int) -> float:
        return self._form._sandwich_work(count)

    def _pairwise(self) -> Pairwise | None:
        return self._form._pairwise()

    def _take(self, nodes: Indices) -> Covariance:
        return self._form._take(nodes)

    def _spread(self, piece: Any, weights: Array) -> Array:
        return self._form._spread(self._own(piece), weights)

    def _update(self, piece: Any, weights: Array, background: Array, state: Array) -> Array:
        return self._form._update(self._own(piece), weights, background, state)

    def _add_spread(self, piece: Any, weights: Array, out: Array) -> None:
        self._form._add_spread(self._own(piece), weights, out)

    def _add_expansion(self, control: Array, out: Array) -> None:
        self._form._add_expansion(control, out)


class _Known(Facade):
    """A piece that remembers whether the covariance it came from was divided under MPI."""

    def __init__(self, form: Covariance, partitioned: bool | None) -> None:
        super().__init__(form)
        self._answer = partitioned

    def _partitioned(self) -> bool | None:
        return self._answer


# The hooks above have an underscore to keep them out of users' way. Other packages reach them through these.


def root_of(covariance: Covariance) -> Root | None:
    """V, with B = V Vᵀ, if there is one."""
    return covariance._root


def pairwise_of(covariance: Covariance) -> Pairwise | None:
    """B as a value between two nodes, if it has that form."""
    return covariance._pairwise()


def controls_of(covariance: Covariance) -> int | None:
    """The most columns that V can have."""
    return covariance._controls


def draw_controls(covariance: Covariance, count: int, rng: np.random.Generator) -> Array:
    """The rows z for which V z is what `sample` would draw."""
    return covariance._draw_controls(count, rng)


def mask_of(covariance: Covariance) -> Mask | None:
    """The nodes that had no data, if it was estimated from data."""
    return covariance._masked


def over_window(covariance: Covariance, nodes: Indices, members_of: Callable[[Any], Array] | None = None) -> Covariance:
    """B for `nodes` at several steps. It persists, except for the ensembles that `members_of` carries."""
    return covariance._take(nodes) if members_of is None else covariance._extended(nodes, members_of)
