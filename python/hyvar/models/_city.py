"""The plume's district: its buildings, its grid, and scattered nodes between the walls."""

import itertools

import numpy as np
from scipy import sparse

from hyvar._checks import Array, Mask

# Walls stand on multiples of this length, so that every refinement of the grid fits them exactly.
BLOCK = 10.0
EXTENT = (320.0, 240.0, 70.0)

# West, south, east, north and height, in metres.
_FOOTPRINTS = np.array(
    [
        [50, 40, 80, 70, 20],
        [50, 90, 80, 130, 30],
        [40, 160, 80, 190, 20],
        [100, 30, 140, 60, 30],
        [110, 80, 140, 110, 20],
        [100, 140, 130, 170, 40],
        [110, 190, 150, 210, 10],
        [160, 50, 190, 90, 20],
        [170, 110, 190, 140, 50],
        [170, 160, 210, 190, 30],
        [220, 40, 260, 60, 10],
        [210, 80, 240, 110, 30],
        [230, 130, 270, 150, 20],
        [240, 170, 270, 200, 30],
    ],
    dtype=np.float64,
)
BUILDINGS = np.insert(_FOOTPRINTS, 2, 0.0, axis=1).reshape(-1, 2, 3)
BUILDINGS.flags.writeable = False

_WALL_LAYER = 4.0
_SHARE_NEAR_WALLS = 0.6


def in_buildings(points: Array) -> Mask:
    """Which points lie strictly inside a building or on its floor."""
    inside = np.zeros(len(points), dtype=bool)
    for low, high in BUILDINGS:
        inside |= (points[:, :2] > low[:2]).all(axis=1) & (points < high).all(axis=1)
    return inside


def in_district(points: Array) -> Mask:
    """Which points lie within the domain."""
    return np.asarray(((points >= 0) & (points <= EXTENT)).all(axis=1))


def scatter_nodes(count: int, rng: np.random.Generator) -> Array:
    """Positions in the air, crowded near walls, roofs and the ground as a CFD mesh's are."""
    sides = BUILDINGS[:, 1] - BUILDINGS[:, 0]
    areas = (sides.prod(axis=1, keepdims=True) / sides * [2, 2, 1]).ravel()
    nodes = np.empty((0, 3))
    while len(nodes) < count:
        building, axis = np.divmod(rng.choice(areas.size, size=count, p=areas / areas.sum()), 3)
        near = rng.uniform(BUILDINGS[building, 0], BUILDINGS[building, 1])
        face = np.where(axis == 2, 1, rng.integers(2, size=count))
        offset = (2 * face - 1) * rng.exponential(_WALL_LAYER, count)
        near[np.arange(count), axis] = BUILDINGS[building, face, axis] + offset
        far = rng.random((count, 3)) ** [1, 1, 2] * EXTENT
        drawn = np.where(rng.random((count, 1)) < _SHARE_NEAR_WALLS, near, far)
        nodes = np.concatenate([nodes, drawn[in_district(drawn) & ~in_buildings(drawn)]])
    return nodes[:count]


def interpolation(points: Array, solid: Mask, spacing: float) -> sparse.csr_array:
    """Trilinear weights from the cell centres to `points`, shared among the cells that hold air."""
    last = np.array(solid.shape) - 1
    position = np.clip(points / spacing - 0.5, 0, last)
    low = np.minimum(position.astype(np.int64), last - 1)
    fraction = position - low
    cells, weights = np.empty((len(points), 8), dtype=np.int64), np.empty((len(points), 8))
    for k, corner in enumerate(itertools.product((0, 1), repeat=3)):
        cells[:, k] = np.ravel_multi_index(tuple((low + corner).T), solid.shape)
        weights[:, k] = np.where(corner, fraction, 1 - fraction).prod(axis=1)
    weights[solid.ravel()[cells]] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    rows = np.arange(0, weights.size + 1, 8)
    matrix = sparse.csr_array((weights.ravel(), cells.ravel(), rows), shape=(len(points), solid.size))
    matrix.eliminate_zeros()
    return matrix
