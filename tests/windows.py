"""A small linear window, with its solution by dense algebra on the stacked states."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import hyvar as hv

SIZE, STEPS = 12, 5


class Drifting:
    """A forced linear model that changes with time, takes one state at a time, and works in place."""

    def __init__(self, clock=0):
        self.clock, rng = clock, np.random.default_rng(clock)
        self.matrix = 0.8 * np.roll(np.eye(SIZE), 1, axis=0) + 0.15 * rng.normal(size=(SIZE, SIZE))
        self.forcing = rng.normal(size=SIZE)

    def at_step(self, step):
        return type(self)(self.clock + step)

    def step(self, x):
        x[:] = self.matrix @ x + self.forcing
        return x

    def tangent(self, x, dx):
        return self.matrix @ dx

    def adjoint(self, x, dy):
        return dy @ self.matrix


class Squares:
    """A nonlinear observation operator."""

    def __call__(self, x):
        return x[::2] + 0.1 * x[1::2] ** 2

    def tangent(self, x, dx):
        return dx[::2] + 0.2 * x[1::2] * dx[1::2]

    def adjoint(self, x, dy):
        return np.column_stack([dy, 0.2 * x[1::2] * dy]).ravel()


def run(state, model=None, steps=STEPS):
    states = [np.array(state, dtype=float)]
    for step in range(steps):
        states.append((model or Drifting()).at_step(step).step(states[-1].copy()))
    return np.array(states)


def problem(opaque=False):
    """A background and observations with other operators, errors and gaps at each step; and H, R and y."""
    rng = np.random.default_rng(1)
    background, mixing = rng.normal(size=SIZE), scipy.sparse.random(3, SIZE, 0.3, random_state=0).toarray()
    correlated = 0.2 * scipy.linalg.toeplitz([1, 0.5, 0.25])
    networks = {
        5: ([1, 4, 4, 9], np.eye(SIZE)[[1, 4, 4, 9]], {"sigma": [0.3, 0.2, 0.4, 0.5]}),
        0: (None, np.eye(SIZE), {"sigma": 2.0}),
        2: (aslinearoperator(mixing) if opaque else mixing, mixing, {"error_covariance": correlated}),
    }
    if not opaque:
        networks[2] = (mixing, mixing, {"sigma": 0.3})
    observations, rows, errors, values = {}, [], [], []
    for step, (operator, matrix, error) in networks.items():
        y = matrix @ run(background)[step] + rng.normal(size=len(matrix))
        y[1] = np.nan
        observations[step], kept = hv.Observations(y, operator=operator, **error), ~np.isnan(y)
        full = error.get("error_covariance", np.diag(np.ones(len(y)) * np.square(error.get("sigma", 0))))
        rows.append(np.kron(np.eye(STEPS + 1)[step], matrix[kept]))
        errors.append(full[np.ix_(kept, kept)])
        values.append(y[kept])
    return background, observations, (np.vstack(rows), scipy.linalg.block_diag(*errors), np.hstack(values))


def propagator():
    """The matrix from (δx₀, η₁, ..., η_K) to the stacked δx."""
    lower = np.eye(SIZE * (STEPS + 1))
    for k in range(STEPS):
        lower[(k + 1) * SIZE : (k + 2) * SIZE, k * SIZE : (k + 1) * SIZE] = -Drifting(k).matrix
    return np.linalg.inv(lower)


def carried(first, each=None):
    """The covariance of the stacked states."""
    each = np.zeros((SIZE, SIZE)) if each is None else each
    return propagator() @ scipy.linalg.block_diag(first, *[each] * STEPS) @ propagator().T


def solve(background, prior, stacked):
    """The analysis and its standard deviation at every step."""
    (h, r, y), guess = stacked, run(background).ravel()
    gain = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + r)
    spread = np.sqrt(np.diag(prior - gain @ h @ prior))
    return (guess + gain @ (y - h @ guess)).reshape(-1, SIZE), spread.reshape(-1, SIZE)


MEMBERS = np.random.default_rng(2).normal(size=(6, SIZE))
POINTS = np.arange(SIZE, dtype=float)


def taper(modes="exact"):
    return hv.Localisation(POINTS, hv.GaspariCohn(8.0), modes=modes)


def covariances():
    ensemble, smooth = hv.EnsembleCovariance(MEMBERS, taper(4)), hv.DiffusionCovariance(SIZE, 1.0, length=1.5)
    return {
        "diagonal": hv.DiagonalCovariance(np.linspace(0.5, 2, SIZE)),
        "dense": hv.DenseCovariance(scipy.linalg.toeplitz(0.6**POINTS)),
        "distance": hv.DistanceCovariance(POINTS, 1.5, hv.SOAR(2.0)),
        "diffusion": smooth,
        "filter": hv.RecursiveFilterCovariance((3, 4), 1.0, length=0.7),
        "svd": hv.TruncatedSVD(MEMBERS, rank=3),
        "ensemble": hv.EnsembleCovariance(MEMBERS, inflation=1.2),
        "localised": ensemble,
        "exact": hv.EnsembleCovariance(MEMBERS, taper()),
        "hybrid": hv.HybridCovariance([(0.6, ensemble), (0.4, smooth)]),
    }


def matrix(covariance):
    return covariance @ np.eye(covariance.shape[0])
