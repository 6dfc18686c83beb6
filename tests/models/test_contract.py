"""What every model must satisfy. A new model adds one line to MODELS."""

import pickle

import numpy as np
import pytest

from hyvar.models import Lorenz96, UrbanPlume
from hyvar.testing import check_adjoint, check_tangent

MODELS = {
    "lorenz96": Lorenz96,
    "smallest lorenz96": lambda: Lorenz96(4, forcing=5.0, dt=0.02),
    "plume": lambda: UrbanPlume(refinement=1),
    "later plume": lambda: UrbanPlume(refinement=1, seed=3).at_step(71),
}


@pytest.fixture(scope="module", params=MODELS)
def case(request):
    model = MODELS[request.param]()
    state = model.initial_state()
    state.flags.writeable = False
    return model, state


def test_tangent_is_the_derivative_of_the_step(case):
    assert check_tangent(*case) < 1e-8


def test_adjoint_is_the_transpose_of_the_tangent(case):
    assert check_adjoint(*case) < 1e-13


def test_a_stack_is_treated_row_by_row(case, rng):
    model, state = case
    stack = np.asfortranarray(rng.normal(size=(2, 3, model.size)))
    stack.flags.writeable = False
    for function in model.step, lambda v: model.tangent(state, v), lambda v: model.adjoint(state, v):
        np.testing.assert_array_equal(function(stack), [[function(row) for row in rows] for rows in stack])


def test_a_step_repeats_and_survives_pickling(case):
    model, state = case
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).step(state), model.step(state))


def test_there_is_a_point_for_each_value(case):
    model, state = case
    assert len(model.points) == model.size == len(state)


def test_the_wrong_size_is_refused(case):
    model, state = case
    with pytest.raises(ValueError, match=f"takes \\(..., {model.size}\\)"):
        model.step(state[1:])
