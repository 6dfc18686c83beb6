import itertools

import cftime
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

from hyvar.plot import Geometry, draw_map, draw_series


@pytest.fixture
def ax():
    return FigureCanvasAgg(Figure(figsize=(4, 3))).figure.subplots()


def colour_at(ax, x, y):
    """The rendered colour at a position."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    column, row = ax.transData.transform((x, y)).astype(int)
    return pixels[row, column]


def is_empty(ax, x, y):
    return np.allclose(colour_at(ax, x, y), to_rgb(ax.get_facecolor()), atol=0.01)


def block_with_building(dimension):
    """A mesh of [0, 3]^d without the column over [1, 2]^2."""
    points = np.array(list(itertools.product(range(4), repeat=dimension)), dtype=float)
    cells = Delaunay(points).simplices
    return points, cells[np.abs(points[cells].mean(axis=1)[:, :2] - 1.5).max(axis=1) > 0.5]


@pytest.mark.parametrize(("dimension", "level"), [(2, 0), (3, 0), (3, 1), (3, 1.3), (3, 3)])
def test_a_linear_field_has_its_colours_and_the_building_none(ax, dimension, level):
    points, cells = block_with_building(dimension)
    slope = np.array([1.0, 2.0, 0.5])
    drawn = draw_map(ax, Geometry(points, cells), points @ slope[:dimension], cut=(2, level), limits=(-40, 50))
    assert is_empty(ax, 1.5, 1.5)
    for x, y in [(0.3, 0.4), (2.6, 0.7), (1.4, 2.8), (2.7, 2.2)]:
        np.testing.assert_allclose(colour_at(ax, x, y), drawn.to_rgba(slope @ (x, y, level))[:3], atol=0.012)


@pytest.mark.parametrize("dimension", [2, 3])
def test_cell_data_and_masked_cells(ax, dimension):
    points, cells = block_with_building(dimension)
    column = np.floor(points[cells].mean(axis=1)[:, 0])
    values = np.where(column == 2, np.nan, column)
    drawn = draw_map(ax, Geometry(points, cells, cell_data=True), values, cut=(2, 0.4))
    np.testing.assert_allclose(colour_at(ax, 1.4, 0.3), drawn.to_rgba(1.0)[:3], atol=0.01)
    assert is_empty(ax, 2.4, 0.3)


def test_cells_at_a_masked_node_are_empty(ax):
    points, cells = block_with_building(2)
    draw_map(ax, Geometry(points, cells), np.ma.masked_greater(points[:, 0], 2.5))
    assert is_empty(ax, 2.4, 0.3)
    assert not is_empty(ax, 1.4, 0.3)


def test_a_grid_across_the_date_line_with_land_and_descending_latitude(ax):
    grid = Geometry.grid([170, 180, -170], [10, 0], geographic=True)
    values = [[1.0, np.nan, -3.0], [0.0, 2.0, 0.5]]
    drawn = draw_map(ax, grid, values, diverging=True, sensors=[[-172, -2]])
    assert drawn.get_clim() == (-3, 3)
    assert is_empty(ax, 180, 10)
    np.testing.assert_allclose(colour_at(ax, 190, 10), drawn.to_rgba(-3.0)[:3], atol=0.01)
    assert ax.collections[-1].get_offsets().tolist() == [[188, -2]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("longitude (°E)", "latitude (°N)")


def test_a_region_across_greenwich_that_is_stored_from_zero(ax):
    drawn = draw_map(ax, Geometry.grid([0, 10, 340, 350], [0, 10], geographic=True), [[0, 1, -2, -1]] * 2)
    assert ax.get_xlim() == (-25, 15)
    for value in range(-2, 2):
        np.testing.assert_allclose(colour_at(ax, 10 * value, 0), drawn.to_rgba(value)[:3], atol=0.01)


def test_a_cloud_is_dots_near_the_plane(ax, rng):
    points = rng.random((8000, 3))
    drawn = draw_map(ax, Geometry(points), points[:, 1], cut=(1, 0.25))
    assert np.abs(drawn.get_array() - 0.25).max() < 0.07
    assert ax.get_ylabel() == "z"


def test_a_line_mesh_keeps_its_gap(ax):
    points = np.outer(np.arange(4), [1, 0, 0])
    line = draw_map(ax, Geometry(points, [[0, 1], [2, 3]]), [5, 6, 7, 8], label="u (m/s)", sensors=[[0.5]])
    np.testing.assert_array_equal(line.get_ydata(), [5, 6, np.nan, 7, 8, np.nan])
    assert ax.get_ylabel() == "u (m/s)"


@pytest.mark.parametrize("value", [0.0, 1e-30, np.nan])
def test_flat_fields_and_names_that_look_like_formulas(ax, value):
    points, cells = block_with_building(3)
    name = r"$\nonsense{$"
    drawn = draw_map(ax, Geometry(points, cells, labels=[name] * 3), np.full(64, value), label=name, diverging=True)
    draw_series(ax.figure.add_subplot(), [0, 1], readings=[1, 2], label=name, title=name)
    ax.figure.canvas.draw()
    assert drawn.norm(0.0) == 0.5


def test_series_in_a_360_day_calendar(ax):
    times = [cftime.Datetime360Day(2001, month, 30) for month in (1, 2, 3)]
    draw_series(ax, times, readings=[1, 9, 3], analysis=[1, 2, 3], std=0.5, rejected=[False, True, False])
    lines = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert (lines["readings"], lines["rejected"]) == ([[0, 1], [60, 3]], [[30, 9]])
    assert ax.xaxis.get_major_formatter()(30, 0) == "2001-02-30"


def test_refusals(ax):
    points, cells = block_with_building(3)
    with pytest.raises(ValueError, match="nodes 0 to 63"):
        Geometry(points, cells + 1)
    with pytest.raises(ValueError, match="split other cells"):
        Geometry(points[:, :2], cells)
    with pytest.raises(ValueError, match="64 values"):
        draw_map(ax, Geometry(points, cells), np.ones(5))
    with pytest.raises(ValueError, match="misses z"):
        draw_map(ax, Geometry(points, cells), np.ones(64), cut=(2, 9.0))
    with pytest.raises(ValueError, match="2 times"):
        draw_series(ax, [0, 1], readings=[1.0])
