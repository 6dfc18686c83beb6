"""The NumPy twins of the kernels that find neighbours. cpp/neighbours.hpp states what each does.

They are plain rather than quick: a search looks at every cell.
"""

import heapq
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hyvar._checks import Array, Indices, Mask

AXES, PARTS = 4, 16
Ints: TypeAlias = NDArray[np.int32]
Pair: TypeAlias = tuple[Indices, Ints]
_COUNT, _REPRESENTATIVE = 2 * AXES + 1, 2 * AXES + 2


def _rows(positions: Ints) -> Indices:
    rows = np.zeros((positions.shape[1], AXES), np.int64)
    rows[:, : len(positions)] = positions.T
    return rows


def _pair(lists: list[Any]) -> Pair:
    starts = np.cumsum([0, *map(len, lists)], dtype=np.int64)
    return starts, np.concatenate([np.zeros(0, np.int32), *lists]).astype(np.int32)


def _off_centre(box: Any, points: Indices) -> Indices:
    return np.asarray(np.square(2 * points - box[:AXES] - box[AXES:]).sum(axis=-1))


def _halves(box: Any) -> tuple[int, Any, Any]:
    axis, left, right = int(np.argmax(box[AXES:] - box[:AXES])), box.copy(), box.copy()
    left[AXES + axis] = (box[axis] + box[AXES + axis]) // 2
    right[axis] = left[AXES + axis] + 1
    return axis, left, right


def _inside(points: Indices, box: Any, halves: int = 0) -> Mask:
    """Whether points lie in the box, with a margin of so many halves of each side."""
    margin = (box[AXES:] - box[:AXES] + 1) * halves // 2
    return np.asarray(((points >= box[:AXES] - margin) & (points <= box[AXES:] + margin)).all(axis=1))


def _distinct(cells: Ints) -> Indices:
    return np.unique(cells[cells[:, _COUNT] == 1, :AXES], axis=0).astype(np.int64)


def _distances(cells: Ints, boxes: Ints) -> Iterator[Indices]:
    """From each box to every cell, squared."""
    low, high = (np.array(cells[:, start : start + AXES].T, np.int64, order="C") for start in (0, AXES))
    for box in boxes[:, :, None]:
        yield np.square(np.maximum(np.maximum(low - box[AXES:], box[:AXES] - high), 0)).sum(axis=0)


def _outermost(marked: Mask, ends: Indices) -> Indices:
    """The marked cells that lie within no other."""
    found = np.flatnonzero(marked)
    return found[found >= np.maximum.accumulate(np.append(0, ends[found]))[:-1]]


def build_tree(positions: Ints, cells: Ints, order: Ints, threads: int) -> None:
    points = _rows(positions)

    def grow(cell: int, first: int, own: Indices) -> int:
        box = np.concatenate([points[own].min(axis=0), points[own].max(axis=0)])
        order[first] = best = own[0]
        if len(own) > 1:
            axis, half, _ = _halves(box)
            left = points[own, axis] <= half[AXES + axis]
            left = np.arange(len(own)) < len(own) // 2 if left.all() else left
            count = int(left.sum())
            both = [grow(cell + 1, first, own[left]), grow(cell + 2 * count, first + count, own[~left])]
            best = both[np.argmin(_off_centre(box, points[both]))]
        distinct = cells[[cell + 1, cell + 2 * count], -1].sum() if (box[:AXES] < box[AXES:]).any() else 1
        cells[cell] = *box, first, len(own), best, distinct
        return int(best)

    grow(0, 0, np.arange(len(points)))


