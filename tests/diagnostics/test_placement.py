import numpy as np
import pytest

import hyvar as hv
import twin_series as twins
from hyvar.diagnostics import place_sensors
from hyvar.tuning import build_covariance


def variance_with(matrix, nodes, sigma):
    nodes = list(nodes)
    gain = np.linalg.solve(matrix[np.ix_(nodes, nodes)] + sigma**2 * np.eye(len(nodes)), matrix[nodes])
    return matrix.diagonal() - (gain * matrix[nodes]).sum(axis=0)


def test_each_choice_is_the_best_by_brute_force(rng):
    matrix, weights = twins.gaussian(nodes=50, steps=1)[1], rng.random(50)
    existing, candidates = hv.Observations([1.0, 2.0, np.nan], 0.2, [3, 9, 20]), np.arange(10, 45)
    found = place_sensors(matrix, 4, 0.2, observations=existing, candidates=candidates, weights=weights)
    chosen = [3, 9]
    start = weights @ variance_with(matrix, chosen, 0.2)
    for node, left in zip(found.nodes, found.variance_left, strict=True):
        totals = {j: weights @ variance_with(matrix, [*chosen, j], 0.2) for j in candidates if j not in chosen}
        assert node == min(totals, key=totals.get)
        assert left == pytest.approx(totals[node] / start)
        chosen.append(node)


def test_beats_random_placement_on_the_true_error_of_the_plume():
    twin = twins.plume(nodes=4000)
    covariance = build_covariance(twin.background, twin.points, cutoff=300.0, inflation=1.4)
    sigma = 0.05 * twin.size
    found = place_sensors(covariance, 15, sigma)

    def analyse(nodes):
        return hv.var3d(twin.background, hv.Observations(twin.truth[:, nodes], sigma, nodes), covariance)

    greedy = analyse(found.nodes)
    random = [analyse(twin.observe(15, 0.05, seed).operator).state for seed in range(10)]
    assert np.linalg.norm(greedy.state - twin.truth) < min(np.linalg.norm(state - twin.truth) for state in random)
    left = np.mean(greedy.std() ** 2) / covariance.variance().mean()
    assert found.variance_left[-1] == pytest.approx(left, rel=0.05)


def test_exact_sensors_beyond_the_rank_are_still_distinct(rng):
    found = place_sensors(hv.EnsembleCovariance(rng.standard_normal((3, 20))), 6, 1e-30)
    assert len(set(found.nodes)) == 6
    assert found.variance_left[1:].max() < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 3}, "only 2 candidate nodes"),
        ({"count": 0}, "count"),
        ({"candidates": [5]}, "from 0 to 2"),
        ({"weights": [1, -1, 1]}, "none negative"),
        ({"observations": hv.Observations([1.0], None, [0])}, "with a sigma"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        place_sensors(hv.DiagonalCovariance([1.0, 0.0, 2.0]), **{"count": 1, "sigma": 0.1} | options)
