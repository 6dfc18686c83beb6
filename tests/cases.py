"""Every kind of covariance and operator beside its dense matrix. A new class adds one line here."""

from functools import cache

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import dense
import hyvar as hv

NODES, SENSORS = 75, 23
_rng = np.random.default_rng(1)
POINTS = _rng.uniform(0, 100, (NODES, 3)) * [1, 1, 0.3]
ACROSS, UP, APART = dense.distances(POINTS[:, :2]), dense.distances(POINTS[:, 2]), dense.distances(POINTS)
MEMBERS = 5 + _rng.normal(size=(9, NODES)) @ dense.soar(APART, 15) / 3
SPREAD = _rng.uniform(0.5, 2, NODES)
SOLVERS = ["auto", "direct", "dual", "cg", "lbfgs"]


def ensemble(modes=None, **options):
    if modes is None:
        return hv.EnsembleCovariance(MEMBERS, **options), np.cov(MEMBERS.T) * options.get("inflation", 1) ** 2
    taper = hv.Localisation(POINTS, hv.GaspariCohn(140), hv.InverseQuadratic(20), modes=modes)
    C = (
        dense.gaspari_cohn(ACROSS, 140) * dense.inverse_quadratic(UP, 20)
        if modes == "exact"
        else taper.sqrt @ taper.sqrt.T
    )
    return hv.EnsembleCovariance(MEMBERS, localisation=taper), C * np.cov(MEMBERS.T)


def svd():
    _, values, vectors = np.linalg.svd(MEMBERS - MEMBERS.mean(axis=0), full_matrices=False)
    return hv.TruncatedSVD(MEMBERS, rank=5), (vectors[:5].T * values[:5] ** 2) @ vectors[:5] / 8


def distance(correlation=None, nodes=slice(None)):
    B = hv.DistanceCovariance(POINTS[nodes], SPREAD[nodes], correlation=correlation or hv.SOAR(length=20))
    return B, (np.outer(SPREAD, SPREAD) * dense.soar(APART, 20))[nodes, nodes]


def diagonal(nodes=slice(None)):
    return hv.DiagonalCovariance(SPREAD[nodes]), np.diag(SPREAD[nodes] ** 2)


def hybrid(first, second):
    return hv.HybridCovariance([(0.7, first[0]), (0.3, second[0])]), 0.7 * first[1] + 0.3 * second[1]


def block(*parts):
    return hv.BlockCovariance([B for B, _ in parts]), scipy.linalg.block_diag(*(matrix for _, matrix in parts))


def soar_20(distance):
    return dense.soar(distance, 20)


class Subclass(hv.Covariance):
    def _apply(self, rows):
        return rows @ dense.soar(APART, 10)


def own_matrix(B):
    """For the grid covariances, whose matrices are checked against their formulas in their own tests."""
    return B, B @ np.eye(NODES)


COVARIANCES = {
    "diffusion": lambda: own_matrix(hv.DiffusionCovariance((5, 15), SPREAD, length=2.0, order=2)),
    "recursive-filter": lambda: own_matrix(hv.RecursiveFilterCovariance((5, 15), SPREAD, length=1.5)),
    "ensemble": lambda: ensemble(inflation=1.3),
    "localised": lambda: ensemble((3, 2)),
    "exact": lambda: ensemble("exact"),
    "svd": svd,
    "diagonal": diagonal,
    "dense": lambda: (hv.DenseCovariance(distance()[1]), distance()[1]),
    "dense-singular": lambda: (hv.DenseCovariance(np.cov(MEMBERS.T)), np.cov(MEMBERS.T)),
    "distance": distance,
    "distance-custom": lambda: distance(soar_20),
    "hybrid-roots": lambda: hybrid(ensemble((3, 2)), diagonal()),
    "hybrid-rootless": lambda: hybrid(ensemble("exact"), distance()),
    "hybrid-blocks": lambda: hybrid(ensemble((3, 2)), block(distance(nodes=slice(30)), diagonal(slice(30, None)))),
    "block-roots": lambda: block(diagonal(slice(30)), diagonal(slice(30, None))),
    "subclass": lambda: (Subclass(NODES), dense.soar(APART, 10)),
}


@cache
def covariance(name):
    return COVARIANCES[name]()


_indices = _rng.choice(NODES, SENSORS)
_sparse = scipy.sparse.random(SENSORS, NODES, 0.06, random_state=1)
_full = _rng.normal(size=(SENSORS, NODES)) / 8
OPERATORS = {
    "identity": (None, np.eye(NODES)),
    "indices": (_indices, np.eye(NODES)[_indices]),
    "sparse": (_sparse, _sparse.toarray()),
    "dense": (_full, _full),
    "linear-operator": (LinearOperator(_full.shape, lambda x: _full @ x, lambda y: y @ _full), _full),
}
