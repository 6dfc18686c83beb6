import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hyvar.io import open_series


@pytest.mark.parametrize(
    ("shape", "components", "grid"),
    [((7,), 1, None), ((5, 7), 1, None), ((5, 7, 3), 3, None), ((5, 4, 6), 1, (4, 6))],
)
def test_arrays_come_back_in_their_own_shape(tmp_path, rng, shape, components, grid):
    values = np.asfortranarray(rng.normal(size=shape).astype(np.float32))
    np.save(tmp_path / "a.npy", values)
    series = open_series(tmp_path)
    assert (series.fields[0].components, series.fields[0].shape) == (components, grid)
    assert_array_equal(np.vstack(list(series.blocks(2))), series[:])
    if components > 1:
        assert_array_equal(series[1][:7], values[1, :, 0])
    back = np.load(series.write(tmp_path / "out", series.read() * 2))
    assert back.dtype == np.float32
    assert_array_equal(back, values * 2)
    assert_array_equal(np.load(tmp_path / "out" / "increment.npy"), values)


def test_one_file_a_step_with_points(tmp_path, rng):
    values, points = rng.normal(size=(12, 9, 2)), rng.random((9, 2))
    for index, step in enumerate(values):
        np.save(tmp_path / f"u{index}.npy", step)
    series = open_series(tmp_path, magnitude=True, points=points)
    assert_allclose(series.read(), np.linalg.norm(values, axis=2))
    assert_allclose(series.sensor_operator(points[[4]]).matrix @ series[0], series[0][[4]])
    with pytest.raises(ValueError, match="gives no positions"):
        open_series(tmp_path, magnitude=True).sensor_operator(points)
    with pytest.raises(ValueError, match=r"needs \(9, 1..3\)"):
        open_series(tmp_path, points=points[1:])


def test_cut_and_pickled_files_are_refused(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.ones((4, 50)))
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(OSError, match="a.npy is truncated"):
        open_series(path)
    np.save(path, np.array([{}]))
    with pytest.raises(OSError, match="not a whole .npy array of numbers"):
        open_series(path)
