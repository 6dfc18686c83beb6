"""Integer positions on which neighbours are sought, so that every processor breaks a tie in the same way."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array
from hyvar.covariance import PairTerm, Pairwise
from hyvar.kernels import Ints

_STEPS = 2**24 - 1
# Sensors lie in a plane if their variance across it is less than this share of the least along it.
_FLAT = 0.1
# Places are uncorrelated at so many times the distance at which a correlation has halved.
_UNCORRELATED = 100


def _upright(horizontal: Array) -> Array | None:
    """Rows that turn a tilted plane of positions, such as a region of the globe, onto the first two axes."""
    if not np.ptp(horizontal, axis=1).all():
        return None
    moves = horizontal - horizontal.mean(axis=1, keepdims=True)
    moves /= np.abs(moves).max()
    values, vectors = np.linalg.eigh(np.einsum("an,bn->ab", moves, moves))
    normal = vectors[:, 0].round(5)
    if not values[0] < _FLAT * values[1] - 1e-9 * values[2] or np.abs(normal).max() > 0.999:
        return None
    normal *= np.sign(normal[np.argmax(np.abs(normal))]) / np.linalg.norm(normal)
    east = np.array([-normal[1], normal[0], 0]) / np.hypot(*normal[:2])
    return np.array([east, np.cross(normal, east), normal])


def _reach(spec: kernels.TaperSpec, extent: float) -> float:
    """Roughly the distance at which a correlation has fallen to a half."""
    distances = extent * 2 ** (np.arange(-400, 40) / 4)
    return float(distances[np.argmax(np.append(kernels.taper(spec, distances)[:-1] < 0.5, True))])


def _closing(sensors: Array, reach: float) -> tuple[Array, Array]:
    """The knots of a map of one coordinate that shortens every stretch without sensors to a few hundred reaches."""
    values, margin = np.unique(sensors), _UNCORRELATED * reach
    wide = np.flatnonzero(np.diff(values) > 2 * margin)
    ends = np.column_stack([values[np.append(0, wide + 1)] - margin, values[np.append(wide, -1)] + margin])
    return ends.ravel(), np.repeat(np.append(0, np.cumsum(np.diff(ends))), 2)[1:-1]


def _say(term: PairTerm, spacing: float) -> float:
    """How much a term has to do with which neighbours tell most.

    That is little if it hardly changes from one sensor to the next, however large it is, or if it falls short of it.
    """
    near = np.prod([kernels.taper(spec, np.array([spacing])) for spec, axis in term.correlations if axis is None])
    return float(np.einsum("fn,fn->", term.features, term.features) * max(near * (1 - near), 1e-12))


class Lattice:
    """Near on it means well correlated. It spans the sensors and the coordinates of some other `places`.

    If processes share those, `gather` gives each one's item.
    """

    def __init__(
        self, sensors: Pairwise, places: Array | None = None, gather: Callable[[Any], list[Any]] | None = None
    ) -> None:
        self._turn, edges = _upright(sensors.coordinates[:3]), np.cumsum([0, 3, *sensors.widths])
        self._knots: dict[int, tuple[Array, Array]] = {}

        def bounds() -> tuple[Array, Array]:
            sets = map(self._mapped, [sensors.coordinates] + [places] * (places is not None))
            own = [[[row.min(initial=np.inf) for row in s], [row.max(initial=-np.inf) for row in s]] for s in sets]
            ends = np.concatenate(gather(own) if gather else [own])
            return ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)

        self._low, high = bounds()
        # One place that lies very far off would otherwise leave the rest too few integers to be told apart.
        reaches = np.zeros(len(high))
        for spec, axis in (own for term in sensors.terms for own in term.correlations):
            rows = slice(*edges[0 if axis is None else axis + 1 :][:2])
            reaches[rows] = np.maximum(reaches[rows], _reach(spec, (high - self._low)[rows].max()))
        if len(wide := np.flatnonzero((high - self._low > 10 * _UNCORRELATED * reaches) & (reaches > 0))):
            turned = self._mapped(sensors.coordinates)
            self._knots = {row: _closing(turned[row], reaches[row]) for row in wide.tolist()}
            self._low, high = bounds()
        extents, terms = high - self._low, sensors.local.terms
        shares = [_say(term, extents[:3].max() / np.sqrt(len(sensors))) for term in terms]
        # Each direction counts as its terms' typical length says, and for less if some terms ignore it.
        logs, weights = np.zeros((2, len(extents)))
        for term, share in zip(terms, np.divide(shares, sum(shares) or 1.0), strict=True):
            for spec, axis in term.correlations:
                rows = slice(*edges[0 if axis is None else axis + 1 :][:2])
                if extent := extents[rows].max():
                    logs[rows] -= share * np.log(_reach(spec, extent) / extent)
                    weights[rows] += share
        sides = np.zeros(len(extents))
        for start, stop in itertools.pairwise(edges):
            if weights[start]:
                own = extents[start:stop]
                sides[start:stop] = own / own.max() * weights[start] * np.exp(logs[start] / weights[start])
        sides = (sides / (sides.max() or 1.0) * _STEPS).round()
        self._rows = np.sort(np.argsort(-sides, kind="stable")[: min(np.count_nonzero(sides), kernels.AXES)])
        self._scales, self._sides = sides[self._rows] / extents[self._rows], sides[self._rows]
        #: The box that holds every position.
        self.whole = np.zeros(2 * kernels.AXES, np.int32)
        self.whole[kernels.AXES :][: len(self._rows)] = self._sides

    def _mapped(self, coordinates: Any) -> list[Array]:
        rows = list(coordinates)
        if self._turn is not None:
            rows[:3] = (a * coordinates[0] + b * coordinates[1] + c * coordinates[2] for a, b, c in self._turn)
        return [np.interp(own, *self._knots[row]) if row in self._knots else own for row, own in enumerate(rows)]

    def __call__(self, coordinates: Array) -> Ints:
        rows = self._mapped(coordinates)
        positions = np.empty((len(self._rows), coordinates.shape[1]), np.int32)
        for own, row, scale, side in zip(positions, self._rows, self._scales, self._sides, strict=True):
            moved = rows[row] - (self._low[row] - 0.4 / scale)
            moved *= scale
            own[:] = np.clip(moved, 0, side, out=moved)
        return positions
