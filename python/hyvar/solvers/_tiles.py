"""Places in compact tiles that share their nearest readings, and the variance that those readings leave."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import Pairwise
from hyvar.innovations import Lattice, evenly
from hyvar.kernels import Lists, Tree

#: Where the places are shared among processes, this gives each one's item. The readings are the same for all.
Gather: TypeAlias = Callable[[Any], list[Any]]

# The numbers of neighbours that are tried in turn.
_COUNTS = (92, 132, 190, 274, 394, 568)
# The clumps that neighbours must lie in, as a share of their usual number: in an even network, and in any other.
_SPREAD, _WIDE_SPREAD = 0.55, 1.2
# A tile with a margin of half its size holds at most so many readings, and has at most so many neighbours within it.
_AROUND, _WITHIN = 64, 80
# The most cells that an uneven tile takes.
_MOST = 1600
# A tile's places are shared out among the threads in runs of at most this length.
_RUN = 2048
_SAMPLED_TILES = 12
# The share of itself by which a posterior variance may be too large.
_EXCESS = 0.012


def alone(item: Any) -> list[Any]:
    return [item]


def with_variance(places: Pairwise) -> tuple[Indices | slice, Pairwise]:
    """The places that have any variance, and the covariance at just those."""
    varies = np.any([term.features.any(axis=0) for term in places.terms], axis=0)
    return (slice(None), places) if varies.all() else (own := np.flatnonzero(varies), places[own])


def enough(variances: Callable[[int], Array], agree: Callable[[Array, Array], Any]) -> int:
    """The fewest neighbours whose `variances` `agree` with those from the next number of them.

    It asks for most numbers twice, so `variances` should keep its answers.
    """
    tried = (count for count, more in pairwise(_COUNTS) if agree(variances(count), variances(more)))
    return next(tried, _COUNTS[-1])


class Tiling:
    """Tiles that are small where the readings are dense. They do not depend on how processes share the places.

    A tile is `uneven` if there is a gap between the readings in or beside it, or a crowd of them.
    """

    def __init__(self, sensors: Pairwise, places: Pairwise, gather: Gather) -> None:
        self.lattice = Lattice(sensors, places.coordinates, gather)
        self.tree, self._gather = Tree(at_sensors := self.lattice(sensors.coordinates)), gather
        self.places, self._positions = places, self.lattice(places.coordinates)
        self._tiles = self.tree.tiles(self.lattice.whole, _AROUND)
        self.boxes, self.members = self._tiles[:, : 2 * kernels.AXES], kernels.locate(self._tiles, self._positions)
        self.used = np.any(gather(self.members.sizes > 0), axis=0)
        #: Places that fill the gaps between the readings, more sparsely the wider the gap.
        self.anchors, gaps = self._spread_out(np.arange(len(self.boxes)), self.tree)
        sides = self.boxes[:, kernels.AXES :] - self.boxes[:, : kernels.AXES]
        crowds = self._tiles[:, 2 * kernels.AXES] / (
            _AROUND * 1.5 ** (sides < self.lattice.whole[kernels.AXES :]).sum(axis=1)
        )
        self.uneven = (gaps.sizes > 0) | (crowds > 1.25)
        within = kernels.locate(self._tiles, at_sensors).sizes
        sides = sides[within > 3] + 1.0
        # A tile of a surface, such as a sphere's, may be thin in some direction.
        areas = np.sort(sides)[:, -2:].prod(axis=1) if len(at_sensors) > 1 else sides.max(axis=1)
        densities = np.sort(within[within > 3] / areas)
        # Even a network that is scattered at random has a few small gaps, which matter to no other tile.
        has_gaps = len(self.anchors) and (self.uneven.sum() > 0.08 * self.used.sum() or crowds.max() > 1.5)
        is_clustered = len(densities) and densities[-1] > 8 * densities[len(densities) // 10]
        self.spread = _WIDE_SPREAD if has_gaps or is_clustered else _SPREAD
        if has_gaps:
            self.uneven |= self._are_beside(Tree(self.lattice(self.anchors.coordinates)))

    def _are_beside(self, tree: Tree) -> Mask:
        """Which tiles have one of a tree's points within half their width."""
        low, high = np.hsplit(self.boxes, 2)
        nearest = tree.boxes[tree.nearest(self.boxes, 1, 1).items, : kernels.AXES]
        return np.asarray(2 * np.maximum(low - nearest, nearest - high).max(axis=1) <= (high - low).max(axis=1))

    def locate(self, places: Pairwise) -> Lists:
        """Which of these places lie in each tile."""
        return kernels.locate(self._tiles, self.lattice(places.coordinates))

    def runs(self, places: Pairwise | None = None, wanted: Mask | None = None) -> tuple[Indices, Lists]:
        """Short runs of the `wanted` places, of its own or of these, that each lie in one tile; and those tiles."""
        members = self.members if places is None else self.locate(places)
        if wanted is not None:
            kept = wanted[members.items]
            members = Lists(np.append(0, np.cumsum(kept))[members.starts], members.items[kept])
        runs = -(-members.sizes // _RUN)
        tiles = np.repeat(np.arange(len(runs)), runs)
        starts = np.append(members.starts[tiles] + _RUN * kernels.runs(0, runs), len(members.items))
        return tiles, Lists(starts, members.items)

    def _spread_out(self, tiles: Indices, apart_from: Tree | None) -> tuple[Pairwise, Lists]:
        def chosen(places: Pairwise, members: Lists, positions: kernels.Ints) -> tuple[Pairwise, Lists]:
            members = members.take(tiles) if len(tiles) < len(self.boxes) else members
            found = kernels.spread_out(self.boxes[tiles], members, positions, apart_from)
            sizes = np.count_nonzero(found >= 0, axis=1)
            return places[found[found >= 0]], Lists.of(sizes, np.arange(sizes.sum()))

        own = chosen(self.places, self.members, self._positions)
        if len(each := self._gather(own[0])) == 1:
            return own
        every = Pairwise.joined(each)
        return chosen(every, self.locate(every), self.lattice(every.coordinates))

    def sample(self, count: int) -> Indices:
        """Up to so many tiles: a third each of the even ones, the uneven ones and the widest."""
        used = np.flatnonzero(self.used)
        widths = (self.boxes[used, kernels.AXES :] - self.boxes[used, : kernels.AXES]).sum(axis=1)
        kinds = (
            used[~self.uneven[used]],
            used[self.uneven[used]],
            used[np.argsort(-widths, kind="stable")[: count // 3]],
        )
        return np.unique(np.concatenate([evenly(own, count // 3) for own in kinds]))

    def probes(self, tiles: Indices) -> tuple[Pairwise, Lists]:
        """A few places from all over each of these tiles, and which of them lie in each."""
        return self._spread_out(tiles, None)


class LocalVariance:
    """The posterior variance of terms with correlations. Each tile sees its nearest readings one by one, and the means
    of ever larger cells of those further off.

    A sample of the even tiles settles how many they all take. Each uneven one takes cells from all round, as many as
    its own probes need.
    """

    def __init__(
        self, sensors: Pairwise, noise: Array, places: Pairwise, gather: Gather, tiling: Tiling | None = None
    ) -> None:
        (self._active, active), self._size = with_variance(places), len(places)
        self._tiling = tiling = tiling or Tiling(sensors.centred, active, gather)
        self._means, self._mixed = kernels.summarise(sensors.readings(noise), tiling.tree)
        even = evenly(np.flatnonzero(tiling.used & ~tiling.uneven), _SAMPLED_TILES)
        sample = tiling.probes(even)
        # Noisy readings are best taken in many, as means. Precise ones also give slopes, which a mean would lose.
        apart = tiling.tree.far(3) * (1000 if any(len(term.correlations) > 1 for term in sensors.terms) else 1)
        ways = [np.where(self._mixed, np.iinfo(np.int64).max, far) for far in (tiling.tree.far(1), apart)]

        @cache
        def better_way(count: int) -> tuple[Array, Indices]:
            found = [self._probed(even, *sample, far, count) for far in ways]
            return (found[0], ways[0]) if np.all(found[0] <= found[1] * (1 + _EXCESS / 8)) else (found[1], ways[1])

        count = enough(lambda own: better_way(own)[0], lambda a, b: np.all(np.abs(a / b - 1) <= _EXCESS / 4))
        self._count, self._far = count, better_way(count)[1]
        self._counts, tiles = np.full(len(tiling.used), 2 * count), np.flatnonzero(tiling.used & tiling.uneven)
        probes, members = tiling.probes(tiles)
        found = self._probed(tiles, probes, members, None, count := min(count, 132))
        while len(tiles):
            count, sizes = 2 * count, members.sizes
            better = self._probed(tiles, probes, members, None, count)
            # Beside a gap the excess falls only as one over the number, so what is left is what was just gained.
            needed = count * np.maximum.reduceat(np.abs(found / better - 1), members.starts[:-1]) / _EXCESS
            self._counts[tiles] = np.clip(-(-needed // 32) * 32, 0.75 * count, _MOST)
            going = (needed > 2 * count) & (4 * count <= _MOST)
            tiles, members, found = tiles[going], members.take(np.flatnonzero(going)), better[np.repeat(going, sizes)]

    def _explained(self, tiles: Indices, places: Pairwise, members: Lists, far: Indices | None, counts: Any) -> Array:
        tree, boxes = self._tiling.tree, self._tiling.boxes[tiles]
        if far is None:
            near = tree.cover(boxes, counts, _WITHIN, self._mixed)
        else:
            near = tree.nearest(boxes, counts, 3 * counts, far, spread=_SPREAD)
        return kernels.explained(self._means, near, members, places.coordinates, places.features)

    def _probed(self, tiles: Indices, probes: Pairwise, members: Lists, far: Indices | None, count: int) -> Array:
        """The variance at each member, with a floor that is well above rounding."""
        left = probes.variance() * (1 + 1e4 * kernels.JITTER) - self._explained(tiles, probes, members, far, count)
        return np.asarray(left[members.items])

    def __call__(self, places: Pairwise | None = None, cells: int | None = None) -> Array:
        active, own = (self._active, self._tiling.places) if places is None else with_variance(places)
        left, (tiles, members) = own.variance(), self._tiling.runs(None if places is None else own)
        for uneven in (False, True):
            if len(runs := np.flatnonzero((self._tiling.uneven[tiles] | bool(cells)) == uneven)):
                counts = cells or (self._counts[tiles[runs]] if uneven else self._count)
                left -= self._explained(tiles[runs], own, members.take(runs), None if uneven else self._far, counts)
        if isinstance(active, slice):
            return np.maximum(left, 0, out=left)
        result = np.zeros(self._size if places is None else len(places))
        result[active] = np.maximum(left, 0)
        return result
