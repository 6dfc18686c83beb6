"""Error at unobserved nodes on real series, against the paper's configuration and the truncated SVD."""

import numpy as np
import pytest

import hyvar as hv
import twin_series as twins


def errors(twin, count, networks):
    """Rows of the paper's, the truncated SVD's and the tuned error."""
    fixed, rows = [twin.paper(), twin.truncated_svd()], []
    for seed in range(networks):
        observations = twin.observe(count, 0.05, seed)
        tuned = hv.tune(twin.background, observations, twin.points).covariance
        rows.append([twin.error_with(covariance, observations) for covariance in (*fixed, tuned)])
    return np.transpose(rows)


@pytest.mark.parametrize(("count", "networks", "gain"), [(30, 4, 1.4), (200, 1, 3.0)])
@pytest.mark.parametrize("name", ["cylinder", "a1b"])
def test_beats_the_paper_and_matches_the_truncated_svd(name, count, networks, gain, request):
    twin = twins.cylinder(request.getfixturevalue("data")) if name == "cylinder" else twins.a1b()
    paper, svd, tuned = errors(twin, count, networks)
    assert paper.mean() > gain * tuned.mean()
    assert (tuned < 1.05 * svd).all()


@pytest.mark.parametrize("sigma", [3e-4, 1e-3])
def test_matches_the_truncated_svd_when_sigma_is_overstated(sigma, data):
    twin = twins.cylinder(data)
    for seed in range(3):
        nodes = twin.observe(30, 1.0, seed).operator
        exact = hv.Observations(twin.truth[:, nodes], sigma, nodes)
        tuned = hv.tune(twin.background, exact, twin.points).covariance
        assert twin.error_with(tuned, exact) < 1.05 * twin.error_with(twin.truncated_svd(), exact)


@pytest.mark.parametrize("series", [twins.ostia, twins.plume])
def test_is_best_with_land_on_a_sphere_and_in_three_dimensions(series):
    paper, svd, tuned = errors(series(), 30, 2)
    assert (tuned < np.minimum(paper, svd)).all()
