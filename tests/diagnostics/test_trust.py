"""Twin experiments for the claims in docs/uncertainty.md: honest intervals, bad sensors and bounds."""

import numpy as np
import pytest

import hyvar as hv
import twin_series as twins


def right_covariance(kind, points, rng):
    if kind == "distance":
        return hv.DistanceCovariance(points, 0.5 + points[:, 0], hv.SOAR(0.15))
    members = rng.standard_normal((12, len(points)))
    if kind == "modes":
        return hv.EnsembleCovariance(members, hv.Localisation(points, hv.GaspariCohn(1.0), modes=6))
    return hv.tuning.build_covariance(members, points, cutoff=0.6, hybrid_weight=0.5)


@pytest.mark.parametrize(
    ("kind", "solver"),
    [("modes", "direct"), ("modes", "lbfgs"), ("distance", "dual"), ("distance", "cg"), ("hybrid", "auto")],
)
def test_intervals_cover_with_the_right_covariance(kind, solver, rng):
    points = rng.random((150, 2))
    covariance = right_covariance(kind, points, rng)
    truth = rng.multivariate_normal(np.zeros(150), covariance @ np.eye(150), 100, method="eigh")
    twin = twins.Twin(np.zeros_like(truth), truth, points)
    observations = twin.observe(25, 0.2, 0)
    result = hv.var3d(twin.background, observations, covariance, solver=solver)
    assert 0.93 <= twin.coverage(result, observations) <= 0.97


def test_the_truth_looks_like_one_more_analysis_member():
    twin, matrix = twins.gaussian(nodes=150, steps=40)
    observations = twin.observe(25, 0.2, 0)
    result = hv.var3d(twin.background, observations, matrix)
    # With the same network at every step, one step's members give every step's errors.
    errors = result.members(2000, seed=0, step=0) - result.state[0]
    low, high = np.quantile(errors, [0.025, 0.975], axis=0)
    left = twin.truth - result.state
    assert 0.93 <= np.mean((low <= left) & (left <= high)) <= 0.97


@pytest.mark.parametrize("series", [twins.a1b, twins.plume])
def test_the_background_check_holds_off_gross_errors(series):
    twin = series()
    clean = twin.observe(30, 0.1, 0)
    faulty, bad = twins.with_gross_errors(clean, 1)
    target = twin.error_with(hv.tune(twin.background, clean, twin.points).covariance, clean)
    covariance = hv.tune(twin.background, faulty, twin.points).covariance
    result = hv.var3d(twin.background, faulty, covariance, background_check=3.0)
    assert twin.error(result.state, faulty) < 1.15 * target
    assert twin.error_with(covariance, faulty) > 1.5 * target
    assert result.rejected[bad].mean() > 0.9
    assert result.rejected[~bad].mean() < 0.03


@pytest.mark.parametrize("solver", ["auto", "lbfgs"])
def test_the_huber_cost_holds_off_gross_errors_where_sensors_overlap(solver, rng):
    patterns = rng.standard_normal((10, 400))
    twin = twins.Twin.halves(rng.standard_normal((60, 10)) @ patterns, None)
    covariance = hv.EnsembleCovariance(twin.background, inflation=np.sqrt(2))
    clean = twin.observe(150, 0.1, 0)
    faulty = twins.with_gross_errors(clean, 1)[0]
    target = twin.error_with(covariance, clean)
    assert twin.error_with(covariance, faulty, huber=1.5, solver=solver) < 1.15 * target
    assert twin.error_with(covariance, faulty) > 5 * target


def test_a_bound_at_zero_lowers_the_plume_error():
    twin = twins.plume()
    observations = twin.observe(30, 0.05, 0)
    covariance = hv.tune(twin.background, observations, twin.points).covariance
    free, bounded = (hv.var3d(twin.background, observations, covariance, bounds=b) for b in (None, (0, None)))
    assert bounded.state.min() == 0
    assert bounded.clipped.sum() == (free.state < 0).sum() > 0
    assert twin.error(bounded.state, observations) < twin.error(free.state, observations)
