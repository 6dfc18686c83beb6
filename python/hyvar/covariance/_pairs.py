"""Two sets of places, with what the terms of a covariance need to know about each pair."""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform

from hyvar._checks import Array, Indices
from hyvar.covariance._domain import Domain
from hyvar.covariance._tapers import Taper
from hyvar.geometry import centres, coordinates


class Places:
    """Some of a domain's nodes, or the means of them that the rows of a sparse matrix take."""

    def __init__(self, domain: Domain, nodes: Indices, means: Any = None) -> None:
        self.domain = domain
        self.positions = coordinates(domain.points)[nodes]
        self.field = domain.field[nodes]
        self.anomalies = domain.members[:, nodes] - domain.members[0, nodes]
        self.anomalies -= self.anomalies.mean(axis=0)
        #: The static part's standard deviation, for a floor. A search asks for the same one again and again.
        self.static_sigma = lru_cache(maxsize=2)(partial(_static_sigma, domain, nodes, means))
        #: Two places with the same number are one.
        self.number = nodes
        if means is not None:
            self.positions = centres(means, self.positions)
            self.field = observed_fields(means, self.field)
            self.anomalies = (means @ self.anomalies.T).T
            self.number = -1 - np.arange(means.shape[0])


def _static_sigma(domain: Domain, nodes: Indices, means: Any, floor: float) -> Array:
    sigma = domain.static_sigma(floor, nodes)
    return sigma if means is None else np.asarray(means @ sigma)


class Pairs:
    """Every pair of one of `first` and one of `second`, as a matrix with a row for each of `first`."""

    def __init__(self, first: Places, second: Places) -> None:
        self.first, self.second = first, second
        self._sample = first.anomalies.T @ second.anomalies / max(len(first.anomalies) - 1, 1)
        self._same_field = first.field[:, None] == second.field
        self._whole = self._distances(slice(first.domain.points.horizontal.shape[1]))
        self._across = self._distances(slice(-1)) if first.positions.shape[1] > 1 else self._whole
        self._up = self._distances(slice(-1, None))
        # A search changes one setting at a time, so most of its evaluations reuse both of these.
        #: The members' covariance times a horizontal and a vertical function, either of which may be None.
        self.localised = lru_cache(maxsize=3)(partial(self._tapered, self._sample))
        #: The product of such functions within each field, and zero between fields. It may be given a stretch too.
        self.correlation = lru_cache(maxsize=3)(partial(self._tapered, self._same_field))

    def _distances(self, columns: slice, mapping: Array | None = None) -> Array:
        """Between one set and itself, only half of the matrix is kept."""
        first, second = (places.positions[:, columns] for places in (self.first, self.second))
        if mapping is not None:
            first, second = first @ mapping, second @ mapping
        return pdist(first) if self.second is self.first else cdist(first, second)

    def _tapered(
        self,
        matrix: Array,
        horizontal: Taper | None,
        vertical: Taper | None,
        stretch: tuple[float, float] | None = None,
    ) -> Array:
        if vertical is None and horizontal is None:
            return matrix
        distances, domain = self._whole if vertical is None else self._across, self.first.domain
        if stretch is not None:
            distances = self._distances(slice(len(domain.centre)), domain.stretching(*stretch))
        taper: Any = 1.0 if horizontal is None else horizontal(distances)
        if vertical is not None:
            taper = taper * vertical(self._up)
        if self.second is self.first:
            taper = squareform(taper, checks=False)
            np.fill_diagonal(taper, 1.0)
        return matrix * taper


def observed_fields(operator: Any, field: Indices) -> Indices:
    """The field on which each row of a sparse operator puts most weight."""
    if not field.any():
        return np.zeros(operator.shape[0], dtype=np.int64)
    weights = abs(operator)
    return np.argmax([weights @ (field == number).astype(float) for number in range(field.max() + 1)], axis=0)
