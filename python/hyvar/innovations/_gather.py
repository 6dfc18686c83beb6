"""The one gather across ranks: every rank's sensors and the nodes that they read, brought to all of them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from hyvar._checks import Array, Indices
from hyvar._parallel import SERIAL, Ranks
from hyvar.covariance import (
    Covariance,
    ObservedCovariance,
    Pairwise,
    check_division,
    controls_of,
    gathered,
    pairwise_of,
)
from hyvar.geometry import Points
from hyvar.innovations._screening import MOST_BUDDIES
from hyvar.observations import LinearMap, MatrixMap, Observations, as_map, is_nonlinear, rows_of


def as_matrix(operator: Any, size: int) -> Any:
    """A checked operator as a CSR matrix, which is the only form that ranks can exchange."""
    matrix = None if is_nonlinear(operator) else as_map(operator, size).sparse()
    if matrix is None:
        raise ValueError("under MPI this needs an operator that is node indices or a matrix")
    return matrix


class GatheredSensors:
    """A sensor-sized problem that is the same on every rank. Its methods are collective.

    With one rank nothing needs to move, and it is the whole problem.
    """

    def __init__(self, operator: Any, size: int, replicated: bool, ranks: Ranks) -> None:
        self.ranks, self._replicated = ranks, replicated
        #: H for every rank's sensors, in rank order, on the gathered nodes.
        self.operator = operator
        #: Which of those sensors this rank passed.
        self.own = slice(None)
        if not ranks.many:
            return
        matrix = as_matrix(operator, size)
        self._nodes: Indices = np.unique(matrix.indices).astype(np.int64)
        parts = ranks.gather(matrix[:, self._nodes])
        counts = [part.shape[0] for part in parts]
        if replicated and len(set(counts)) > 1:
            raise ValueError(f"the number of replicated observations must be the same on every rank, not {counts}")
        self.operator = (sparse.hstack if replicated else sparse.block_diag)(parts, format="csr")
        if not replicated:
            self.own = slice(sum(counts[: ranks.rank]), sum(counts[: ranks.rank + 1]))

    def sensors(self, values: Any) -> Any:
        """From a last axis over this rank's sensors to one over all."""
        if self._replicated or not self.ranks.many:
            return values
        each = self.ranks.gather(np.asarray(values))
        return np.concatenate([part for part in each if part.size] or each, axis=-1)

    def sigma(self, sigma: Array, shape: tuple[int, ...]) -> Array:
        """As `sensors`, for errors that may change between steps on some ranks only."""
        return self.sensors(np.broadcast_to(sigma, shape) if self.ranks.max(sigma.ndim) == 2 else sigma)

    def readings(self, shares: Array) -> Array:
        """H x for all the sensors, from each rank's part of it."""
        return self.ranks.sum(shares) if self._replicated else self.sensors(shares)

    def observations(self, given: Observations) -> Observations:
        """Every rank's observations as one."""
        values, sigma, errors = rows_of(given), given.sigma, given.error_covariance
        self.ranks.same((len(values), self._replicated, sigma is None), "the steps, replicated and having a sigma")
        if errors is not None and not self._replicated:
            raise ValueError("under MPI, error_covariance needs replicated=True")
        if not self.operator.nnz:
            raise ValueError("there are no readings to go by: no rank has a sensor")
        sigma = None if sigma is None or errors is not None else self.sigma(sigma, values.shape)
        return Observations(self.sensors(values), sigma, self.operator, error_covariance=errors)

    def nodes(self, values: Any) -> Any:
        """From a last axis over this rank's nodes to one over those gathered."""
        return np.concatenate(self.ranks.gather(values[..., self._nodes]), axis=-1) if self.ranks.many else values

    def rows(self, blocks: Iterable[Array]) -> Array:
        """As `nodes`, for a series that comes a few steps at a time."""
        return np.hstack(self.ranks.gather(np.vstack([block[:, self._nodes] for block in blocks])))

    def points(self, points: Points) -> Points:
        """The gathered nodes' positions."""
        if not self.ranks.many:
            return points
        heights = None if points.vertical is None else self.nodes(points.vertical)
        return Points(self.nodes(points.horizontal.T).T, heights)

    def covariance(self, covariance: Covariance) -> Covariance:
        """B between the gathered nodes."""
        return gathered(covariance, self._nodes, self.ranks) if self.ranks.many else covariance

    def pairwise(self, places: Pairwise) -> Pairwise:
        """B between all the sensors, from that between each rank's nodes."""
        axes = [[axis for _, axis in term.correlations] for term in places.terms]
        self.ranks.same((places.widths, axes), "which of the covariance's terms share their positions")
        return Pairwise.joined(self.ranks.gather(places[self._nodes])).through(self.operator)


class GatheredCovariance(ObservedCovariance):
    """B as every rank's sensors see it. Each rank solves the same small problem, and updates its own nodes."""

    def __init__(self, covariance: Covariance, operator: LinearMap, sensors: GatheredSensors) -> None:
        super().__init__(sensors.covariance(covariance), MatrixMap(sensors.operator))
        self.covariance, self.operator, self._sensors = covariance, operator, sensors

    def observe(self, rows: Array) -> Array:
        return self._sensors.readings(self.operator.apply(rows))

    def from_each(self, item: Any) -> list[Any]:
        return self._sensors.ranks.gather(item)

    def with_nodes(self) -> tuple[Pairwise, Pairwise] | None:
        places = pairwise_of(self.covariance)
        return None if places is None else (self._sensors.pairwise(places), places)


def share_sensors(
    covariance: Covariance, operator: LinearMap, ranks: Ranks, replicated: bool, must_gather: bool, screened: bool
) -> tuple[ObservedCovariance, GatheredSensors]:
    """Ranks either add up control-sized sums or gather the sensors, whichever is smaller."""
    check_division(covariance, ranks.many)
    if ranks.many:
        size, count = controls_of(covariance), int(ranks.sum(operator.shape[0]))
        ranks.same(size, "the numbers of members and modes")
        matrix = operator.sparse()
        opaque = ranks.max(int(matrix is None))
        if (
            size is None
            or replicated
            or must_gather
            or (screened and (count <= MOST_BUDDIES or not opaque))
            or (count <= size and not opaque)
        ):
            if matrix is None:
                raise ValueError("under MPI this solver needs an operator that is node indices or a matrix")
            sensors = GatheredSensors(matrix, operator.shape[1], replicated, ranks)
            return GatheredCovariance(covariance, operator, sensors), sensors
    return ObservedCovariance(covariance, operator, ranks), GatheredSensors(None, 0, False, SERIAL)
