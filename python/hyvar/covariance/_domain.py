"""The members, where their entries lie, which field each belongs to, and how much each varies."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, Indices, as_array, require_memory
from hyvar._labelled import MEMBERS_OR_STEPS, Layout, check_order, check_rows, flatten, is_lazy
from hyvar._parallel import SERIAL, Ranks
from hyvar._warnings import option, warn
from hyvar.covariance._estimated import masked_nodes
from hyvar.geometry import Points, as_points, coordinates, extent, order_of_points, upright

_PRIME = 65_521


class Domain:
    """What every candidate covariance is made from.

    `variance` and `typical` hold each entry's variance and its field's mean variance, or zero where
    it is masked. If the members are all alike, `varies` is false and both are the variance over space.
    Under MPI the arrays are of this rank's entries, and the means and lengths are those of the whole.
    """

    def __init__(
        self,
        members: Any,
        points: Any,
        fields: ArrayLike | None,
        layout: Layout | None = None,
        name: str = "members",
        ranks: Ranks = SERIAL,
        grids: Sequence[tuple[Any, list[Indices]]] = (),
    ) -> None:
        #: For each field of a model's files, its `Nodes` and the entries of each component.
        self.grids = grids
        self.members, self.layout = _read(members, name, layout, points)
        self.ranks, (count, size) = ranks, self.members.shape
        if not count or not ranks.sum(size):
            raise ValueError(f"{name} is empty: it has shape {self.members.shape}")
        ranks.same(count, f"the number of rows of {name}")
        self.points = checked_points(points, size, ranks, self.layout)
        check_rows(self.layout, f"fields and {name}", fields)
        self._is_plain = not isinstance(points, Points)
        #: Whether the second of a plain array's two columns may serve as the vertical.
        self.may_split = self._is_plain and self.points.vertical is None and self.points.horizontal.shape[1] == 2
        self.active = ~masked_nodes(self.members, name, "row", ranks.many)
        if not ranks.max(int(self.active.any())):
            raise ValueError(f"{name} is NaN everywhere")
        if fields is not None:
            self.field = numbered_labels(fields, size, "fields", "entry of the state", ranks)
        else:
            self.field = fields_of(self.layout, size)
            if size and not self.field.any():
                self.field = _components(self.members[-1], coordinates(self.points))
            if len(set(ranks.gather(self.field.max(initial=-1))) - {-1}) > 1:
                raise ValueError("the ranks' entries seem to make up different numbers of fields; pass fields=")
        self.fields = int(ranks.max(self.field.max(initial=0))) + 1

        variance = np.where(self.active, _variance(self.members), 0.0)
        self.varies = bool(ranks.max(int(variance.any())))
        self.typical = np.zeros(size)
        for number in range(self.fields):
            own = self.active & (self.field == number)
            spread = _mean(variance[own], ranks) if self.varies else _over_space(self.members[0, own], ranks)
            if not (spread or self.varies) and self.fields > 1 and ranks.max(int(own.any())):
                warn(
                    f"{name} has no spread, and one field is uniform, so nothing shows how large that field's error "
                    "is beside the others'. It is taken to be 1 in the field's unit; give members that vary"
                )
            self.typical[own] = spread if self.varies else spread or 1.0
        self.variance = variance if self.varies else self.typical

        box = ranks.box(coordinates(self.points)[self.active])
        self.width = extent(box[:, : self.points.horizontal.shape[1]])
        #: The least and the greatest coordinates of all the entries, masked or not.
        self.box = ranks.box(coordinates(self.points))
        self.centre = box[:, : self.points.horizontal.shape[1]].mean(axis=0)
        #: Whether the horizontal has two directions, along which a correlation may have different lengths.
        self.may_stretch = len(self.centre) > 1
        radii = np.linalg.norm(self.points.horizontal, axis=1)
        spread = ranks.max(radii.max(initial=0)) - ranks.min(radii.min(initial=np.inf))
        self._is_regional = len(self.centre) == 3 and 1e6 * spread < self.width < np.linalg.norm(self.centre)
        self.height = float(np.ptp(box[:, -1])) if self.may_split or self.points.vertical is not None else 0.0

    def at(self, gather: Callable[[Any], Any], points: Points) -> "Domain":
        """The same domain on one process, with entries only for the nodes that `gather` brings to these `points`."""
        near = copy.copy(self)
        near.ranks, near.points = SERIAL, points
        for name in ("members", "active", "field", "variance", "typical"):
            setattr(near, name, gather(getattr(self, name)))
        return near

    def points_for(self, vertical: Any, name: str) -> Any:
        """The points to give a covariance that has this vertical function, which the setting `name` asked for."""
        if vertical is None or self.points.vertical is not None:
            return self.points
        if not self._is_plain:
            raise ValueError(f"{option(name)} needs points with a vertical coordinate; leave it out")
        return self.points.horizontal

    @property
    def _east_and_north(self) -> Array:
        if len(self.centre) < 3 or np.hypot(*self.centre[:2]) <= 1e-6 * self.width:
            return np.eye(len(self.centre))[:2]
        east = np.array([-self.centre[1], self.centre[0], 0.0]) / np.hypot(*self.centre[:2])
        return np.array([east, np.cross(self.centre / np.linalg.norm(self.centre), east)])

    def offsets(self, positions: Array) -> Array:
        """(directions, n) offsets from the middle, in half diagonals. A region of a sphere has two directions."""
        offsets = (positions[:, : len(self.centre)] - self.centre).T / (self.width / 2)
        return self._east_and_north @ offsets if self._is_regional else offsets

    def stretching(self, ratio: float, angle: float) -> Array:
        """The map of horizontal positions that makes lengths `ratio` times as long at `angle` as across it.

        The angle is in degrees from the first coordinate towards the second. On a sphere it is from east towards north,
        at the middle of the domain.
        """
        first, second = self._east_and_north
        cosine, sine = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        along, across = cosine * first + sine * second, cosine * second - sine * first
        changes = (ratio**-0.5 - 1) * np.outer(along, along) + (ratio**0.5 - 1) * np.outer(across, across)
        return np.asarray(np.eye(len(first)) + changes)

    def some_positions(self, field: int, count: int) -> Array:
        """About `count` of a field's nodes, `rescaled`. They are the same however the ranks share the nodes."""
        nodes = rescaled(coordinates(self.points)[self.active & (self.field == field)], self.box, self.points)
        squares = (np.rint(nodes * 1e8).astype(np.int64) % _PRIME) ** 2
        lots = squares @ np.array([7, 11, 13, 17])[: nodes.shape[1]] % _PRIME
        return np.vstack(self.ranks.gather(nodes[lots * int(self.ranks.sum(len(nodes))) < _PRIME * count]))

    def blocks(self) -> list[Indices] | None:
        """Each field's entries, if the fields follow one another in the same order on every rank."""
        runs = self.field[np.flatnonzero(np.diff(self.field, prepend=-1))][: self.fields]
        order = dict.fromkeys([*max(self.ranks.gather(runs.tolist()), key=len), *range(self.fields)])
        turn = np.argsort(list(order))[self.field]
        if self.ranks.max(int(np.any(np.diff(turn) < 0))):
            return None
        return np.split(np.arange(len(turn)), np.searchsorted(turn, np.arange(1, self.fields)))

    def static_sigma(self, floor: float, nodes: Any = slice(None)) -> Array:
        """The static part's standard deviation: the local spread, drawn towards its field's mean."""
        return np.sqrt((1 - floor) * self.variance[nodes] + floor * self.typical[nodes])


