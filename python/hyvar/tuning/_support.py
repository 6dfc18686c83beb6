"""The nodes that sensors read, brought together from the ranks that hold them."""

from typing import Any

import numpy as np
from scipy import sparse

from hyvar._checks import Array, Indices
from hyvar._geometry import Points
from hyvar._parallel import Ranks
from hyvar.covariance import Covariance
from hyvar.observations import Observations
from hyvar.observations._operators import is_nonlinear


def as_matrix(observations: Observations, size: int) -> Any:
    """H as a CSR matrix, which is the only form that ranks can exchange."""
    matrix = None if is_nonlinear(observations.operator) else observations._map(size).sparse()
    if matrix is None:
        raise ValueError("under MPI, tuning needs an operator that is node indices or a matrix")
    return matrix


class Support:
    """A sensor-sized problem that is the same on every rank. Its methods are collective.

    With one rank nothing needs to move, and it is the whole problem.
    """

    def __init__(self, observations: Observations, size: int, ranks: Ranks) -> None:
        self.ranks, self._replicated = ranks, observations.replicated
        #: Every rank's sensors, in rank order, reading the gathered nodes.
        self.observations = observations
        #: Which of those sensors this rank passed.
        self.own = slice(None)
        if not ranks.many:
            return
        matrix, values, sigma = as_matrix(observations, size), observations._rows, observations.sigma
        self._nodes: Indices = np.unique(matrix.indices).astype(np.int64)
        counts = ranks.gather(matrix.shape[0])
        ranks.same((len(values), self._replicated, sigma is None), "the steps, replicated and whether sigma is given")
        if self._replicated:
            ranks.same(matrix.shape[0], "the number of replicated observations")
            joined = sparse.hstack(ranks.gather(matrix[:, self._nodes]), format="csr")
        elif observations.error_covariance is not None:
            raise ValueError("under MPI, error_covariance needs replicated=True")
        else:
            joined = sparse.block_diag(ranks.gather(matrix[:, self._nodes]), format="csr")
            self.own = slice(sum(counts[: ranks.rank]), sum(counts[: ranks.rank + 1]))
        if not joined.nnz:
            raise ValueError("there are no readings to go by: no rank has a sensor")
        if (errors := observations.error_covariance) is not None:
            sigma = None
        elif sigma is not None:
            sigma = self.sensors(np.broadcast_to(sigma, values.shape) if ranks.max(sigma.ndim) == 2 else sigma)
        self.observations = Observations(self.sensors(values), sigma, joined, error_covariance=errors)

    def sensors(self, values: Any) -> Any:
        """From a last axis over this rank's sensors to one over all."""
        if self._replicated or not self.ranks.many:
            return values
        each = self.ranks.gather(np.asarray(values))
        return np.concatenate([part for part in each if part.size] or each, axis=-1)

    def nodes(self, values: Any) -> Any:
        """From a last axis over this rank's nodes to one over those gathered."""
        if not self.ranks.many:
            return values
        return np.concatenate(self.ranks.gather(values[..., self._nodes]), axis=-1)

    def rows(self, blocks: Any) -> Array:
        """As `nodes`, for a series that comes a few steps at a time."""
        return np.hstack(self.ranks.gather(np.vstack([block[:, self._nodes] for block in blocks])))

    def points(self, points: Points) -> Points:
        """The gathered nodes' positions."""
        if not self.ranks.many:
            return points
        return Points(
            self.nodes(points.horizontal.T).T, None if points.vertical is None else self.nodes(points.vertical)
        )

    def covariance(self, covariance: Covariance) -> Covariance:
        """B between the gathered nodes."""
        if not self.ranks.many:
            return covariance
        piece = covariance._take(self._nodes)
        return piece._join(self.ranks.gather(piece))
