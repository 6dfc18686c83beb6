"""The error model's local route against its exact one, and the other parts that are linear in the sensors."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from hyvar.covariance import Features, Power, Predictors
from hyvar.solvers import _two_way_local, two_way_costs
from hyvar.tuning import (
    ExactlyConditioned,
    LocallyConditioned,
    Setting,
    SiteSeries,
    _gross_errors,
    _rivals,
    background_check,
    clusters,
    rival_errors,
    rms,
    site_labels,
)
from hyvar.tuning._branch import Branch
from hyvar.tuning._error_model import ErrorModel, blocks_of

SENSORS = 800


def awkward(rng, count):
    """Half in tight clusters, some in pairs or in a crowd at one position, and none in the east."""
    xy = rng.random((2, count)) * [[0.6], [1.0]]
    crowded = count // 2
    xy[:, :crowded] = xy[:, rng.integers(4, size=crowded)] + rng.normal(size=(2, crowded)) * rng.choice(
        [4e-4, 1e-2], crowded
    )
    xy[:, -20:], xy[:, -40:-30] = xy[:, -1:], xy[:, -30:-20]
    return xy


def model_at(xy, steps):
    """The predictors, and the (K, 3, n) model with its smoothings. It has detail that the sensors do not resolve."""
    x, y = xy
    time = np.arange(steps)[:, None]
    waves = np.array([np.sin(k * x + time) * np.cos(k * y - 2 * time) * 2 / k**0.5 for k in (90, 25, 4)])
    rows = 10 + np.cumsum(waves[::-1], axis=0)[::-1].transpose(1, 0, 2)
    hills = np.sin(7 * x)[None] * np.cos(9 * y)
    anomalies = (rows[:, 0] - rows[:, 0].mean(axis=0)) / steps**0.5
    return Predictors(np.vstack([xy, 0 * x]), hills, rows.mean(axis=0), anomalies, hills, 0 * hills), rows


def drawn(steps, sigma=None):
    """An error model at its priors, and readings drawn from it. A series lacks some, a region's, and a whole step's."""
    rng = np.random.default_rng(steps)
    xy = awkward(rng, SENSORS)
    known, rows = model_at(xy, steps)
    setting = Setting(0.03, 1.2, 1.4, 0.0, ("hills",), False, False)
    data = SiteSeries(rows[:, 0] + rng.normal(size=(steps, SENSORS)), sigma, known, rows, site_labels(xy.T), setting)
    branch = Branch.prior(Power(1.0, 1.0), data)
    features = Features(known, branch.frame)
    values = rows[:, 0] + rng.normal(size=(steps, SENSORS)) * np.sqrt(
        branch.noise(features) if sigma is None else sigma**2
    )
    for persists, count in [(False, steps)] + [(True, 1)] * (steps > 1):
        part = branch.part(features, persists)
        values += rng.normal(size=(count, SENSORS)) @ np.linalg.cholesky(part.between(part) + 1e-9 * np.eye(SENSORS)).T
    if steps > 1:
        values[rng.random(values.shape) < 0.15] = values[2] = values[0, xy[1] > 0.7] = np.nan
    return ErrorModel({"plain": branch}, {"plain": 1.0}, 1.0), replace(data, values=values).reporting()


def moments(conditioned, places, rows, blocks):
    found, predict = np.empty((2, len(rows), len(places))), conditioned.at(places)
    for block in blocks:
        for run, blend in predict(block, rows[block]):
            found[:, block[0] : block[-1] + 1, run] = blend.moments()
    return found


@pytest.mark.parametrize(("steps", "stated"), [(1, False), (5, False), (4, True)])
def test_the_local_posterior_is_near_the_exact_one_and_knows_how_near(steps, stated, monkeypatch):
    model, data = drawn(steps, np.random.default_rng(0).uniform(0.2, 0.6, (steps, SENSORS)) if stated else None)
    grid = np.reshape(np.meshgrid(*[np.linspace(0, 1, 24)] * 2), (2, -1))
    places, rows = model_at(np.hstack([grid, data.predictors.across[:2, ::10]]), steps)
    exact, local, every = ExactlyConditioned(model, data), LocallyConditioned(model, data, places), [np.arange(steps)]
    (mean, std), found = (moments(own, places, rows, every) for own in (exact, local))
    misses, ratios = np.abs(found[0] - mean) / std, found[1] / std - 1
    assert local.converged and misses.max() < 0.05
    assert rms(ratios) < 0.01 and np.abs(ratios).max() < 0.05
    # As for the mean, the error is measured in the statistic's own standard deviation.
    assert abs(local.posteriors[0].chi_squared - exact.posteriors[0].chi_squared) < 0.05 * np.sqrt(
        2 * data.present.sum()
    )
    assert local.freedom() == pytest.approx(exact.freedom(), rel=0.05)
    distance = local.distance()
    assert misses.max() / 10 < distance["mean"] < 2 * misses.max() and distance["std"] < 0.05

    # Nor does an answer depend on which other places and steps are asked for.
    monkeypatch.setattr(_two_way_local, "_AHEAD", 0)
    monkeypatch.setattr(_two_way_local, "_LONG", 0)
    some = moments(local, places[:9], rows[:, :, :9], np.array_split(every[0], min(steps, 2)))
    assert_allclose(some, found[:, :, :9], 1e-7)


def test_an_iteration_that_is_cut_short_says_so_or_tries_again(monkeypatch):
    monkeypatch.setattr(_two_way_local, "_ATTEMPTS", [(24, 1)])
    model, data = drawn(4)
    data = data.take(sensors=slice(None, None, 8))
    assert not LocallyConditioned(model, data, data.predictors).converged
    monkeypatch.setattr(_two_way_local, "_ATTEMPTS", [(24, 1), (48, 60)])
    assert LocallyConditioned(model, data, data.predictors).converged


def test_patches_leave_sites_and_clusters_out_as_the_whole_network_does():
    model, data = drawn(4)
    groupings = [data.sites, clusters(data.predictors.across.T)]
    assert np.bincount(groupings[1]).max() > 64
    wanted = np.arange(len(data.sites)) % 7 > 0
    for exact, near in zip(model.left_out(data, groupings), model.left_out(data, groupings, wanted), strict=True):
        assert np.array_equal(~np.isnan(near.at(0.0)), data.present & wanted)
        errors = [rms((data.values - own.at(0.0))[:, wanted]) for own in (near, exact)]
        assert errors[0] == pytest.approx(errors[1], rel=0.03)
        ratios = near.stds[0] / exact.stds[0]
        assert np.nanmin(ratios) > 1 - 1e-6 and np.nanmean(ratios) < 1.03


@pytest.mark.parametrize("exact", [True, False])
def test_the_background_check_finds_dozens_of_gross_errors_in_one_step(exact, rng):
    model, data = drawn(1)
    planted = np.zeros(data.values.shape, bool)
    planted[0, rng.choice(SENSORS, 30, replace=False)] = True
    spoilt = replace(data, values=data.values + planted * rng.choice([-12, 9, 40], SENSORS))
    assert np.array_equal(background_check(model, spoilt, 5.0, exact), planted)


def test_a_misfit_that_a_rejected_reading_caused_rejects_no_other(monkeypatch):
    model, data = drawn(1)

    def misfits(model, own, wanted):
        """Reading 0 spoils most of the others, and so hides at first how much it spoils the last."""
        found = np.full((2, 1, SENSORS), 0.6)
        if own.present[0, 0]:
            found[..., :200], found[..., 200:500], found[..., 0], found[..., -1] = 7.0, 1.0, 30.0, 5.0
        return found

    monkeypatch.setattr(_gross_errors, "_misfits", misfits)
    monkeypatch.setattr(_gross_errors, "_NEARBY", SENSORS)
    assert np.flatnonzero(background_check(model, data, 4.0, False)).tolist() == [0]


def test_a_sample_for_the_fit_spans_all_scales_and_stays_put_when_readings_are_set_aside(rng):
    known, rows = model_at(rng.random((2, 9000)), 1)
    data = SiteSeries(rows[:, 0], None, known, rows, np.arange(9000), Setting(0.01, 1.4, 1.4, 0.0, (), False, False))
    blocks = [sensors for _, sensors in blocks_of(data)]
    areas = sorted(np.prod(np.ptp(known.across[:2, sensors], axis=1)) for sensors in blocks)
    assert areas[0] < 0.02 and areas[-1] > 0.9 and np.max(np.diff(np.log(areas))) < np.log(3)
    assert len(np.unique(np.concatenate(blocks))) == sum(map(len, blocks))
    fewer = blocks_of(data.without(np.arange(9000)[None] == blocks[0][0]), np.ones(9000, bool))
    assert np.array_equal(np.concatenate([sensors for _, sensors in fewer]), np.concatenate(blocks)[1:])


def test_the_rivals_and_the_clusters_of_a_large_network(rng, monkeypatch):
    positions = awkward(rng, 1500).T
    crowds = clusters(positions)
    monkeypatch.setattr(_rivals, "_MOST_LINKS", 0)
    monkeypatch.setattr(_rivals, "_EVERY_PAIR", 0)
    boxed = clusters(positions)
    assert np.mean((crowds[:, None] == crowds) == (boxed[:, None] == boxed)) > 0.99
    values, scored = np.sin(6 * positions.T) + rng.normal(0, 0.1, (2, 1500)), np.arange(0, 1500, 2)
    for groups in (site_labels(positions), crowds):
        others = groups[:, None] != groups
        weights = others / (cdist(positions, positions, "sqeuclidean") + ~others)
        found = rival_errors(values, 0 * values, positions, groups, scored)
        interpolated, biases = (values @ own / own.sum(axis=0) for own in (weights, 1.0 * others))
        assert found["interpolation"] == pytest.approx(rms((values - interpolated)[:, scored]), rel=0.01)
        assert found["model_without_bias"] == pytest.approx(rms((values - biases)[:, scored]))


def test_the_route_follows_the_work_and_not_the_number_of_sensors():
    def is_exact(steps, sensors, nodes):
        return two_way_costs(np.ones((steps, sensors), bool), nodes)[0]

    assert is_exact(100, 200, 10**5) and is_exact(1, 1500, 10**3) and is_exact(1, 50, 10**7)
    assert not is_exact(1, 1500, 10**6) and not is_exact(30, 20_000, 100)