def nearest(
    cells: Ints,
    far: Indices | None,
    keys: Ints | None,
    barred: Ints | None,
    boxes: Ints,
    outside: int,
    spread: int,
    most: int,
    threads: int,
) -> Pair:
    numbers, counts, lists = np.arange(len(cells)), cells[:, _COUNT], []
    ends = numbers + 2 * counts - 1
    squares = np.square(cells[:, AXES : 2 * AXES] - cells[:, :AXES], dtype=np.int64).sum(axis=1)
    own = None if keys is None else keys[cells[:, _REPRESENTATIVE]]
    for number, distance in enumerate(_distances(cells, boxes)):
        stands = (counts == 1) | (far is not None and far <= distance)
        if own is not None and barred is not None:
            stands &= (own < barred[number, 0]) | (own >= barred[number, 1])
        found = _outermost(stands, ends)
        found, wanted = (
            found[np.argsort(distance[found], kind="stable")],
            outside + np.count_nonzero(distance[found] == 0),
        )
        small = squares <= np.square(boxes[number, AXES:] - boxes[number, :AXES], dtype=np.int64).sum() // 36
        clumps = np.searchsorted(_outermost(stands | small, ends), found, side="right")
        while wanted < most and len(set(clumps[:wanted].tolist())) < spread:
            wanted += -(-wanted // 4)
        lists.append(np.sort(found[: min(wanted, most)]))
    return _pair(lists)


def cover(
    cells: Ints, weights: Array, mixed: Mask | None, boxes: Ints, wanted: Ints, within: int, threads: int
) -> Pair:
    counts, lists = cells[:, _COUNT].tolist(), []
    counted = np.ones(len(cells), bool) if mixed is None else ~mixed
    for distance, enough in zip(_distances(cells, boxes), wanted, strict=True):
        scores, outside = -weights / np.square(distance + 0.25), counted & (distance > 0)
        heap, found, new, total, beyond = list[tuple[float, int]](), [], [0], 0, 0
        while True:
            for cell in new:
                total, beyond = total + int(counted[cell]), beyond + int(outside[cell])
                if counts[cell] > 1 and weights[cell] > 0:
                    heapq.heappush(heap, (scores[cell], cell))
                else:
                    found.append(cell)
            if not heap or beyond >= enough or total >= enough + within:
                break
            cell = heapq.heappop(heap)[1]
            total, beyond = total - int(counted[cell]), beyond - int(outside[cell])
            new = [cell + 1, cell + 2 * counts[cell + 1]]
        lists.append(sorted(cell for cell in found + [cell for _, cell in heap] if counted[cell]))
    return _pair(lists)


def cut_tiles(cells: Ints, whole: Ints, most: int, threads: int) -> Ints:
    tiles: list[list[int]] = []

    def cut(box: Ints, near: Indices) -> None:
        (axis, left, right), near = _halves(box), near[_inside(near, box, 2)]
        tiles.append(own := [*box, min(len(near), 8 * most), axis, 0])
        if np.count_nonzero(_inside(near, box, 1)) > most and box[axis] < box[AXES + axis]:
            cut(left, near)
            own[-3], own[-1] = 0, len(tiles)
            cut(right, near)

    cut(whole[0], _distinct(cells))
    return np.array(tiles, np.int32)


def locate(tiles: Ints, positions: Ints, threads: int) -> Pair:
    points, tile = _rows(positions), np.zeros(positions.shape[1], np.int64)
    while len(going := np.flatnonzero(tiles[tile, -1])):
        own = tile[going]
        axis = tiles[own, -2]
        tile[going] = np.where(points[going, axis] <= tiles[own + 1, AXES + axis], own + 1, tiles[own, -1])
    starts = np.append(0, np.cumsum(np.bincount(tile, minlength=len(tiles))))
    return starts.astype(np.int64), np.argsort(tile, kind="stable").astype(np.int32)


def spread_out(boxes: Ints, members: Pair, positions: Ints, cells: Ints | None, chosen: Ints, threads: int) -> None:
    points, others = _rows(positions), np.zeros((0, AXES), np.int64) if cells is None else _distinct(cells)
    chosen[:] = -1
    for box, own, best in zip(boxes, np.split(members[1], members[0][1:-1]), chosen, strict=False):
        parts, near = [box], others[_inside(others, box, 4)]
        while len(parts) < PARTS:
            parts = [half for part in parts for half in _halves(part)[1:]]
        for number, part in enumerate(parts):
            if len(within := own[_inside(points[own], part)]) and not _inside(near, part, 2).any():
                distance = _off_centre(part, points[within]) * (-1 if cells is None else 1)
                best[number] = within[np.lexsort((*points[within].T[::-1], distance))[0]]
