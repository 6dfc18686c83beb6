"""The leading empirical orthogonal functions of a model's history."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hyvar._checks import Array, Indices, count_or_fraction, require_memory
from hyvar._parallel import Ranks
from hyvar.covariance._base import Facade
from hyvar.covariance._domain import fields_of, numbered_labels
from hyvar.covariance._estimated import Estimated, read_states, storage_type
from hyvar.covariance._forms import FactorForm


def _anomalies(history: Array) -> Array:
    shifted = np.nan_to_num(history - history[0], copy=False)
    shifted -= shifted.mean(axis=0)
    shifted /= math.sqrt(len(history) - 1)
    return shifted


def _spreads(history: Array, field: Indices, spans: list[slice], ranks: Ranks) -> Array:
    """For each entry, the root mean variance of the entries of its field that vary. It is 1 if there is one field."""
    count = int(ranks.max(field.max(initial=0))) + 1
    if count == 1:
        return np.ones(len(field))
    variance = np.concatenate([np.zeros(0), *(np.square(_anomalies(history[:, span])).sum(axis=0) for span in spans)])
    total, varying = (ranks.sum(np.bincount(field, own, count).astype(float)) for own in (variance, variance > 0))
    return np.sqrt(np.divide(total, varying, out=np.ones(count), where=varying > 0))[field]


class TruncatedSVD(Estimated, kind="truncated-svd"):
    """The sample covariance of a history, cut down to its leading singular vectors.

    Parameters
    ----------
    history : (K, n) array or xarray object
        The model's state at K steps. Its anomalies are divided by √(K - 1).
    rank : int or float
        An int is the number of vectors to keep, and a float is the fraction of the variance that they must hold.
    fields : (n,) array, optional
        A label for each entry's field. Each field is divided by its own spread while the vectors are chosen, so that
        their units do not matter. By default the fields are an xarray dataset's variables, and a plain array is one.
    dtype : float64 or float32
        The vectors are stored in this precision. Sums are in float64 unless the analysis has a `dtype` too.
    comm : MPI communicator, optional
        Each rank passes its own nodes.

    Attributes
    ----------
    rank : int
        The number of vectors that are kept.
    explained_variance : float
        The share of the history's variance that is kept. Of several fields, each entry's counts as a share of its
        field's mean variance.

    See Also
    --------
    EnsembleCovariance : Keeps every member, and can be localised.

    References
    ----------
    Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach", Section V, which compares an ensemble with
    it.

    Examples
    --------
    >>> history = np.outer(np.arange(5.0), [1.0, 2.0, 3.0])
    >>> hv.TruncatedSVD(history, rank=0.99).rank
    1
    """

    def __init__(
        self,
        history: Any,
        rank: int | float = 0.99,
        *,
        fields: ArrayLike | None = None,
        dtype: DTypeLike = np.float64,
        comm: Any = None,
    ) -> None:
        ranks = Ranks(comm)
        with ranks.together():
            rows, form, self._masked = read_states(history, "history", "step", ranks.many)
            wanted = count_or_fraction(rank, "rank")
            self._layout = form.layout
            self._storage, self._shared = storage_type(dtype, rows), ranks.many
            ranks.same((len(rows), wanted), "the number of steps and the rank")
            ranks.same(fields is None, "whether fields is given")
            size = rows.shape[1]
            if fields is None:
                field = fields_of(form.layout, size)
            else:
                field = numbered_labels(fields, size, "fields", "entry of the state", ranks)
            Facade.__init__(self, FactorForm.build(self._vectors(rows, field, wanted, ranks), None, self._storage))

    def _vectors(self, history: Array, field: Indices, wanted: int | float, ranks: Ranks) -> Array:
        steps, nodes = len(history), int(ranks.sum(history.shape[1]))
        if wanted > min(steps, nodes):
            raise ValueError(f"rank is {wanted}, but the history has only {steps} steps of {nodes} nodes")
        require_memory(40.0 * min(steps, nodes) ** 2, f"the SVD of {steps:,} steps", "thin the history")
        # The smaller Gram matrix is many times quicker than an SVD, and needs no copy of the history.
        by_step = steps <= nodes or ranks.many
        spans = [slice(start, start + 4096) for start in range(0, history.shape[1], 4096)]
        spread = _spreads(history, field, spans, ranks)
        if by_step:
            gram = np.zeros((steps, steps))
            for span in spans:
                block = _anomalies(history[:, span])
                block /= spread[span]
                gram += block @ block.T
        else:
            block = _anomalies(history) / spread
            gram = block.T @ block
        values, vectors = np.linalg.eigh(ranks.sum(gram))
        values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
        shares = np.cumsum(values) / values.sum() if values[0] else np.ones(len(values))
        self.rank = wanted if isinstance(wanted, int) else int(np.searchsorted(shares, wanted - 1e-13)) + 1
        self.explained_variance = float(min(shares[self.rank - 1], 1))
        leading = np.ascontiguousarray(vectors[:, : self.rank].T)
        if not by_step:
            return leading * np.linalg.norm(block @ leading.T, axis=0)[:, None] * spread
        require_memory(16.0 * self.rank * history.shape[1], f"a rank of {self.rank}", "lower the rank")
        rows = np.empty((self.rank, history.shape[1]))
        for span in spans:
            rows[:, span] = leading @ _anomalies(history[:, span])
        return rows

    def _partitioned(self) -> bool:
        return self._shared

    def _stored(self) -> dict[str, Any]:
        return {**super()._stored(), "explained_variance": self.explained_variance, "partitioned": self._shared}

    @classmethod
    def _restore(cls, values: dict[str, Any]) -> "TruncatedSVD":
        self = cls.__new__(cls)
        rows = self._recall(values)
        self.rank, self.explained_variance = len(rows), values["explained_variance"]
        self._shared = values["partitioned"]
        Facade.__init__(self, FactorForm.build(rows, None, self._storage))
        return self
