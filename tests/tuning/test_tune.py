"""Tuning on synthetic fields, where the best possible covariance is known."""

import json
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import hyvar as hv
import in_memory
import twin_series as twins
from hyvar.tuning import build_covariance, cross_validate

TWIN, MATRIX = twins.gaussian()
OBSERVED = TWIN.observe(30, 0.1, seed=0)


def excess(tuned, observations=OBSERVED, background=TWIN.background, twin=TWIN, matrix=MATRIX):
    """The tuned analysis's error over that with the true B and sigma."""
    own, best = (
        np.linalg.norm(hv.var3d(background, readings, covariance).state - twin.truth)
        for readings, covariance in ((tuned.observations, tuned.covariance), (observations, matrix))
    )
    return own / best


@pytest.fixture(scope="module")
def tuned():
    return hv.tune(TWIN.background, OBSERVED, points=TWIN.points)


def test_comes_close_to_the_true_covariance(tuned):
    assert excess(tuned) < 1.05
    assert 0.92 < TWIN.coverage(hv.var3d(TWIN.background, OBSERVED, tuned.covariance), OBSERVED) < 0.98


def test_settings_rebuild_the_covariance_exactly(tuned):
    settings = json.loads(json.dumps(tuned.settings))
    rebuilt = build_covariance(TWIN.background, TWIN.points, **settings)
    np.testing.assert_array_equal(rebuilt @ np.eye(300), tuned.covariance @ np.eye(300))
    assert tuned.cross_validated_error == cross_validate(TWIN.background, OBSERVED, rebuilt).error


def test_result_pickles_and_saves(tuned, tmp_path):
    hv.save_covariance(tuned.covariance, tmp_path / "b.npz")
    for copy in (pickle.loads(pickle.dumps(tuned)).covariance, hv.load_covariance(tmp_path / "b.npz")):
        np.testing.assert_allclose(copy @ np.ones(300), tuned.covariance @ np.ones(300))


@pytest.mark.parametrize(("unit", "metre"), [(1e-9, 1e4), (1e5, 1e-3)])
def test_units_do_not_matter(tuned, unit, metre):
    scaled = hv.Observations(OBSERVED.values * unit, OBSERVED.sigma * unit, OBSERVED.operator)
    other = hv.tune(TWIN.background * unit, scaled, TWIN.points * metre)
    assert other.cross_validated_error == pytest.approx(tuned.cross_validated_error, rel=2e-3)
    assert other.settings["static_length"] == pytest.approx(metre * tuned.settings["static_length"], rel=0.03)


def test_sigma_is_estimated():
    observations = TWIN.observe(80, 0.2, seed=1)
    tuned = hv.tune(TWIN.background, hv.Observations(observations.values, None, observations.operator), TWIN.points)
    assert tuned.sigma == tuned.settings["sigma"] == pytest.approx(observations.sigma[0], rel=0.1)
    assert excess(tuned, observations) < 1.05


def test_too_small_an_ensemble_spread_is_inflated(tuned):
    other = hv.tune(TWIN.background, OBSERVED, TWIN.points, members=TWIN.background / 10)
    assert other.settings["inflation"] == pytest.approx(10 * tuned.settings["inflation"], rel=0.03)


def test_an_ensemble_that_knows_the_errors_is_trusted_unlocalised(rng):
    twin = twins.Twin.halves(rng.standard_normal((60, 5)) @ rng.standard_normal((5, 300)), TWIN.points)
    observations = twin.observe(30, 0.01, 0)
    tuned = hv.tune(twin.background, observations, twin.points)
    assert tuned.settings["cutoff"] is None
    assert tuned.settings["hybrid_weight"] > 0.99
    assert twin.error_with(tuned.covariance, observations) < 0.01


@pytest.mark.parametrize("sigma", [None, 1e-30, 1e-3, 0.05])
def test_readings_without_noise_do_not_inflate_a_simple_field(sigma, rng):
    x, nodes = np.linspace(0, 10, 200), rng.choice(200, 40, replace=False)
    background, truth = np.sin(x + rng.uniform(0, 2 * np.pi, (2, 30, 1)))
    tuned = hv.tune(background, hv.Observations(truth[:, nodes], sigma, nodes), x)
    assert np.sqrt(tuned.covariance.variance().mean()) < 1.5 * np.std(truth - background)
    result = hv.var3d(background, tuned.observations, tuned.covariance)
    assert np.mean(np.abs(result.state - truth) <= 1.96 * result.std() + 1e-9) > 0.93