def rescaled(positions: Array, box: Array, points: Points) -> Array:
    """Positions from 0 to 1 along a box, whose height counts as a quarter. Rounding breaks ties alike in any unit."""
    extents = box[1] - box[0]
    sides = np.full(len(extents), extents[: points.horizontal.shape[1]].max())
    if points.vertical is not None:
        sides[-1] = 4 * extents[-1]
    return np.asarray((positions - box[0]) / np.where(sides > 0, sides, 1.0)).round(8)


def count_points(points: Any) -> int | None:
    """How many there are, if that can be told before they are checked."""
    return len(points) if isinstance(points, Points) or np.ndim(points) else None


def _read(members: Any, name: str, layout: Layout | None, points: Any) -> tuple[Array, Layout | None]:
    if is_lazy(members):
        count, size = members.shape
        require_memory(16.0 * count * size, f"keeping {count} steps as members", "pass a sample as members=")
        rows = np.empty((count, size))
        for start in range(0, count, 16):
            rows[start : start + 16] = as_array(members[start : min(start + 16, count)], name)
    else:
        size = count_points(points)
        rows, form = flatten(members, name, layout=layout, size=size, rows=MEMBERS_OR_STEPS)
        layout = form.layout or layout
    return rows, layout


def checked_points(points: Any, size: int, ranks: Ranks = SERIAL, layout: Layout | None = None) -> Points:
    """One position for each entry. A plain array's third column is vertical, if the mesh is a solid."""
    if points is None:
        raise ValueError("the position of each entry of the state is needed; pass points=")
    result = as_points(points, split=False)
    if len(result) != size:
        raise ValueError(
            f"there are {len(result)} points, but the state has {size} entries; "
            "give one point for each entry, repeating them for each component"
        )
    check_order(order_of_points(result), () if layout is None else layout.order, "the points and the state")
    xyz = result.horizontal
    ranks.same((isinstance(points, Points), xyz.shape[1], result.vertical is None), "the form of the points")
    if isinstance(points, Points) or xyz.shape[1] < 3:
        return result
    spans = np.ptp(ranks.box(xyz), axis=0)
    if not spans[2]:
        return Points(xyz[:, :2])
    return upright(xyz) if spans[:2].any() else Points(xyz[:, 2])


