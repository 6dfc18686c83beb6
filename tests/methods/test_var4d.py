import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import hyvar as hv
import windows
from hyvar.models import Lorenz96, twin_experiment
from windows import SIZE, STEPS, Drifting, Squares, carried, matrix, problem, solve

COVARIANCES = windows.covariances()
DENSE, Q = COVARIANCES["dense"], hv.DiffusionCovariance(SIZE, 0.3, length=1.0, order=2)


@pytest.mark.parametrize("solver", ["auto", "direct", "dual", "cg", "lbfgs"])
@pytest.mark.parametrize("name", COVARIANCES)
def test_strong_and_weak_equal_the_stacked_solution(name, solver):
    covariance, (background, observations, stacked) = COVARIANCES[name], problem(opaque=solver == "cg")
    for errors in None, Q:
        expected, spread = solve(background, carried(matrix(covariance), errors and matrix(errors)), stacked)
        result = hv.var4d(background, observations, covariance, Drifting(), errors, solver=solver)
        assert_allclose(result.trajectory, expected, atol=1e-6)
        assert_allclose(result.state, expected[0], atol=1e-6)
        assert_allclose(result.increment, expected[0] - background, atol=1e-6)
        assert_allclose(result.std(), spread[0], atol=1e-6)


@pytest.mark.parametrize("errors", [None, Q])
@pytest.mark.parametrize("opaque", [False, True])
def test_the_end_of_the_window_equals_the_kalman_filter(errors, opaque):
    background, observations, stacked = problem(opaque)
    filtered = hv.kalman_filter(background, observations, DENSE, Drifting(), errors)
    smoothed = hv.var4d(background, observations, DENSE, Drifting(), errors)
    assert_allclose(smoothed.trajectory[-1], filtered.state[-1], atol=1e-6)
    spread = solve(background, carried(matrix(DENSE), errors and matrix(errors)), stacked)[1][-1]
    assert_allclose(filtered.std(-1), spread, atol=1e-9)
    assert_allclose(filtered.covariance.variance(), spread**2, atol=1e-9)


def test_model_errors_are_what_the_trajectory_adds_to_each_step():
    result = hv.var4d(*problem()[:2], DENSE, Drifting(), Q)
    stepped = [Drifting(k).step(result.trajectory[k].copy()) for k in range(STEPS)]
    assert_allclose(result.trajectory[1:] - stepped, result.model_errors, atol=1e-12)
    assert abs(result.model_errors).max() > 0.01


@pytest.mark.parametrize("errors", [None, Q])
@pytest.mark.parametrize("name", ["diagonal", "dense", "diffusion", "filter"])
def test_without_preconditioning_the_answer_is_the_same(name, errors):
    covariance, (background, observations, stacked) = COVARIANCES[name], problem(opaque=True)
    expected, spread = solve(background, carried(matrix(covariance), errors and matrix(errors)), stacked)
    result = hv.var4d(background, observations, covariance, Drifting(), errors, precondition=False)
    assert_allclose(result.trajectory, expected, atol=1e-6)
    assert_allclose(result.std(), spread[0], atol=1e-6)


def test_preconditioning_saves_iterations():
    model, covariance = Lorenz96(dt=0.025), hv.DiffusionCovariance(40, 0.3, length=5, periodic=True)
    twin = twin_experiment(model, model.initial_state(), 4, sigma=0.3, operator=np.arange(0, 40, 8), every=2)
    arguments = (twin.background(covariance), twin.observations, covariance, model)
    on, off = (hv.var4d(*arguments, precondition=flag, max_iterations=5000) for flag in (True, False))
    assert_allclose(off.state, on.state, atol=1e-5)
    assert 4 * on.inner_iterations[0] < off.inner_iterations[0]
    with pytest.raises(ValueError, match="inverse"):
        hv.var4d(*problem()[:2], COVARIANCES["ensemble"], Drifting(), precondition=False)


