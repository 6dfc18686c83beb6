"""A pollutant carried by a meandering wind round 14 buildings."""

import copy
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hyvar._checks import Array, Mask, finite_array, require_memory, whole
from hyvar.models import _city
from hyvar.models._states import as_states
from hyvar.models._wind import Signal, Wind

_DIFFUSIVITY = 0.6  # m²/s
_SPIN_UP = 50  # steps: long enough for the air to cross the district

# Road junctions and one rooftop stack: x, y, z in metres, and the median emission in µg/s.
_SOURCES = np.array(
    [
        [25, 110, 3, 1.0e5],
        [30, 60, 3, 0.5e5],
        [30, 150, 3, 0.5e5],
        [92, 75, 3, 0.5e5],
        [150, 128, 3, 0.6e5],
        [92, 180, 3, 0.4e5],
        [65, 110, 36, 1.0e5],
    ]
)
_SOURCE_RADIUS = 6.0
_CACHE_BYTES = 2**27


class _Cache(dict[tuple[int, bool], tuple[sparse.dia_array, int]]):
    """Shared by a model's copies at other steps, and left out of pickles."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Cache, ()


class UrbanPlume:
    """A synthetic pollutant, in µg/m³, carried by a meandering wind round 14 buildings.

    Solves ``∂c/∂t + ∇·(u c) = κ ∇²c + s`` by upwind finite volumes in a district of
    320 × 240 × 70 m, with seven sources that fluctuate. Mass is conserved until it leaves by the
    sides, and concentrations are never negative. A step is 4 s.

    The state that `step` advances has one value for each cell of the grid, zero in the buildings.
    `series` samples a run at scattered nodes, as a CFD code would write it. The wind depends on
    time: `step` goes from this model's step 0 to its step 1, and `at_step` gives the model of a
    later step. The library's methods call it for you.

    Parameters
    ----------
    refinement : int
        The number of cells to every 10 m. 1 gives 5,376 cells in all, and 2 gives 43,008.
    seed : int
        It chooses the history of the wind and of the emissions.

    Attributes
    ----------
    buildings : (14, 2, 3) array
        Each building's lowest and highest corner, in metres.
    extent : tuple of float
        The district's size along x, y and z, in metres. It starts at the origin.
    shape : tuple of int
        The number of cells along x, y and z. ``state.reshape(shape)`` is the field.
    size : int
        The number of cells, which is the length of a state.
    points : (size, 3) array
        The cells' centres, in metres.
    mask : bool array of shape `shape`
        It is True inside a building.
    spacing, dt : float
        These are a cell's side in metres, and a step's length in seconds.

    See Also
    --------
    twin_experiment : Makes a truth and observations from a model.

    Examples
    --------
    >>> from hyvar.models import UrbanPlume
    >>> values, points = UrbanPlume(refinement=1).series(20, nodes=500)
    >>> values.shape, points.shape
    ((20, 500), (500, 3))
    """

    buildings = _city.BUILDINGS
    extent = _city.EXTENT
    dt = 4.0
    vectorised = True

    def __init__(self, *, refinement: int = 2, seed: int = 0) -> None:
        self.spacing = _city.BLOCK / whole(refinement, "refinement")
        self.shape = tuple(round(length / self.spacing) for length in self.extent)
        self.size = math.prod(self.shape)
        require_memory(1000 * self.size, f"a plume of {self.size:,} cells", "lower refinement")
        self.points: Array = (np.indices(self.shape).reshape(3, -1).T + 0.5) * self.spacing
        self.mask: Mask = _city.in_buildings(self.points).reshape(self.shape)
        rng = np.random.default_rng(whole(seed, "seed", 0))
        self._wind = Wind(self.mask, self.spacing, rng)
        self._emission = Signal(rng, 15.0, 300.0, count=len(_SOURCES))
        self._air = ~self.mask.ravel()
        distance = np.linalg.norm(self.points - _SOURCES[:, None, :3], axis=2) / _SOURCE_RADIUS
        cloud = np.exp(-0.5 * distance**2) * (distance < 3) * self._air
        cloud *= _SOURCES[:, 3:] / (cloud.sum(axis=1, keepdims=True) * self.spacing**3)
        self._sources = sparse.csc_array(cloud.T)
        self._clock, self._matrices = 0, _Cache()

    def at_step(self, step: int) -> "UrbanPlume":
        """Return a copy of the model whose clock is `step` steps later.

        Parameters
        ----------
        step : int
            The number of steps by which to move the clock. A negative number moves it back.
        """
        later = copy.copy(self)
        later._clock += whole(step, "step", -(2**62))
        return later

    def initial_state(self) -> Array:
        """The developed plume at this model's step 0, spun up from clean air, as a (size,) array."""
        state = np.zeros(self.size)
        for step in range(-_SPIN_UP, 0):
            state = self.at_step(step).step(state)
        return state

    def step(self, x: ArrayLike) -> Array:
        """Return the state one step later, in the shape of `x`.

        Parameters
        ----------
        x : (..., size) array
            The concentration in each cell, in µg/m³, or a stack of such states. Values inside buildings are ignored.
        """
        matrix, substeps = self._transport()
        rate = self._sources @ np.exp(0.5 * self._emission(self._clock * self.dt))
        return self._repeat(matrix, substeps, x, rate * (self.dt / substeps))

    def tangent(self, x: ArrayLike, dx: ArrayLike) -> Array:
        """Return the step's Jacobian times `dx`, which is the perturbation one step later.

        Parameters
        ----------
        x : (size,) array
            The state at the start of the step. Transport is linear, so it is not used.
        dx : (..., size) array
            A perturbation of that state, or a stack of them.
        """
        return self._repeat(*self._linearised(transpose=False), dx)

    def adjoint(self, x: ArrayLike, dy: ArrayLike) -> Array:
        """Return the transpose of the step's Jacobian times `dy`, which is the gradient one step earlier.

        Parameters
        ----------
        x : (size,) array
            The state at the start of the step. Transport is linear, so it is not used.
        dy : (..., size) array
            A gradient with respect to the state at the end of the step, or a stack of them.
        """
        return self._repeat(*self._linearised(transpose=True), dy)

    def nodes(self, count: int, *, seed: int = 0) -> Array:
        """Scatter positions through the air, crowded near the walls.

        Parameters
        ----------
        count : int
            The number of positions.
        seed : int
            It chooses the positions.

        Returns
        -------
        (count, 3) array
            Each row is x, y and z, in metres.
        """
        count = whole(count, "the number of nodes")
        require_memory(400 * count, f"{count:,} nodes", "ask for fewer")
        return _city.scatter_nodes(count, np.random.default_rng(whole(seed, "seed", 0)))

    def operator(self, points: ArrayLike) -> sparse.csr_array:
        """Build the observation operator that interpolates a state to some positions.

        Parameters
        ----------
        points : (p, 3) array
            Each row is x, y and z, in metres. A position outside the district or in a building is an error.

        Returns
        -------
        (p, size) sparse matrix
            Pass it as the ``operator`` of `hyvar.Observations`.
        """
        xyz = finite_array(points, "points")
        if xyz.ndim != 2 or xyz.shape[1] != 3:
            raise ValueError(f"points must have shape (p, 3), not {xyz.shape}")
        for bad, place in (
            (~_city.in_district(xyz), "outside the district"),
            (_city.in_buildings(xyz), "in a building"),
        ):
            if bad.any():
                first = int(bad.argmax())
                raise ValueError(f"point {first}, at {xyz[first].tolist()}, is {place}; move or drop it")
        return _city.interpolation(xyz, self.mask, self.spacing)

    def series(self, steps: int, *, nodes: int | ArrayLike = 20_000) -> tuple[Array, Array]:
        """Run from `initial_state` and sample every step at scattered nodes.

        Parameters
        ----------
        steps : int
            The number of steps in the series, of which the first is the initial state.
        nodes : int or (n, 3) array
            This is the number of nodes to scatter, or their positions in metres.

        Returns
        -------
        values : (steps, n) array
            The concentration at each step and node, in µg/m³.
        points : (n, 3) array
            The nodes' positions, in metres.
        """
        steps = whole(steps, "steps")
        points = self.nodes(nodes) if np.ndim(nodes) == 0 else finite_array(nodes, "nodes")  # type: ignore[arg-type]
        sample = self.operator(points)
        require_memory(8 * steps * len(points), "this series", "ask for fewer steps or nodes")
        values = np.empty((steps, len(points)))
        for row, state in zip(values, self._run(), strict=False):
            row[:] = sample @ state
        return values, points

    def _run(self) -> Iterator[Array]:
        model, state = self, self.initial_state()
        while True:
            yield state
            model, state = model.at_step(1), model.step(state)

    def _linearised(self, transpose: bool) -> tuple[sparse.dia_array, int]:
        """`_transport`, kept because an inner loop asks for the same few steps hundreds of times."""
        found = self._matrices.get((self._clock, transpose))
        if found is None:
            matrix, substeps = self._transport()
            if len(self._matrices) * matrix.data.nbytes > _CACHE_BYTES:
                self._matrices.clear()
            found = self._matrices[self._clock, transpose] = (matrix.T if transpose else matrix), substeps
        return found

    def _transport(self) -> tuple[sparse.dia_array, int]:
        """The matrix of one substep, and how many make a step while no entry is negative."""
        bands, offsets = np.zeros((7, *self.shape)), [0]
        for axis, velocity in enumerate(self._wind((self._clock + 0.5) * self.dt)):
            forward = np.maximum(velocity, 0) + self._wind.faces[axis] * (_DIFFUSIVITY / self.spacing)
            backward = forward - velocity
            # Band entries are indexed by the cell that the pollutant leaves.
            loss, up, down = (np.moveaxis(bands[k], axis, 0) for k in (0, 2 * axis + 1, 2 * axis + 2))
            up[:], down[:] = np.moveaxis(forward, axis, 0)[1:], np.moveaxis(backward, axis, 0)[:-1]
            loss -= up + down
            up[-1] = down[0] = 0
            stride = math.prod(self.shape[axis + 1 :])
            offsets += [-stride, stride]
        substeps = int(-bands[0].min() * self.dt / self.spacing) + 1
        bands *= self.dt / (self.spacing * substeps)
        bands[0] += ~self.mask
        return sparse.dia_array((bands.reshape(7, -1), offsets), shape=(self.size, self.size)), substeps

    def _repeat(self, matrix: sparse.dia_array, count: int, x: ArrayLike, source: Array | None = None) -> Array:
        # Whatever stands in the buildings' cells, NaN included, is not air.
        states = np.where(self._air, as_states(x, self.size), 0.0)
        for row in states.reshape(-1, self.size):
            state = row
            for _ in range(count):
                state = matrix @ state
                if source is not None:
                    state += source
            row[:] = state
        return states
