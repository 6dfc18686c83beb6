import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator
from scipy.spatial import Delaunay

import hyvar as hv
from hyvar.io import open_series, sensor_operator
from model_files import square, write_netcdf


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (100, 5e6)])
def test_simplices_agree_with_scipy(rng, dimension, scale, shift):
    mesh = Delaunay(np.vstack([rng.random((80, dimension)), list(np.ndindex(*[2] * dimension))]))
    values, sensors = rng.normal(size=len(mesh.points)), rng.random((200, dimension))
    operator = sensor_operator(sensors * scale + shift, points=mesh.points * scale + shift, cells=mesh.simplices)
    assert_allclose(operator.matrix @ values, LinearNDInterpolator(mesh, values)(sensors), atol=1e-8)


def test_a_hexahedron_is_trilinear(rng):
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1.0]])
    sensors = rng.random((9, 3))
    matrix = sensor_operator(sensors, points=corners, cells=[np.arange(8)]).matrix
    assert_allclose(matrix @ corners.prod(axis=1), sensors.prod(axis=1))


def test_sensors_in_the_cylinder_or_beyond_the_channel_are_named(data):
    series = open_series(data / "cylinder" / "background" / "Flowpast_2d_Re3900_1.vtu", "Velocity")
    positions = [[0.2, 0.2, 0], [1, 0.2, 1.5], [3, 0.2, 0], [2.2, 0.41, np.nan], [np.nan, 0.2, 0]]
    with pytest.warns(hv.HyvarWarning, match=r"dropped 3 of 5.*solid \(in no cell.*far \(outside.*lost \(its"):
        operator = series.sensor_operator(positions, field="Velocity:y", names=["solid", "a", "far", "b", "lost"])
    assert_array_equal(operator.kept, [1, 3])
    assert_allclose(operator.matrix @ series.points, [[1, 0.2], [2.2, 0.41]])
    assert set(operator.matrix.indices // series.fields[0].nodes) == {1}
    with pytest.raises(ValueError, match="Velocity:x, Velocity:y, Velocity:z"):
        series.sensor_operator(positions)


def test_a_discontinuous_mesh_uses_the_sensors_own_cell():
    xy, cells = square(4)
    points, own = xy[cells.ravel()], np.arange(cells.size).reshape(-1, 3)
    near_a_corner = np.einsum("k,ckx->cx", [0.98, 0.01, 0.01], points[own])
    matrix = sensor_operator(near_a_corner, points=points, cells=own).matrix
    assert_allclose(matrix @ np.repeat(np.arange(len(own)), 3), np.arange(len(own)), atol=1e-12)


def test_a_grid_agrees_with_scipy(rng):
    axes = [np.array([0, 0.1, 1.0]), np.linspace(1, 0, 5), np.linspace(0, 1, 4)]
    values, sensors = rng.normal(size=(3, 5, 4)), rng.random((50, 3))
    matrix = sensor_operator(sensors, axes=axes).matrix
    assert_allclose(matrix @ values.ravel(), RegularGridInterpolator(axes, values)(sensors))
    with pytest.raises(ValueError, match="height or level"):
        sensor_operator(sensors[:, :2], axes=axes)


@pytest.mark.parametrize("east", [np.arange(0, 360, 2.0), np.arange(-179, 180, 2.0), np.arange(-180, 181, 2.0)])
def test_the_seam_and_the_poles_of_a_global_grid(east):
    north = np.arange(89, -90, -2.0)
    sensors = np.array([[0, 359.5], [10, -0.5], [-20, 180], [30, -179.7], [89.9, 40], [-90, 0]])
    matrix = sensor_operator(sensors, axes=[north, east], geographic=True).matrix
    xyz = hv.sphere_points(north[:, None], east, radius=1).horizontal
    assert_allclose(matrix @ xyz, hv.sphere_points(*sensors.T, radius=1).horizontal, atol=4e-4)


def test_a_regional_grid_does_not_wrap():
    with pytest.warns(hv.HyvarWarning, match="outside the grid"):
        operator = sensor_operator([[5, -5], [5, 90], [5, 15]], axes=[[0, 10], [350, 0, 10]], geographic=True)
    assert_array_equal(operator.kept, [0])
    assert_allclose(operator.matrix.toarray(), [[0.25, 0.25, 0, 0.25, 0.25, 0]])


def test_a_curved_grid_over_the_pole(tmp_path, rng):
    x, y = np.meshgrid(np.linspace(-0.1, 0.1, 20), np.linspace(-0.1, 0.1, 16))

    def degrees(x, y):
        return 90 - np.degrees(np.arctan(np.hypot(x, y))), np.degrees(np.arctan2(y, x))

    north, east = degrees(x, y)
    variables = {"XLAT": ("a b", north, {}), "XLONG": ("b a", east.T, {}), "v": ("a b", x + 2 * y, {})}
    series = open_series(write_netcdf(tmp_path / "a.nc", variables), "v")
    sensors = np.vstack([rng.uniform(-0.1, 0.1, (50, 2)), [[0, 0], [0.101, 0]]])
    with pytest.warns(hv.HyvarWarning, match="dropped 1 of 52 sensors: sensor 51"):
        matrix = series.sensor_operator(np.column_stack(degrees(*sensors.T))).matrix
    # The weights must reproduce each sensor from the corners, projected on the plane that touches it.
    for row, target in zip(matrix, hv.sphere_points(*degrees(*sensors[:-1].T), radius=1).horizontal, strict=True):
        corners = series.points.horizontal[row.indices]
        assert_allclose(row.data @ (corners / (corners @ target)[:, None]), target, atol=1e-11)
        assert row.data.min() > 0
        assert np.ptp(series[0][row.indices]) < 0.04, "the corners are those of one cell"


def test_land_gets_no_weight_and_a_sensor_on_it_is_dropped():
    with pytest.warns(hv.HyvarWarning, match=r"farm \(in a masked cell"):
        operator = sensor_operator(
            [[0.2, 0.2], [0.5, 0.8]],
            axes=[[0, 1], [0, 1]],
            mask=[True, False, False, False],
            names=["farm", "buoy"],
        )
    assert_allclose(operator.matrix.toarray(), np.array([[0, 0.4, 0.1, 0.4]]) / 0.9)


def test_a_cloud_uses_its_nearest_nodes():
    xy, _ = square(5)
    with pytest.warns(hv.HyvarWarning, match="sensor 2 .outside the points"):
        matrix = sensor_operator([xy[7], [0.26, 0.27], [2, 2]], points=xy).matrix
    assert_array_equal(matrix[0].toarray().ravel(), np.eye(25)[7])
    assert_allclose(matrix.sum(axis=1), 1)
    assert set(matrix[1].indices) == {6, 7, 11}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give points"),
        ({"points": np.eye(3), "cells": [[0, 1, 3]]}, "there are 3 points"),
        ({"axes": [[0, 0], [0, 1]]}, "distinct"),
        ({"axes": [[0, 1], [0, 1]], "mask": [True]}, "4 booleans"),
        ({"axes": [[0, 1], [0, 1]], "names": "ab"}, "2 names for 1"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        sensor_operator([[0.5, 0.5]], **options)