@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.parametrize("vectorised", [False, True])
def test_nonlinear_model_and_operator_reach_the_least_squares_minimum(weak, vectorised):
    model, covariance = Lorenz96(8), hv.DiagonalCovariance(0.7, size=8)
    model.vectorised, errors = vectorised, hv.DiagonalCovariance(0.1, size=8) if weak else None
    twin = twin_experiment(model, model.initial_state(), 6, sigma=0.3, operator=Squares(), every=[0, 2, 3, 6])
    background = twin.background(covariance)

    def residuals(control):
        white, states = np.zeros((7, 8)), [background + 0.7 * control[:8]]
        white.flat[: len(control)] = control
        for noise in white[1:]:
            states.append(model.step(states[-1]) + 0.1 * noise)
        return np.hstack([control, *((Squares()(states[k]) - o.values) / 0.3 for k, o in twin.observations.items())])

    best = scipy.optimize.least_squares(residuals, np.zeros(56 if weak else 8), xtol=1e-14, ftol=1e-14)
    result = hv.var4d(background, twin.observations, covariance, model, errors)
    assert_allclose(result.state, background + 0.7 * best.x[:8], atol=1e-5)
    assert result.cost == pytest.approx(best.cost, rel=1e-9)
    assert result.cost_history[0] == pytest.approx(np.sum(residuals(np.zeros(8)) ** 2) / 2)


@pytest.mark.parametrize("precondition", [True, False])
@pytest.mark.parametrize(
    ("step", "slope", "start"),
    [(np.arctan, lambda x: 1 / (1 + x**2), 3.0), (np.log, np.reciprocal, 20.0)],
    ids=["overshoots", "leaves the model's domain"],
)
def test_an_outer_step_that_raises_the_cost_is_shortened(step, slope, start, precondition):
    model = SimpleNamespace(step=step, tangent=lambda x, v: slope(x) * v, adjoint=lambda x, v: slope(x) * v)
    readings, covariance = {1: hv.Observations([0.0], sigma=1e-3)}, hv.DiagonalCovariance([100.0])
    result = hv.var4d([start], readings, covariance, model, precondition=precondition)
    assert np.all(np.diff(result.cost_history) <= 0)
    assert result.trajectory[1] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e5])
@pytest.mark.parametrize("solver", ["auto", "cg", "lbfgs"])
def test_units_do_not_matter(unit, solver, rng):
    model, values = Drifting().matrix, rng.normal(size=SIZE)

    def analyse(scale):
        readings = {3: hv.Observations(scale * values, sigma=0.1 * scale)}
        return hv.var4d(np.full(SIZE, scale), readings, scale**2 * matrix(DENSE), model, solver=solver).state

    assert_allclose(analyse(unit) / unit, analyse(1.0), atol=1e-6)


def test_running_out_of_loops_warns_and_respects_the_budget():
    with pytest.warns(hv.ConvergenceWarning, match="2 outer loops"):
        result = hv.var4d(*problem()[:2], DENSE, Drifting(), outer_loops=2, max_iterations=3)
    assert (result.converged, result.inner_iterations) == (False, (3, 3))


def test_a_wrong_adjoint_is_reported_with_its_step():
    class Wrong(Drifting):
        def adjoint(self, x, dy):
            return super().adjoint(x, dy) * (1.01 if self.clock == 3 else 1)

    with pytest.raises(ValueError, match="model's adjoint is wrong at step 3"):
        hv.var4d(*problem()[:2], DENSE, Wrong())
    with pytest.raises(ValueError, match="no tangent.*envar4d"):
        hv.var4d(*problem()[:2], DENSE, SimpleNamespace(step=lambda x: x))


@pytest.mark.parametrize("vectorised", [False, True])
def test_a_wrong_operator_adjoint_is_reported(vectorised):
    class Wrong(Squares):
        def adjoint(self, x, dy):
            return 2 * super().adjoint(x, dy)

    readings = {1: hv.Observations(np.ones(6), 1.0, Wrong())}
    with pytest.raises(ValueError, match="operator's adjoint is wrong"):
        hv.var4d(np.ones(SIZE), readings, DENSE, np.eye(SIZE) if vectorised else Drifting())


def test_bounds_alpha_and_pickling():
    background, observations, stacked = problem()
    expected, spread = solve(background, carried(matrix(DENSE) / 4), stacked)
    result = hv.var4d(background, observations, DENSE, Drifting(), alpha=4.0, bounds=(0, None))
    result = pickle.loads(pickle.dumps(result))
    assert_allclose(result.trajectory, windows.run(np.maximum(expected[0], 0)), atol=1e-6)
    assert result.clipped == np.count_nonzero(expected[0] < 0) > 0
    assert_allclose(result.std(), spread[0], atol=1e-6)
