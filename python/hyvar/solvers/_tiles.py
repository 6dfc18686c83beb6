"""Places in compact tiles that share their nearest readings, and the variance that those readings leave."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar.covariance import Pairwise
from hyvar.innovations import Lattice, evenly
from hyvar.kernels import Lists, Tree

#: Where the places are shared among processes, this gives each one's item. The readings are the same for all.
Gather: TypeAlias = Callable[[Any], list[Any]]

# The numbers of neighbours that are tried in turn. Each is judged by the one two places on.
_COUNTS = (44, 64, 92, 132, 190, 274, 394, 568, 818)
VFAR = (1, 4)
# A tile with a margin of half its size holds at most so many readings, and has at most so many neighbours within it.
_AROUND, _WITHIN = 64, 80
# A tile's places are shared out among the threads in runs of at most this length.
_RUN = 2048
_SAMPLED_TILES = 24
# The most that the variance at the sampled places may change with twice as many neighbours.
_SETTLED = 0.005


def alone(item: Any) -> list[Any]:
    return [item]


def with_variance(places: Pairwise) -> tuple[Indices | slice, Pairwise]:
    """The places that have any variance, and the covariance at just those."""
    varies = np.any([term.features.any(axis=0) for term in places.terms], axis=0)
    return (slice(None), places) if varies.all() else (own := np.flatnonzero(varies), places[own])


class Tiling:
    """Tiles that are small where the readings are dense. They do not depend on how processes share the places."""

    def __init__(self, sensors: Pairwise, places: Pairwise, gather: Gather) -> None:
        sets = sensors.coordinates, places.coordinates
        own = [[rows.min(axis=1, initial=np.inf), rows.max(axis=1, initial=-np.inf)] for rows in sets]
        ends = np.concatenate(gather(own))
        self.lattice = Lattice(sensors, np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)]))
        self.tree, self._gather = Tree(self.lattice(sensors.coordinates)), gather
        self.places, self._positions = places, self.lattice(places.coordinates)
        self._boxes, self._members = self.tree.tiles(self.lattice.whole, _AROUND, self._positions)

    def _spread_out(self, tiles: Indices, apart_from: Tree | None) -> Pairwise:
        members = self._members
        if len(tiles) < len(self._boxes):
            members = members.take(tiles)
        found = self._gather(self.places[kernels.spread_out(self._boxes[tiles], members, self._positions, apart_from)])
        if len(found) == 1:
            return found[0]
        every = Pairwise.joined(found)
        positions = self.lattice(every.coordinates)
        members = self.tree.tiles(self.lattice.whole, _AROUND, positions)[1].take(tiles)
        return every[kernels.spread_out(self._boxes[tiles], members, positions, apart_from)]

    def anchors(self) -> Pairwise:
        """Places that fill the gaps between the readings, more sparsely the wider the gap."""
        return self._spread_out(np.arange(len(self._boxes)), self.tree)

    def sample(self, tiles: int = _SAMPLED_TILES) -> Pairwise:
        """Places all over a few tiles: most are as usual, and a third are the widest."""
        used = np.flatnonzero(np.any(self._gather(self._members.sizes > 0), axis=0))
        widths = (self._boxes[used, kernels.AXES :] - self._boxes[used, : kernels.AXES]).sum(axis=1)
        widest = used[np.argsort(-widths, kind="stable")[: tiles // 3]]
        return self._spread_out(np.union1d(evenly(used, tiles - tiles // 3), widest), None)

    def locate(self, places: Pairwise | None = None) -> tuple[kernels.Ints, Lists]:
        """The boxes of the tiles that hold any of the places, or of some others, and the places in each."""
        members = self._members
        if places is not None:
            members = self.tree.tiles(self.lattice.whole, _AROUND, self.lattice(places.coordinates))[1]
        runs = -(-members.sizes // _RUN)
        tiles = np.repeat(np.arange(len(runs)), runs)
        starts = np.append(members.starts[tiles] + _RUN * kernels.runs(0, runs), len(members.items))
        return self._boxes[tiles], Lists(starts, members.items)


def enough(variances: Callable[[int], Array], agree: Callable[[Array, Array], Any], least: int = 0) -> tuple[int, bool]:
    """The fewest neighbours whose `variances` `agree` with those from twice as many, and whether there was such."""
    known, counts = cache(variances), [count for count in _COUNTS if count >= least]
    for count, more in zip(counts, counts[2:], strict=False):
        if agree(known(count), known(more)):
            return count, True
    return count, False


def neighbours_of(tree: Tree, boxes: kernels.Ints, count: int, far: Indices) -> Lists:
    """The cells that tiles are predicted from."""
    return tree.nearest(boxes, count, count + _WITHIN, far)


def left_by(readings: kernels.Readings, near: Lists, members: Lists, places: Pairwise) -> Array:
    """The places' variance, given their tiles' neighbours."""
    left = places.variance()
    left -= kernels.explained(readings, near, members, places.coordinates, places.features)
    return np.maximum(left, 0, out=left)


class LocalVariance:
    """The posterior variance of terms with correlations, where each tile sees its nearest readings one by one, and
    the means of ever larger cells of those further off. It takes as many as a sample of the places needs.
    """

    def __init__(self, sensors: Pairwise, noise: Array, places: Pairwise, gather: Gather) -> None:
        self._active, active = with_variance(places)
        self._tiling, self._size = Tiling(sensors.centred, active, gather), len(places)
        self._means, mixed = kernels.summarise(sensors.readings(noise), self._tiling.tree)
        self._far = np.where(mixed, np.iinfo(np.int64).max, self._tiling.tree.far(*VFAR))
        sample = self._tiling.sample()
        rounding = 100 * kernels.JITTER * sample.variance()
        self.count, self.settled = enough(
            partial(self._left, sample, *self._tiling.locate(sample)),
            lambda found, better: np.all(np.abs(found - better) <= _SETTLED * better + rounding),
            64,
        )

    def _left(self, places: Pairwise, boxes: kernels.Ints, members: Lists, count: int) -> Array:
        return left_by(self._means, neighbours_of(self._tiling.tree, boxes, count, self._far), members, places)

    def __call__(self, places: Pairwise | None = None) -> Array:
        active, own = (self._active, self._tiling.places) if places is None else with_variance(places)
        found = self._left(own, *self._tiling.locate(None if places is None else own), self.count)
        if isinstance(active, slice):
            return found
        result = np.zeros(self._size if places is None else len(places))
        result[active] = found
        return result
