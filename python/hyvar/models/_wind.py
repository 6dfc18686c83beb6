"""A divergence-free wind round buildings, which meanders and carries eddies."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg

from hyvar._checks import Array, Mask

_SPEED = 2.5  # m/s, 30 m above the ground
_EDDY_SPEED = 0.9  # m/s, root mean square
_EDDIES = 64


class Signal:
    """A smooth random function of time with unit variance, which can be read at any instant."""

    def __init__(self, rng: np.random.Generator, shortest: float, longest: float, count: int = 1) -> None:
        self._frequency = 2 * np.pi / np.exp(rng.uniform(np.log(shortest), np.log(longest), (count, 24)))
        self._phase = rng.uniform(0, 2 * np.pi, (count, 24))

    def __call__(self, time: float) -> Array:
        waves = np.cos(self._frequency * time + self._phase)
        return np.asarray(waves.sum(axis=1) * np.sqrt(2 / waves.shape[1]))


def open_faces(solid: Mask) -> list[Mask]:
    """For each axis, the cell faces that air can cross. The ground and the lid are closed."""
    faces = []
    for axis in range(3):
        padding = [(int(axis == other),) * 2 for other in range(3)]
        blocked = np.pad(solid, padding, constant_values=axis == 2)
        faces.append(~(np.delete(blocked, 0, axis) | np.delete(blocked, -1, axis)))
    return faces


def _deflect(velocity: list[Array], faces: list[Mask]) -> list[Array]:
    """The nearest divergence-free flow that crosses no wall: a pressure projection."""
    shape = (faces[1].shape[0], *faces[0].shape[1:])
    blocks = []
    for axis, is_open in enumerate(faces):
        factors = [sparse.identity(length) for length in shape]
        factors[axis] = sparse.diags([1.0, -1.0], [0, -1], shape=(shape[axis] + 1, shape[axis]))
        difference = sparse.kron(sparse.kron(factors[0], factors[1]), factors[2])
        blocks.append(sparse.diags(is_open.ravel() * 1.0) @ difference)
    gradient = sparse.vstack(blocks, format="csr")
    flow = np.concatenate([(part * is_open).ravel() for part, is_open in zip(velocity, faces, strict=True)])
    laplacian = (gradient.T @ gradient).tocsr()
    # The tolerance's keyword differs between SciPy versions, so refine with the default one.
    for _ in range(2):
        flow -= gradient @ cg(laplacian, gradient.T @ flow, atol=0.0)[0]
    parts = np.split(flow, np.cumsum([is_open.size for is_open in faces])[:-1])
    return [part.reshape(is_open.shape) for part, is_open in zip(parts, faces, strict=True)]


class Wind:
    """Velocities on the faces of a grid of cubes, as a function of time.

    A sheared wind, deflected round the buildings, turns and gusts. Eddies drift with it as a
    stream function that vanishes on the walls, which keeps the sum divergence-free.
    """

    def __init__(self, solid: Mask, spacing: float, rng: np.random.Generator) -> None:
        self.faces = open_faces(solid)
        height = (np.arange(solid.shape[2]) + 0.5) * spacing
        profile, calm = _SPEED * (height / 30) ** 0.25, np.zeros(1)
        self._eastward = _deflect([profile, calm, calm], self.faces)
        self._northward = _deflect([calm, profile, calm], self.faces)
        self._meander = Signal(rng, 40.0, 500.0, count=2)

        wavenumber = 2 * np.pi / np.exp(rng.uniform(np.log(30), np.log(160), _EDDIES))
        heading = rng.uniform(0, 2 * np.pi, _EDDIES)
        east, north = wavenumber * np.cos(heading), wavenumber * np.sin(heading)
        self._frequency = 0.6 * _SPEED * east + rng.normal(0, 0.05, _EDDIES)
        amplitude = _EDDY_SPEED * np.sqrt(2 / _EDDIES) / (wavenumber * spacing)
        x, y = (np.arange(length + 1) * spacing for length in solid.shape[:2])
        tilt = np.outer(rng.normal(0, 0.04, _EDDIES), height) + rng.uniform(0, 2 * np.pi, (_EDDIES, 1))
        self._along = amplitude * np.exp(1j * np.outer(x, east))
        across = np.exp(1j * (np.outer(north, y)[:, :, None] + tilt[:, None, :])).reshape(_EDDIES, -1)
        self._across = np.concatenate([across.real, -across.imag])

        padded = np.pad(solid, [(1, 1), (1, 1), (0, 0)])
        on_wall = padded[1:, 1:] | padded[1:, :-1] | padded[:-1, 1:] | padded[:-1, :-1]
        self._shelter = np.tanh(ndimage.distance_transform_edt(~on_wall) * spacing / 12)

    def __call__(self, time: float) -> list[Array]:
        turn, gust = self._meander(time)
        east, north = (1 + 0.15 * gust) * np.array([np.cos(0.5 * turn), np.sin(0.5 * turn)])
        u, v, w = (east * a + north * b for a, b in zip(self._eastward, self._northward, strict=True))
        along = self._along * np.exp(-1j * self._frequency * time)
        stream = np.hstack([along.real, along.imag]) @ self._across
        stream = stream.reshape(self._shelter.shape) * self._shelter
        return [u + np.diff(stream, axis=1), v - np.diff(stream, axis=0), w]
