import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hyvar as hv
from hyvar.io import open_series
from model_files import read_vtu, square, write_pvtu, write_vtu

XY, CELLS = square()
LAYOUTS = {
    "base64": [],
    "raw": ["EncodeAppendedDataOff"],
    "raw, plain, 64 bits": ["EncodeAppendedDataOff", "SetCompressorTypeToNone", "SetHeaderTypeToUInt64"],
    "inline": ["SetDataModeToBinary"],
    "inline, plain": ["SetDataModeToBinary", "SetCompressorTypeToNone"],
    "ascii": ["SetDataModeToAscii"],
    "lz4": ["SetCompressorTypeToLZ4"],
    "lzma": ["SetCompressorTypeToLZMA"],
    "big-endian": ["SetByteOrderToBigEndian"],
}


def steps(folder, indices, **arrays):
    for index in indices:
        write_vtu(folder / f"run_{index}.vtu", XY, CELLS, {"c": np.full(len(XY), float(index)), **arrays})
    return folder


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_encoding_is_read_and_written_back(tmp_path, rng, layout):
    wind, other = rng.normal(size=(len(XY), 3)), rng.integers(9, size=len(XY))
    name, porosity = 'a<&"é>', rng.random(len(CELLS)).astype(np.float32)
    write_vtu(tmp_path / "a.vtu", XY, CELLS, {"u": wind, "id": other}, {"p": porosity}, options=LAYOUTS[layout])
    if layout == "base64":
        text = (tmp_path / "a.vtu").read_text().replace('Name="id"', 'Name="a&lt;&amp;&quot;é&gt;"')
        (tmp_path / "a.vtu").write_text(text, encoding="utf-8")
    series = open_series(tmp_path / "a.vtu", ["u", "p"])
    assert_array_equal(series.read(0), np.r_[wind.T.ravel(), porosity])
    assert_allclose(series.points, np.vstack([XY, XY, XY, XY[CELLS].mean(axis=1)]))
    series.write(tmp_path / "out", series.read() + 1, std=np.full(series.size, 0.5))
    back = read_vtu(tmp_path / "out" / "analysis_0.vtu")
    assert_array_equal(back["u"], wind + 1)
    assert_allclose(back["u_increment"], np.ones_like(wind))
    assert back["p"].dtype == np.float32
    assert_array_equal(back["p_std"], 0.5)
    assert_array_equal(back[name if layout == "base64" else "id"], other)
    assert_array_equal(back["cells"], CELLS.ravel())


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("vtu/can.vtu", "VEL"),
        ("vtu/can.vtu", "EQPS"),
        ("vtu/cg_80.vtu", "Tracer"),
        ("vtu/chimney_66.vtu", "Velocity"),
        ("vtu/notch_disp.vtu", "Nodal Displacement"),
        ("vtu/seamount.vtu", "Temperature"),
        ("vtu/5material-droplet_10.vtu", "Water::Viscosity"),
    ],
)
def test_real_files_agree_with_vtk_and_keep_all_else(data, tmp_path, name, field):
    before, series = read_vtu(data / name), open_series(data / name, field)
    state = series.read(0)
    assert_array_equal(state, before[field].T.ravel())
    series.write(tmp_path, 2 * state)
    after = read_vtu(tmp_path / "analysis_0.vtu")
    assert_array_equal(after.pop(field), 2 * before.pop(field))
    for key in before:
        assert_array_equal(after[key], before[key])


def test_fluidity_pieces_lose_their_ghosts(data, tmp_path, capfd):
    pieces = [read_vtu(path) for path in sorted((data / "pvtu" / "cwc_P1DGP1_2").iterdir())]
    series = open_series(data / "pvtu", "phase1::Velocity")
    series.write(tmp_path, 2 * series.read())
    after = read_vtu(tmp_path / "analysis_2.pvtu")
    assert len(after["xyz"]) == 3 * (56 + 42)
    for key, factor in (("phase1::Velocity", 2), ("phase1::Pressure", 1), ("xyz", 1)):
        before = np.concatenate([piece[key][piece["cells"]] for piece in pieces])
        assert_array_equal(after[key][after["cells"]], factor * before)
    assert capfd.readouterr().err == ""


def test_steps_come_in_numeric_order(tmp_path):
    steps(tmp_path, [10, 9, "011", 100, 2])
    for source in (tmp_path, tmp_path / "run_*.vtu", sorted(tmp_path.iterdir())):
        assert_array_equal(open_series(source).read()[:, 0], [2, 9, 10, 11, 100])
    steps(tmp_path / "decimal", [0.5, 0.25, 1, 1.5])
    assert_array_equal(open_series(tmp_path / "decimal").read()[:, 0], [0.25, 0.5, 1, 1.5])


def test_times_come_from_the_pvd_the_time_field_or_the_order(tmp_path, data):
    assert_array_equal(open_series(steps(tmp_path, [1, 2])).times, [0, 1])
    entries = '<DataSet timestep="7.5" file="run_1.vtu"/><DataSet timestep="0.5" file="run_2.vtu"/>'
    (tmp_path / "run.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")
    series = open_series(tmp_path)
    assert_array_equal(series.times, [0.5, 7.5])
    assert_array_equal(series.read()[:, 0], [2, 1])
    assert_array_equal(open_series(series.write(tmp_path / "out", series.read()), "c").times, [0.5, 7.5])
    assert_allclose(open_series(data / "pvtu", "phase1::Density").times, [0, 0.025, 0.04])
    (tmp_path / "run_1.vtu").unlink()
    with pytest.raises(FileNotFoundError, match="lists run_1.vtu"):
        open_series(tmp_path)


