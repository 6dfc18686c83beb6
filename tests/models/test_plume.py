import numpy as np
import pytest

from hyvar.models import UrbanPlume


@pytest.fixture(scope="module")
def plume():
    return UrbanPlume(refinement=1)


def wall_distance(plume, points):
    low, high = plume.buildings.transpose(1, 0, 2)[:, :, None]
    return np.linalg.norm(np.maximum(np.maximum(low - points, points - high), 0), axis=2).min(axis=0)


def test_the_grid_fits_the_fourteen_buildings(plume):
    assert plume.buildings.shape == (14, 2, 3)
    assert plume.mask.sum() * plume.spacing**3 == np.diff(plume.buildings, axis=1).prod(axis=2).sum()


def test_mass_is_conserved_and_moves_downwind(plume):
    puff = 1.0 * (plume.points == [155, 105, 15]).all(axis=1)
    moved = plume.tangent(None, puff)
    assert moved.sum() == pytest.approx(1, abs=1e-12)
    assert moved.min() == 0
    assert not moved[plume.mask.ravel()].any()
    for step in range(1, 8):
        moved = plume.at_step(step).tangent(None, moved)
    assert moved @ plume.points[:, 0] / moved.sum() > 175


def test_the_wind_has_no_divergence_so_uniform_air_stays_uniform(plume):
    inner = np.s_[8:-8, 8:-8]
    after = plume.at_step(9).tangent(None, np.ones(plume.size)).reshape(plume.shape)
    np.testing.assert_allclose(after[inner], 1.0 * ~plume.mask[inner], atol=1e-8)


def test_nodes_are_in_the_air_and_crowd_near_walls(plume):
    distance = wall_distance(plume, plume.nodes(3000))
    assert distance.min() > 0
    assert np.mean(distance < 6) > 3 * np.mean(wall_distance(plume, plume.points[~plume.mask.ravel()]) < 6)


def test_the_operator_is_exact_for_a_linear_field_and_ignores_buildings(plume):
    above = np.array([[33.3, 101.7, 58.0], [300.0, 12.0, 61.5]])
    np.testing.assert_allclose(plume.operator(above) @ plume.points, above)
    np.testing.assert_allclose(plume.operator(plume.nodes(2000)) @ np.where(plume.mask.ravel(), np.nan, 1), 1)


def test_the_series_samples_the_stepped_model(plume):
    values, points = plume.series(3, nodes=50)
    state = plume.at_step(1).step(plume.step(plume.initial_state()))
    np.testing.assert_array_equal(values[2], plume.operator(points) @ state)
    np.testing.assert_array_equal(plume.series(3, nodes=points)[0], values)
    assert not np.allclose(UrbanPlume(refinement=1, seed=1).series(3, nodes=points)[0], values)


def test_the_field_is_never_negative_and_not_of_low_rank(plume):
    values, _ = plume.series(300, nodes=1000)
    variance = np.linalg.svd(values - values.mean(axis=0), compute_uv=False) ** 2
    assert values.min() >= 0
    assert variance[:30].sum() < 0.99 * variance.sum()


@pytest.mark.parametrize(("point", "place"), [([60, 50, 5], "in a building"), ([-1, 5, 5], "outside")])
def test_a_position_out_of_the_air_is_named(plume, point, place):
    with pytest.raises(ValueError, match=f"point 1, .* is {place}"):
        plume.operator([[5, 5, 5], point])
