"""The same work in NumPy and SciPy, written to be as quick as we can make it."""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.spatial.distance import cdist
from threadpoolctl import ThreadpoolController


def anomalies(members):
    x = members - members.mean(axis=0)
    x /= (len(members) - 1) ** 0.5
    return x


def dense_root(x, modes):
    """Vᵀ, (N r, n)."""
    return (x[:, None] * modes).reshape(-1, x.shape[1])


def dense_cost(root, control, innovation, weight):
    residual = control @ root
    residual -= innovation
    return (control @ control + weight * (residual @ residual)) / 2, control + weight * (root @ residual)


def factor_cost(x, modes, control, innovation, weight):
    product = control.reshape(len(x), -1).T @ x
    residual = np.einsum("li,li->i", product, modes)
    residual -= innovation
    np.multiply(modes, residual, out=product)
    return (control @ control + weight * (residual @ residual)) / 2, control + weight * (product @ x.T).T.ravel()


def papers_loop(root, background, values, sigma):
    """Algorithm 2: L-BFGS-B on a dense V with SciPy's default tolerances, warm-started."""
    control, states = np.zeros(len(root)), []
    # SciPy's wheel has a BLAS of its own, whose idle threads would spin on the cores that NumPy's wants.
    pools = ThreadpoolController()
    with pools.select(filepath=[p["filepath"] for p in pools.info() if "scipy.libs" in p["filepath"]]).limit(limits=1):
        for prior, seen in zip(background, values, strict=True):
            arguments = (seen - prior, sigma**-2)
            control = scipy.optimize.minimize(
                lambda c, *a: dense_cost(root, c, *a), control, arguments, "L-BFGS-B", jac=True
            ).x
            states.append(prior + control @ root)
    return np.array(states)


def expert_series(root, background, values, sigma):
    """One Cholesky factorisation and two matrix products. Returns the state and the increment.

    It works in its arguments' precision. NumPy passes the first product to BLAS's syrk, and the rest to gemm.
    """
    hessian = root @ root.T
    hessian[np.diag_indices_from(hessian)] += sigma**2
    work = values - background
    control = scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian), root @ work.T)
    np.matmul(control.T, root, out=work)
    return background + work, work


def sample(history, size, method, rng):
    members = np.empty((size, history.shape[1]), history.dtype)
    for member, group in zip(members, np.array_split(history, size), strict=True):
        weights = np.full(len(group), 1 / len(group))
        if method == "coherent":
            z = rng.standard_normal(len(group))
            weights += (z - z.mean()) / np.sqrt(len(group))
        np.matmul(weights.astype(group.dtype), group, out=member)
        if method == "independent":
            deviations = group - member
            member += np.sqrt(np.einsum("ti,ti->i", deviations, deviations) / len(group)) * rng.standard_normal(
                len(member)
            )
    return members


def gaspari_cohn(distance, cutoff):
    z = np.minimum(distance * (2 / cutoff), 2)
    rest = np.square(np.square(2 - z)) * (z * (z + 2) - 0.5) / (12 * np.maximum(z, 1))
    return np.where(z < 1, 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (0.5 - 0.25 * z))), rest)


def distances(first, second):
    """As `cdist`, which has no single precision."""
    if first.dtype == np.float64:
        return cdist(first, second)
    if first.shape[1] == 1:
        return np.abs(first - second.T)
    squares = np.square(first[:, :1] - second[:, 0].copy())
    squares += np.square(first[:, 1:] - second[:, 1].copy())
    return np.sqrt(squares, out=squares)


def modes(points, taper, count, cells, dtype=np.float64):
    """Nyström modes with unit rows, from the centres of a coarse grid's occupied cells. Returns Lᵀ."""
    index = ((points - points.min(axis=0)) * (0.999999 * cells / np.ptp(points, axis=0))).astype(int)
    cell = index @ cells ** np.arange(points.shape[1])
    population = np.bincount(cell)
    used = population > 0
    centres = np.column_stack([np.bincount(cell, axis)[used] for axis in points.T]) / population[used, None]
    root = np.sqrt(population[used])
    values, vectors = np.linalg.eigh(root[:, None] * taper(cdist(centres, centres)) * root)
    weights = (root[:, None] * vectors[:, -count:] / np.sqrt(values[-count:])).T
    weights, centres, points = (array.astype(dtype, copy=False) for array in (weights, centres, points))
    run = 1024 // weights.itemsize
    rows = np.hstack([weights @ taper(distances(centres, points[k : k + run])) for k in range(0, len(points), run)])
    return rows / np.linalg.norm(rows, axis=0)


def exact_step(x, points, sensors, innovation, sigma, cutoff, skip):
    """One increment with an untruncated taper, in blocks. With `skip`, blocks are squares that drop far sensors."""
    at, seen = points[sensors], np.ascontiguousarray(x[:, sensors].T)
    system = gaspari_cohn(cdist(at, at), cutoff) * (seen @ seen.T) + sigma**2 * np.eye(len(at))
    seen *= scipy.linalg.cho_solve(scipy.linalg.cho_factor(system), innovation)[:, None]
    increment, order, edges = np.empty(len(points)), np.arange(len(points)), [*range(0, len(points), 32), len(points)]
    if skip:
        square = ((points - points.min(axis=0)) * (8 / cutoff)).astype(np.uint16)
        code = square[:, 0] * np.uint16(256) + square[:, 1]
        order = np.argsort(code, kind="stable")
        edges = [0, *(np.flatnonzero(np.diff(code[order])) + 1), len(points)]
    for start, stop in itertools.pairwise(edges):
        own = order[start:stop]
        block = points[own]
        near = (
            np.linalg.norm(at - np.clip(at, block.min(axis=0), block.max(axis=0)), axis=1) < cutoff
            if skip
            else slice(None)
        )
        increment[own] = np.einsum("ij,ji->i", gaspari_cohn(cdist(block, at[near]), cutoff) @ seen[near], x[:, own])
    return increment