def test_a_folder_with_two_series_is_not_mixed(tmp_path):
    steps(tmp_path, [1, 2])
    write_vtu(tmp_path / "run_CoordinateMesh_2_checkpoint.vtu", XY, CELLS)
    with pytest.warns(hv.HyvarWarning, match="checkpoint"):
        assert len(open_series(tmp_path)) == 2
    (tmp_path / "run_CoordinateMesh_2_checkpoint.vtu").rename(tmp_path / "other_1.vtu")
    with pytest.raises(ValueError, match=r"more than one series.*other_\*.vtu"):
        open_series(tmp_path)


def test_ghosts_are_dropped(tmp_path):
    write_pvtu(tmp_path / "a_0.pvtu", XY, CELLS, {"c": XY @ [1, 2]}, pieces=3)
    series = open_series(tmp_path)
    assert_allclose(series.read(0), series.points @ [1, 2])
    assert len(series.triangles()) == len(CELLS)
    series.write(tmp_path / "out", series.read() + 1)
    back = read_vtu(tmp_path / "out" / "analysis_0.pvtu")
    assert_allclose(back["c"], back["xyz"] @ [1, 2, 0] + 1)


def test_an_adaptive_series_gets_its_increment_on_each_own_mesh(tmp_path, rng):
    meshes, rough = [square(side) for side in (4, 9, 6)], rng.normal(size=36)
    for index, (xy, cells) in enumerate(meshes):
        write_vtu(tmp_path / f"a_{index}.vtu", xy, cells, {"c": rough if index == 2 else xy @ [1, 2]})
    series = open_series(tmp_path)
    assert series.adaptive
    assert_array_equal(series.points, meshes[1][0])
    assert_allclose(series.read(0), series.points @ [1, 2], atol=1e-12)
    series.write(tmp_path / "out", series.read() + series.points @ [3, -1])
    assert_allclose(read_vtu(tmp_path / "out" / "analysis_2.vtu")["c"], rough + meshes[2][0] @ [3, -1], atol=1e-12)


def test_one_mesh_in_two_encodings_is_not_adaptive(tmp_path):
    for index, layout in enumerate(("raw", "ascii")):
        write_vtu(tmp_path / f"a_{index}.vtu", XY, CELLS, {"c": XY[:, 0]}, options=LAYOUTS[layout])
    assert not open_series(tmp_path).adaptive


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_cut_file_is_named_and_nothing_is_printed(tmp_path, rng, capfd, layout):
    path = write_vtu(tmp_path / "a.vtu", XY, CELLS, {"c": rng.random(len(XY))}, options=LAYOUTS[layout])
    whole = path.read_bytes()
    start = re.search(rb'Name="c".*?>\s*\S' if "inline" in layout or layout == "ascii" else rb">\s+_", whole).end()
    for broken in (b"", whole[:300], whole[:-60], whole[: start + 40] + whole[start + 200 :]):
        path.write_bytes(broken)
        with pytest.raises(OSError, match="a.vtu is truncated or damaged"):
            open_series(path).read()
    assert capfd.readouterr() == ("", "")


def test_bad_fields_are_explained(tmp_path):
    steps(tmp_path, [1], u=np.zeros((len(XY), 3)))
    with pytest.raises(ValueError, match="no field 'C'; its fields are c, u"):
        open_series(tmp_path, "C")
    with pytest.raises(ValueError, match="name the field"):
        open_series(tmp_path)
    with pytest.raises(ValueError, match="needs a vector"):
        open_series(tmp_path, "c", magnitude=True)
    steps(tmp_path, [2])
    with pytest.raises(ValueError, match="run_2.vtu has no field 'u'"):
        open_series(tmp_path, "u")
    steps(tmp_path, [3], c=np.full(len(XY), np.inf))
    with pytest.raises(ValueError, match="run_3.vtu holds infinite"):
        open_series(tmp_path, "c").read()


def test_results_are_replaced_only_on_request_and_inputs_never(tmp_path):
    series = open_series(steps(tmp_path / "in", range(11)))
    series.write(tmp_path, series.read())
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        series.write(tmp_path, series.read())
    again = open_series(tmp_path, "c")
    with pytest.raises(ValueError, match="is an input"):
        again.write(tmp_path, again.read(), overwrite=True)
    shorter = open_series(tmp_path / "in" / "run_1.vtu")
    shorter.write(tmp_path, shorter.read(), overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"in", "notes.txt", "analysis.pvd", "analysis_0.vtu"}


def test_an_empty_piece_and_wrapped_base64(tmp_path):
    whole = write_vtu(tmp_path / "p0.vtu", XY, CELLS, {"c": XY[:, 0]}, options=LAYOUTS["inline, plain"])
    whole.write_text(re.sub(r"([A-Za-z0-9+/]{77})", "\\1\n", whole.read_text()))
    write_vtu(tmp_path / "p1.vtu", XY[:0], [])
    pieces = '<Piece Source="p1.vtu"/><Piece Source="p0.vtu"/>'
    (tmp_path / "a.pvtu").write_text(f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>")
    series = open_series(tmp_path, "c")
    series.write(tmp_path / "out", series.read() + 1)
    assert_array_equal(read_vtu(tmp_path / "out" / "analysis_0.pvtu")["c"], XY[:, 0] + 1)


def test_moving_points_without_cells_take_their_nearest_values(tmp_path):
    for index, xy in enumerate((XY, XY[:30] / 10)):
        write_vtu(tmp_path / f"a_{index}.vtu", xy, [], {"c": np.full(len(xy), 3.0)})
    assert_allclose(open_series(tmp_path).read(), 3)