def test_a_small_ensemble_is_localised(rng):
    # Signs that vary from node to node are beyond the static part, so only localisation can help.
    twin, signs = twins.gaussian(steps=20, length=0.05)[0], rng.choice([-1, 1], 300)
    twin = twins.Twin(twin.background * signs, twin.truth * signs, twin.points)
    observations = twin.observe(80, 0.1, 0)
    tuned = hv.tune(twin.background, observations, twin.points)
    assert tuned.settings["cutoff"] < np.sqrt(2)  # the domain's diagonal
    tapers = [hv.Localisation(twin.points, hv.GaspariCohn(c), modes="exact") for c in (0.2, 0.4, 0.8, 1.6)]
    by_hindsight = min(twin.error_with(hv.EnsembleCovariance(twin.background, t), observations) for t in tapers)
    assert twin.error_with(tuned.covariance, observations) < 1.05 * by_hindsight


@pytest.mark.parametrize(("count", "share"), [(40, 0.3), (200, 0.9)])
def test_missing_readings_and_moving_networks(count, share, rng):
    full = TWIN.observe(count, 0.1, 2)
    values = np.where(rng.random(full.values.shape) < share, np.nan, full.values)
    values[3], values[:, 5] = np.nan, np.nan
    observations = hv.Observations(values, full.sigma, full.operator)
    assert excess(hv.tune(TWIN.background, observations, TWIN.points), observations) < 1.07


def test_sigma_that_changes_between_steps(rng):
    sigma = np.where(rng.random((30, 30)) < 0.1, 50.0, rng.uniform(0.1, 0.2, (30, 30)))
    values = TWIN.truth[:, OBSERVED.operator] + sigma * rng.standard_normal(sigma.shape)
    observations = hv.Observations(values, sigma, OBSERVED.operator)
    assert excess(hv.tune(TWIN.background, observations, TWIN.points), observations) < 1.05


@pytest.mark.parametrize("count", [25, 120])
def test_interpolating_sensors(count, rng):
    twin, matrix = twins.gaussian(nodes=900, steps=15)
    nodes = KDTree(twin.points).query(rng.random((count, 2)), k=4)[1]
    weights = rng.dirichlet(np.ones(4), count)
    operator = sparse.csr_matrix((weights.ravel(), nodes.ravel(), np.arange(count + 1) * 4), (count, 900))
    values = (operator @ twin.truth.T).T + 0.15 * rng.standard_normal((15, count))
    observations = hv.Observations(values, 0.15, operator)
    tuned = hv.tune(twin.background, observations, twin.points)
    assert excess(tuned, observations, twin.background, twin, matrix) < 1.1


def test_a_noisy_full_field_is_sampled_and_smoothed(rng):
    twin = twins.gaussian(nodes=1100, steps=12)[0]
    values = twin.truth + 0.3 * rng.standard_normal(twin.truth.shape)
    tuned = hv.tune(twin.background, hv.Observations(values), twin.points)
    assert tuned.sigma == pytest.approx(0.3, rel=0.1)
    assert np.std(hv.var3d(twin.background, tuned.observations, tuned.covariance).state - twin.truth) < 0.15


def test_a_very_large_full_field_gets_a_covariance_that_can_be_solved(rng):
    x = np.linspace(0, 20, 15_000)
    background, truth = np.sin(x + rng.uniform(0, 6, (2, 8, 1)))
    observations = hv.Observations(truth + 0.1 * rng.standard_normal(truth.shape), 0.1)
    tuned = hv.tune(background, observations, x)
    assert (tuned.settings["cutoff"], tuned.settings["static_length"]) == (None, 0)
    assert np.std(hv.var3d(background, observations, tuned.covariance).state - truth) < 0.02


