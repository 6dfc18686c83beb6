"""Linear observation operators behind one interface, acting on rows."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from hyvar._checks import Array, Indices, Mask, as_array


class LinearMap:
    """A p × n matrix H."""

    shape: tuple[int, int]
    work: float
    """Multiply-adds in one product."""
    is_identity = False

    def apply(self, rows: Array) -> Array:
        """H x for each row x."""
        raise NotImplementedError

    def transpose(self, rows: Array) -> Array:
        """Hᵀ y for each row y."""
        raise NotImplementedError

    def sparse(self) -> Any:
        """H as a CSR matrix, or None if only its products are known."""
        return None

    def support(self) -> "tuple[Indices | None, LinearMap]":
        """The nodes that H reads (None for all of them), and H as a map from just those."""
        return None, self

    def then(self, matrix: Any) -> "LinearMap":
        """`matrix` times H."""
        return _Chain(MatrixMap(matrix), self)

    def rows(self, start: int, stop: int) -> Array:
        """Some rows of H."""
        return self.transpose(np.eye(min(stop, self.shape[0]) - start, self.shape[0], start))

    def apply_masked(self, rows: Array, masked: Mask) -> Array:
        """As `apply`, giving NaN for just the values that depend on a masked entry."""
        # Irregular weights keep coefficients of opposite sign from cancelling.
        probe = masked * (2 + np.sin(np.arange(self.shape[1])))
        return np.where(self.apply(probe) != 0, np.nan, self.apply(np.where(masked, 0, rows)))


class Identity(LinearMap):
    is_identity = True

    def __init__(self, size: int) -> None:
        self.shape, self.work = (size, size), 0

    def apply(self, rows: Array) -> Array:
        return rows

    transpose = apply

    def sparse(self) -> Any:
        return scipy.sparse.identity(self.shape[0], format="csr")

    def then(self, matrix: Any) -> LinearMap:
        return MatrixMap(matrix)

    def apply_masked(self, rows: Array, masked: Mask) -> Array:
        return rows


class Selection(LinearMap):
    """The values at some nodes, which may repeat."""

    def __init__(self, nodes: Indices, size: int) -> None:
        self.nodes, self.shape, self.work = nodes, (len(nodes), size), len(nodes)

    def apply(self, rows: Array) -> Array:
        return rows.take(self.nodes, axis=1)

    def transpose(self, rows: Array) -> Array:
        result = np.zeros((len(rows), self.shape[1]))
        for total, row in zip(result, rows, strict=True):
            np.add.at(total, self.nodes, row)
        return result

    def sparse(self) -> Any:
        count = len(self.nodes)
        return scipy.sparse.csr_matrix((np.ones(count), self.nodes, np.arange(count + 1)), self.shape)

    def support(self) -> tuple[Indices | None, LinearMap]:
        return self.nodes, Identity(len(self.nodes))

    def then(self, matrix: Any) -> LinearMap:
        return MatrixMap(scipy.sparse.csr_matrix(matrix) @ self.sparse())

    def apply_masked(self, rows: Array, masked: Mask) -> Array:
        return self.apply(rows)


class MatrixMap(LinearMap):
    """A dense or sparse matrix, which this object then owns."""

    def __init__(self, matrix: Any) -> None:
        self._is_sparse = scipy.sparse.issparse(matrix) or 4 * np.count_nonzero(matrix) < matrix.size
        if self._is_sparse:
            matrix = scipy.sparse.csr_matrix(matrix)
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        self._matrix, self.shape, self.work = matrix, matrix.shape, matrix.size

    def apply(self, rows: Array) -> Array:
        if not self._is_sparse:
            return rows @ self._matrix.T
        # SciPy would transpose all of `rows`, most of which a sensor network never reads.
        if len(rows) < 4 or self.shape[1] > 2000:
            result = np.empty((len(rows), self.shape[0]))
            for k, row in enumerate(rows):
                result[k] = self._matrix @ row
            return result
        return np.ascontiguousarray((self._matrix @ rows.T).T)

    def transpose(self, rows: Array) -> Array:
        return np.ascontiguousarray(rows @ self._matrix)

    def sparse(self) -> Any:
        return scipy.sparse.csr_matrix(self._matrix)

    def support(self) -> tuple[Indices | None, LinearMap]:
        if not self._is_sparse:
            return None, self
        matrix = self._matrix
        if np.all(np.diff(matrix.indptr) == 1) and np.all(matrix.data == 1):
            return matrix.indices.astype(np.int64), Identity(self.shape[0])
        nodes, columns = np.unique(matrix.indices, return_inverse=True)
        compact = scipy.sparse.csr_matrix((matrix.data, columns, matrix.indptr), (self.shape[0], len(nodes)))
        return nodes.astype(np.int64), MatrixMap(compact)

    def then(self, matrix: Any) -> LinearMap:
        return MatrixMap(matrix @ self._matrix)

    def apply_masked(self, rows: Array, masked: Mask) -> Array:
        return self.apply(rows) if self._is_sparse else super().apply_masked(rows, masked)


class OperatorMap(LinearMap):
    """A SciPy LinearOperator. Its functions get one flat copy at a time, which is all that most expect."""

    def __init__(self, operator: LinearOperator) -> None:
        self._operator, self.shape = operator, operator.shape
        self.work = 50.0 * sum(self.shape) + 1e5

    def _each(self, function: Any, rows: Array, size: int) -> Array:
        result = np.empty((len(rows), size))
        for k, row in enumerate(rows):
            result[k] = as_array(function(row.astype(np.float64)), "the operator's result", scan=False).ravel()
        if not np.isfinite(result).all():
            raise ValueError("the observation operator returned NaN or infinity for finite input")
        return result

    def apply(self, rows: Array) -> Array:
        return self._each(self._operator.matvec, rows, self.shape[0])

    def transpose(self, rows: Array) -> Array:
        try:
            return self._each(self._operator.rmatvec, rows, self.shape[1])
        except NotImplementedError:
            raise ValueError("the observation operator has no adjoint; give the LinearOperator an rmatvec") from None

    def check_adjoint(self) -> None:
        """A wrong adjoint would otherwise give a wrong analysis and no sign of it."""
        x = np.random.default_rng(0).standard_normal((1, self.shape[1]))
        image = self.apply(x)
        y = image + np.abs(image) * np.random.default_rng(1).uniform(0, 0.5, image.shape)
        left, right = np.vdot(image, y), np.vdot(x, self.transpose(y))
        if abs(left - right) > 1e-4 * abs(left):
            products = f"<Hx, y> is {left:.6g}, but <x, Hᵀy> is {right:.6g}"
            raise ValueError(f"the observation operator's adjoint is wrong: {products}")


class _Chain(LinearMap):
    def __init__(self, outer: LinearMap, inner: LinearMap) -> None:
        self._outer, self._inner = outer, inner
        self.shape, self.work = (outer.shape[0], inner.shape[1]), outer.work + inner.work

    def apply(self, rows: Array) -> Array:
        return self._outer.apply(self._inner.apply(rows))

    def transpose(self, rows: Array) -> Array:
        return self._inner.transpose(self._outer.transpose(rows))


def sparse_rows(operator: LinearMap, wanted: Indices) -> Any:
    """H as a CSR matrix. If only its products are known, the rows that are not wanted are left empty."""
    if (matrix := operator.sparse()) is not None:
        return matrix
    count, size = operator.shape
    known = scipy.sparse.vstack(
        [scipy.sparse.csr_matrix((0, size)), *(scipy.sparse.csr_matrix(operator.rows(i, i + 1)) for i in wanted)]
    )
    spread = scipy.sparse.csr_matrix((np.ones(len(wanted)), (wanted, np.arange(len(wanted)))), (count, len(wanted)))
    return (spread @ known).tocsr()
