"""The posterior of a series with a persisting part, against one dense matrix of all its readings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hyvar.solvers import TwoWayPosterior, TwoWayPrediction, _step_weights

SENSORS, PLACES = 7, 3


class Dense:
    """Random covariances over the sensors and some other places. Steps lack no reading, a few, most, or all."""

    def __init__(self, steps, persists, noise_varies):
        rng, size = np.random.default_rng(steps), SENSORS + PLACES
        self.P, self.Q = (root @ root.T / size for root in rng.normal(size=(2, size, size)))
        self.P *= persists
        self.X = rng.normal(size=(steps, 2, size))
        self.noise = rng.uniform(0.1, 0.5, (steps, SENSORS) if noise_varies else SENSORS)
        self.d = rng.normal(size=(steps, SENSORS))
        self.d[rng.random(self.d.shape) < np.resize([0.2, 0, 0.7, 1, 0.3], steps)[:, None]] = np.nan
        self.persists = persists
        self.seen = np.flatnonzero(np.pad(~np.isnan(self.d), ((0, 0), (0, PLACES))))
        self.values = self.d[~np.isnan(self.d)]
        flat = self.X.transpose(1, 0, 2).reshape(2, -1)
        self.whole = np.kron(np.ones((steps, steps)), self.P) + np.kron(np.eye(steps), self.Q) + flat.T @ flat
        noise = np.broadcast_to(self.noise, self.d.shape)[~np.isnan(self.d)]
        self.system = self.whole[np.ix_(self.seen, self.seen)] + np.diag(noise)

    def posterior(self, more_p=0.0, more_q=0.0):
        persisting = self.P[:SENSORS, :SENSORS] + more_p if self.persists else None
        passing = self.Q[:SENSORS, :SENSORS] + more_q
        return TwoWayPosterior(self.d, self.X[:, :, :SENSORS], persisting, passing, self.noise)


@pytest.fixture(params=[(1, False, False), (3, True, False), (15, True, False), (15, True, True), (6, False, False)])
def dense(request):
    return Dense(*request.param)


def test_the_likelihood_and_the_weights(dense):
    posterior, inverse = dense.posterior(), np.linalg.inv(dense.system)
    cost = (dense.values @ inverse @ dense.values + np.linalg.slogdet(dense.system)[1]) / 2
    assert posterior.cost == pytest.approx(cost, rel=1e-8)
    present = ~np.isnan(dense.d)
    assert_allclose(posterior.solved[present], inverse @ dense.values, atol=1e-7)
    assert_allclose(posterior.precisions()[present], inverse.diagonal(), atol=1e-7)
    rows = np.random.default_rng(0).normal(size=(len(present), 4, SENSORS))
    flat = rows.transpose(1, 0, 2)[:, present]
    assert_allclose(posterior.products(rows), flat @ inverse @ flat.T, atol=1e-6)


def test_the_gradients_match_differences(dense, rng):
    direction = rng.normal(size=(SENSORS, SENSORS))
    direction = 1e-5 * (direction + direction.T)
    for name, gradient in list(zip(("more_p", "more_q"), dense.posterior().gradients(), strict=True))[
        not dense.persists :
    ]:
        change = (dense.posterior(**{name: direction}).cost - dense.posterior(**{name: -direction}).cost) / 2
        assert np.vdot(gradient, direction) == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("sites", [np.arange(SENSORS), np.array([4, 0, 4, 1, 1, 2, 1])])
def test_leaving_a_site_out_at_every_step(dense, sites):
    errors, variance = dense.posterior().left_out(sites)
    present = ~np.isnan(dense.d)
    assert np.array_equal(np.isnan(errors), ~present)
    labels = np.broadcast_to(sites, present.shape)[present]
    for site in np.unique(labels):
        own, cross = labels == site, dense.system[np.ix_(labels != site, labels == site)]
        gain = np.linalg.solve(dense.system[np.ix_(~own, ~own)], cross)
        assert_allclose(errors[present][own], dense.values[own] - dense.values[~own] @ gain, atol=1e-7)
        assert_allclose(variance[present][own], dense.system.diagonal()[own] - (gain * cross).sum(axis=0), atol=1e-7)


@pytest.mark.parametrize("room", [2**24, 0])
def test_the_mean_and_the_variance_elsewhere(dense, room, monkeypatch):
    monkeypatch.setattr(_step_weights, "_KEPT", room)
    monkeypatch.setattr(_step_weights, "_GROUP", room)
    posterior, steps, cross = dense.posterior(), np.arange(len(dense.d)), np.s_[:SENSORS, SENSORS:]
    own = (dense.P + dense.Q).diagonal()[SENSORS:]
    prediction = TwoWayPrediction(posterior, dense.P[cross] if dense.persists else None, dense.Q[cross], own)
    gain = np.linalg.solve(dense.system, dense.whole[dense.seen])
    mean, variance = dense.values @ gain, dense.whole.diagonal() - (gain * dense.whole[dense.seen]).sum(axis=0)
    mean, variance = (x.reshape(len(steps), -1)[:, SENSORS:] for x in (mean, variance))
    regressors = dense.X[:, :, SENSORS:]
    assert_allclose(prediction.mean(steps, regressors), mean, atol=1e-7)
    groups = list(posterior.weights.groups(steps))
    assert sorted(step for group in groups for step in group.steps) == steps.tolist()
    for group in groups:
        assert_allclose(prediction.variance(group, regressors[group.steps]), variance[group.steps], atol=1e-7)
