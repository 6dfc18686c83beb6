"""Published scores, and the rankings that justify the dearer methods."""

import pytest

from scores import LORENZ_CASES, lorenz_score, plume_errors


@pytest.mark.parametrize("name", [name for name, (published, *_) in LORENZ_CASES.items() if published])
def test_lorenz96_scores_are_within_ten_percent_of_dapper_s_or_better(name):
    assert lorenz_score(name) <= 1.1 * LORENZ_CASES[name][0]


def test_hybrid_4denvar_with_ten_members_beats_3dvar():
    assert lorenz_score("hybrid 4DEnVar") < 0.7 * lorenz_score("3D-Var")


def test_4d_beats_3d_on_the_plume_with_sparse_sensors():
    errors = plume_errors(seed=0)
    for name in "4D-Var", "4DEnVar":
        assert errors[name].mean() < errors["cycled 3D-Var"].mean() < errors["no assimilation"].mean()
    # Only 4D-Var carries the taper and the static part along with the wind, so only it is sure to lead at the end.
    assert errors["4D-Var"][-1] < errors["cycled 3D-Var"][-1]