def test_a_single_step_gets_a_static_covariance():
    errors = []
    for step in range(4):
        twin = twins.Twin(np.zeros((1, 300)), (TWIN.truth - TWIN.background)[step : step + 1], TWIN.points)
        observations = twin.observe(60, 0.1, step)
        tuned = hv.tune(twin.background[0], observations, twin.points)
        assert tuned.settings["hybrid_weight"] == 0
        errors.append([twin.error_with(covariance, observations) for covariance in (tuned.covariance, MATRIX)])
    own, best = np.mean(errors, axis=0)
    assert own < 1.15 * best


def test_fields_in_different_units_get_their_own_sigma(rng):
    other = twins.gaussian(steps=30, seed=0)[0]
    background = np.hstack([TWIN.background, 1e-6 * other.truth[::-1]])
    truth = np.hstack([TWIN.truth, 1e-6 * np.roll(other.background, 7, axis=0)])
    nodes, sigma = np.r_[:60, 300:360], np.repeat([0.3, 0.5e-6], 60)
    values = truth[:, nodes] + sigma * rng.standard_normal((30, 120))
    tuned = hv.tune(background, hv.Observations(values, None, nodes), np.tile(TWIN.points, (2, 1)))
    assert tuned.settings["sigma"] == pytest.approx((0.3, 0.5e-6), rel=0.15)
    left = hv.var3d(background, tuned.observations, tuned.covariance).state - truth
    for own in (slice(300), slice(300, None)):
        assert np.linalg.norm(left[:, own]) < 0.45 * np.linalg.norm((background - truth)[:, own])


def test_thin_layers_get_a_short_vertical_length(rng):
    points = rng.random((300, 3)) * [1000, 1000, 50]
    across, up = cdist(points[:, :2], points[:, :2]) / 400, cdist(points[:, 2:], points[:, 2:]) / 3
    matrix = hv.SOAR(1.0)(across) * hv.SOAR(1.0)(up)
    twin = twins.Twin.halves(rng.standard_normal((40, 300)) @ np.linalg.cholesky(matrix).T, points)
    settings = hv.tune(twin.background, twin.observe(60, 0.1, 0), points).settings
    assert settings["static_length"] == pytest.approx(400, rel=0.25)
    assert settings["static_vertical_length"] == pytest.approx(3, rel=0.25)


def test_masked_nodes_and_the_sensors_on_them_are_ignored():
    land = np.r_[OBSERVED.operator[:2], np.setdiff1d(np.arange(300), OBSERVED.operator)[:20]]
    background = np.ma.masked_array(TWIN.background, np.tile(np.isin(np.arange(300), land), (30, 1)))
    sea = np.setdiff1d(np.arange(300), land)
    afloat = hv.Observations(OBSERVED.values[:, 2:], OBSERVED.sigma[2:], np.searchsorted(sea, OBSERVED.operator[2:]))
    expected = hv.tune(TWIN.background[:, sea], afloat, TWIN.points[sea])
    assert hv.tune(background, OBSERVED, TWIN.points).settings == expected.settings


def test_twin_sensors_without_noise_do_not_look_like_skill():
    nodes = OBSERVED.operator
    once, twice = (
        hv.tune(TWIN.background, hv.Observations(TWIN.truth[:, own], 1e-30, own), TWIN.points)
        for own in (nodes, np.r_[nodes, nodes])
    )
    assert twice.cross_validated_error == pytest.approx(once.cross_validated_error, rel=0.03)
    assert twice.settings["inflation"] == pytest.approx(once.settings["inflation"], rel=0.15)


@pytest.mark.parametrize("fault", ["scattered", "two sites"])
def test_gross_errors_do_not_change_the_choice(tuned, fault):
    values = twins.with_gross_errors(OBSERVED, 0)[0].values
    if fault == "two sites":
        values = OBSERVED.values + 50 * OBSERVED.sigma * (np.arange(30) < 2)
    other = hv.tune(TWIN.background, hv.Observations(values, OBSERVED.sigma, OBSERVED.operator), TWIN.points)
    assert other.settings["inflation"] == pytest.approx(tuned.settings["inflation"], rel=0.15)
    assert TWIN.error_with(other.covariance, OBSERVED) < 1.03 * TWIN.error_with(tuned.covariance, OBSERVED)


