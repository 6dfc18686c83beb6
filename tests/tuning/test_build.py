import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import hyvar as hv
from hyvar.covariance._domain import Domain
from hyvar.tuning import build_covariance
from hyvar.tuning._block import ReadingBlock

SETTINGS = {
    "cutoff": 0.9,
    "vertical_scale": 0.4,
    "hybrid_weight": 0.7,
    "static_length": 0.2,
    "static_vertical_length": 0.3,
    "static_floor": 0.25,
    "inflation": 1.5,
}
FLAT = SETTINGS | {"vertical_scale": None, "static_vertical_length": None}


def dense(covariance):
    return covariance @ np.eye(covariance.shape[0])


def soar(distance):
    return (1 + distance) * np.exp(-distance)


@pytest.mark.parametrize("fields", [np.zeros(30), np.repeat([5, 2], 15), np.arange(30) % 3])
def test_equals_the_formula(fields, rng):
    points, members = rng.random((30, 3)), rng.standard_normal((6, 30)) * (1 + fields)
    across, up = cdist(points[:, :2], points[:, :2]), cdist(points[:, 2:], points[:, 2:])
    variance, same = members.var(axis=0, ddof=1), fields[:, None] == fields
    sigma = np.sqrt(0.75 * variance + 0.25 * same @ variance / same.sum(axis=1))
    ensemble = np.cov(members.T) * hv.GaspariCohn(0.9)(across) / (1 + (up / 0.4) ** 2)
    static = same * np.outer(sigma, sigma) * soar(across / 0.2) * soar(up / 0.3)
    found = dense(build_covariance(members, points, fields=fields, **SETTINGS))
    np.testing.assert_allclose(found, 2.25 * (0.7 * ensemble + 0.3 * static), atol=1e-10)


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        (3, SETTINGS),
        (2, SETTINGS),
        (2, FLAT),
        (1, FLAT),
        (2, FLAT | {"static_vertical_length": 0.1}),
        (2, FLAT | {"cutoff": None, "static_length": 0.0}),
    ],
)
def test_the_search_scores_the_covariance_that_is_built(columns, settings, rng):
    points, members, fields = rng.random((40, columns)), rng.standard_normal((6, 40)), np.arange(40) // 20
    operator = sparse.random(7, 40, density=0.1, random_state=0, format="csr")
    block = ReadingBlock(np.ones((1, 7)), operator, np.arange(7), None, Domain(members, points, fields))
    whole = dense(build_covariance(members, points, fields=fields, **settings))
    np.testing.assert_allclose(block.background_error(settings), operator @ whole @ operator.T, atol=1e-10)


@pytest.mark.parametrize("repeat", [lambda p: np.tile(p, (2, 1)), lambda p: np.repeat(p, 2, axis=0)])
def test_components_are_recognised_but_repeated_nodes_are_not(repeat, rng):
    # The mesh is discontinuous too: its first position comes twice.
    nodes = np.r_[np.arange(10), 0]
    points, first = repeat(rng.random((10, 2))[nodes]), repeat(np.arange(11)[:, None])[:, 0]
    twin = np.flatnonzero(first == 3)
    components = dense(build_covariance(rng.standard_normal((5, 22)), points, hybrid_weight=0))
    assert components[twin[0], twin[1]] == 0
    copies = dense(build_covariance(rng.standard_normal((5, 11))[:, first], points, hybrid_weight=0))
    assert copies[twin[0], twin[1]] == pytest.approx(copies[twin[0], twin[0]])


def test_masked_nodes_have_no_variance(rng):
    members = rng.standard_normal((5, 8))
    members[:, 2] = np.nan
    matrix = dense(build_covariance(members, np.arange(8.0), static_floor=0.5))
    assert not matrix[2].any()
    assert (np.delete(matrix.diagonal(), 2) > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hybrid_weight": 1.5}, "hybrid_weight must be a number from 0 to 1"),
        ({"static_floor": np.nan}, "static_floor"),
        ({"static_length": -1.0}, "static_length"),
        ({"inflation": 0}, "inflation"),
        ({"vertical_scale": 1.0}, "needs points with a vertical"),
        ({"fields": [0, 1]}, "one label for each entry"),
    ],
)
def test_bad_settings(options, message, rng):
    with pytest.raises(ValueError, match=message):
        build_covariance(rng.random((3, 5)), np.arange(5.0), **options)
