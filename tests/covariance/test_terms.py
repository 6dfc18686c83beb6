"""The contract of a term: its value between two sets of places is its operator on the nodes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hyvar as hv
from hyvar.covariance import TERMS, Domain, Pairs, Places, TrendTerm

NODES = 36


def domain_of(form, rng):
    xyz, members = rng.random((NODES, 3)), rng.normal(size=(7, NODES)) * rng.uniform(0.5, 2, NODES)
    points, fields = {
        "line": (xyz[:, 0], None),
        "plane": (xyz[:, :2], None),
        "solid": (xyz, None),
        "sphere with levels": (hv.sphere_points(*(90 * xyz.T)), None),
        "fields in blocks": (xyz[:, :2], np.arange(NODES) // 12),
        "fields in turn": (xyz, np.arange(NODES) % 2),
        "masked": (xyz[:, :2], None),
    }[form]
    members[:, 5] *= np.nan if form == "masked" else 1
    return Domain(members, points, fields)


def settings_of(term, domain, rng, trial):
    """All that a search may vary, drawn within the limits; on odd trials, with some left out."""
    upright = domain.may_split or domain.points.vertical is not None
    values = {
        name: np.exp(parameter.log(np.exp(rng.normal())))
        for name, parameter in term.parameters(domain, domain.width / 50).items()
        if (upright or "vertical" not in name) and (trial % 2 == 0 or rng.random() < 0.5)
    }
    if domain.may_split and "static_vertical_length" in values:  # the second coordinate is then no horizontal one
        values = {name: value for name, value in values.items() if "stretch" not in name}
    if term is TrendTerm and not values:
        values["trend_slope"] = 1.0
    return term.settings(values) | {"inflation": rng.uniform(0.5, 2), "hybrid_weight": rng.uniform(0.2, 0.8)}


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(
    "form", ["line", "plane", "solid", "sphere with levels", "fields in blocks", "fields in turn", "masked"]
)
def test_the_two_forms_are_equal(term, form, rng):
    domain = domain_of(form, rng)
    for trial in range(6):
        one = term.of(settings_of(term, domain, rng, trial))
        matrix = one.weight * sum(part @ np.eye(NODES) for part in one.on_nodes(domain))
        rows, columns = (rng.choice(np.flatnonzero(domain.active), count, replace=False) for count in (20, 25))
        first, second = Places(domain, rows), Places(domain, columns)
        assert np.abs(matrix).max() > 0.01
        assert_allclose(one.between(Pairs(first, second)), matrix[np.ix_(rows, columns)], atol=1e-12)
        assert_allclose(one.between(Pairs(first, first)), matrix[np.ix_(rows, rows)], atol=1e-12)


@pytest.mark.parametrize("term", TERMS)
def test_a_term_s_settings_are_options_of_the_run(term, rng):
    domain = domain_of("solid", rng)
    parameters = term.parameters(domain, domain.width / 50)
    assert all(0 < own.low <= own.usual <= own.high and own.width > 0 for own in parameters.values())
    assert set(term.settings({})) <= set(term.defaults()) <= set(hv.assimilate.__signature__.parameters)