def test_a_nonlinear_operator():
    nodes = OBSERVED.operator

    class Square:
        def __call__(self, x):
            return x[nodes] ** 2

        def tangent(self, x, dx):
            return 2 * x[nodes] * dx[nodes]

        def adjoint(self, x, dy):
            return np.bincount(nodes, 2 * x[nodes] * dy, len(x))

    tuned = hv.tune(TWIN.background, hv.Observations(OBSERVED.values**2, 20 * OBSERVED.sigma, Square()), TWIN.points)
    assert TWIN.error_with(tuned.covariance, OBSERVED) < 1.1 * TWIN.error_with(MATRIX, OBSERVED)


def test_lazy_and_labelled_backgrounds_give_the_same(tuned):
    import xarray

    class Lazy:
        shape = TWIN.background.shape

        def __getitem__(self, steps):
            return TWIN.background[steps]

    labelled = xarray.DataArray(TWIN.background.reshape(30, 15, 20), dims=("time", "y", "x"))
    for background, members in (
        (Lazy(), None),
        (Lazy(), Lazy()),
        (labelled.transpose("y", "time", "x"), None),
    ):
        assert hv.tune(background, OBSERVED, TWIN.points, members=members).settings == tuned.settings


def test_one_labelled_state_with_its_own_ensemble(rng):
    import xarray

    both = np.hstack([TWIN.background, 100 * TWIN.truth])
    grids = both.reshape(30, 2, 15, 20)
    members = xarray.Dataset({name: (("member", "y", "x"), grids[:, k]) for k, name in enumerate("ab")})
    state, nodes = members.mean("member"), rng.choice(600, 60, replace=False)
    observations = hv.Observations(np.r_[TWIN.truth[0], 100 * TWIN.background[1]][nodes], 0.1, nodes)
    points = np.tile(TWIN.points, (2, 1))
    tuned = hv.tune(state, observations, points, members=members)
    plain = hv.tune(both.mean(axis=0), observations, points, members=both)
    assert tuned.cross_validated_error == pytest.approx(plain.cross_validated_error, rel=1e-3)
    assert cross_validate(state, observations, tuned.covariance, points=points).rms == pytest.approx(tuned.held_out.rms)
    assert hv.var3d(state, observations, tuned.covariance).state["b"].dims == ("y", "x")


def test_readings_equal_to_the_background_leave_it_alone():
    observations = hv.Observations(TWIN.background[:, :10], None, np.arange(10))
    tuned = hv.tune(TWIN.background, observations, TWIN.points)
    assert not hv.var3d(TWIN.background, tuned.observations, tuned.covariance).increment.any()


def test_one_site_warns_and_still_helps():
    observations = TWIN.observe(1, 0.1, 0)
    with pytest.warns(hv.HyvarWarning, match="only 1 site,"):
        tuned = hv.tune(TWIN.background, observations, TWIN.points)
    assert TWIN.error_with(tuned.covariance, observations) < 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points": TWIN.points[1:]}, "299 points, but the state has 300"),
        ({"points": None}, "pass points="),
        ({"members": np.ones((4, 7)), "points": np.arange(7.0)}, "members have 7 nodes"),
        ({"background": np.where(np.eye(30, 300), np.nan, 1.0)}, "background has NaN"),
        ({"background": np.ones((0, 300))}, "background is empty"),
    ],
)
def test_bad_input(change, message):
    arguments = {"background": TWIN.background, "observations": OBSERVED, "points": TWIN.points}
    with pytest.raises(ValueError, match=message):
        hv.tune(**arguments | change)


def test_the_points_of_an_xarray_field_are_found():
    field, frame = in_memory.field(), in_memory.readings()
    table = hv.io.read_sensors(frame)
    given = hv.Observations(table.match(field.time).values, 0.1, hv.io.sensor_operator(table.positions, field=field))
    assert hv.tune(field, given).settings == hv.tune(field, given, hv.io.points_of(field)).settings
    with pytest.raises(ValueError, match="no coordinates along lat, lon; add them, or pass points="):
        hv.tune(field.drop_vars(["lat", "lon"]), given)
    with pytest.raises(ValueError, match="pass points="):
        hv.tune(field.values.reshape(8, -1), given)
