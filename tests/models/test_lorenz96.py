import numpy as np
import pytest
from scipy.integrate import solve_ivp

from hyvar.models import Lorenz96


def test_steps_converge_to_the_equation_at_fourth_order():
    def slope(_, x):
        return [(x[(i + 1) % 40] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(40)]

    start = Lorenz96().initial_state()
    exact = solve_ivp(slope, (0, 0.1), start, rtol=1e-12, atol=1e-12).y[:, -1]
    errors = []
    for steps in 8, 16:
        state = start
        for _ in range(steps):
            state = Lorenz96(dt=0.1 / steps).step(state)
        errors.append(np.linalg.norm(state - exact))
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.1)


@pytest.mark.parametrize("bad", [{"size": 3}, {"dt": 0}, {"forcing": np.nan}, {"forcing": [8, 8]}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Lorenz96(**bad)