def numbered_labels(values: ArrayLike, size: int, name: str, item: str, ranks: Ranks = SERIAL) -> Indices:
    """Numbers or names, one for each item, as numbers from zero."""
    array = np.asarray(values)
    if array.shape != (size,):
        raise ValueError(f"{name} has shape {array.shape}; pass one label for each {item}, {size} in all")
    own, numbers = np.unique(array.astype(str) if array.dtype == object else array, return_inverse=True)
    known = np.unique(np.concatenate([theirs for theirs in ranks.gather(own) if len(theirs)] or [own]))
    return np.searchsorted(known, own.astype(known.dtype))[numbers]


def _mean(values: Array, ranks: Ranks) -> float:
    # On noiseless readings the search can turn a last bit into a third digit of its choice.
    return ranks.total(values) / max(int(ranks.sum(len(values))), 1)


def _over_space(values: Array, ranks: Ranks) -> float:
    """The variance, which is exactly zero for a uniform field."""
    shifted = values - np.concatenate(ranks.gather(values[:1]))[:1]
    return _mean((shifted - _mean(shifted, ranks)) ** 2, ranks)


def _variance(members: Array) -> Array:
    variance = np.empty(members.shape[1])
    width = max((1 << 17) // len(members), 64)
    for start in range(0, len(variance), width):
        # Taking off the first member leaves exactly zero at a node that never changes.
        block = members[:, start : start + width] - members[0, start : start + width]
        block -= block.mean(axis=0)
        variance[start : start + width] = np.einsum("ki,ki->i", block, block)
    return variance / max(len(members) - 1, 1)


def fields_of(layout: Layout | None, size: int) -> Indices:
    """The number of each entry's variable, which is zero throughout a plain array."""
    if layout is None:
        return np.zeros(size, dtype=np.int64)
    sizes = [math.prod(layout.sizes[dim] for dim in dims) for dims in layout.dims.values()]
    return np.repeat(np.arange(len(sizes)), sizes)


def _components(state: Array, where: Array) -> Indices:
    """Fields, where all the positions repeat in blocks or in turn and the values there differ."""
    size = len(where)
    field = np.zeros(size, dtype=np.int64)
    # A discontinuous mesh repeats positions too, so the count at one position is only a multiple.
    repeats = int((where == where[0]).all(axis=1).sum())
    for copies in range(min(repeats, 64), 1, -1):
        if repeats % copies or size % copies:
            continue
        for entries in (np.arange(size).reshape(copies, -1), np.arange(size).reshape(-1, copies).T):
            values = np.nan_to_num(state[entries])
            if (where[entries] == where[entries[0]]).all() and (values != values[0]).any():
                field[entries] = np.arange(copies)[:, None]
                return field
    return field
