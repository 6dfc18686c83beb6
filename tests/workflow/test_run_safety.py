import json
import os
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest

from command_line import Case, arguments, run, write_table
from hyvar.cli import main
from hyvar.workflow import _history, _solve
from model_files import write_netcdf, write_vtu


@pytest.fixture
def case(tmp_path):
    return Case(tmp_path)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".progress")}


def refusal(capsys, out, **options):
    capsys.readouterr()
    assert main(arguments(out, **options)) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    assert "unexpected" not in line
    return line


def test_bad_input_gets_one_line_and_costs_no_earlier_results(case, tmp_path, capsys):
    out = tmp_path / "out"
    run(out, **case.fields)
    before = contents(out)
    np.save(tmp_path / "short.npy", case.truth[:, :-1])
    np.save(tmp_path / "bare.npy", case.background)
    np.save(tmp_path / "nan.npy", np.where(np.arange(12)[:, None] + np.arange(81) == 91, np.nan, case.background))
    (tmp_path / "cut.vtu").write_bytes((tmp_path / "model" / "a_0.vtu").read_bytes()[:-99])
    far = write_table(tmp_path / "far.csv", [(5, 5)], np.ones((12, 1)))
    globe = write_table(tmp_path / "globe.csv", [(0.5, 0.5)], np.ones((12, 1)), "latitude,longitude")
    for options, words in [
        ({"field": "k"}, "no field 'k'; its fields are c"),
        ({"sigma": 0}, "--sigma: must be a positive number"),
        ({"sigma": "-1e-3"}, "--sigma: must be a positive number"),
        ({"sigma": None}, "give --sigma"),
        ({"members": 13}, "13 members need at least as many steps"),
        ({"background": tmp_path / "nowhere"}, "no file or folder matches"),
        ({"background": tmp_path / "cut.vtu"}, "cut.vtu is truncated"),
        ({"background": tmp_path / "nan.npy"}, "NaN at entry 80 of step 11"),
        ({"background": tmp_path / "bare.npy", "cutoff": 1}, "add --points"),
        ({"observations": tmp_path / "truth" / "a_1*"}, "12 steps but the observations have 3"),
        ({"observations": tmp_path / "short.npy"}, "1 x 80 values a step, but c has 1 x 81"),
        ({"observations": far}, "no sensor lies within the model"),
        ({"observations": globe}, "the model has x, y, but the sensors have latitude, longitude"),
        ({"min": 2, "max": 1}, "--min is above --max"),
        ({"window": 12}, "shorten --window"),
        ({"magnitude": True}, "needs a vector"),
        ({"save_covariance": tmp_path / "truth" / "a_1.vtu"}, "is an input"),
        ({"background": out}, "is an input"),
        ({"overwrite": False}, "use --overwrite or --resume"),
    ]:
        assert words in refusal(capsys, out, **case.fields | {"overwrite": True} | options)
        assert contents(out) == before


def test_a_missing_extra_gives_the_install_command(case, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert "pip install" in refusal(capsys, tmp_path / "out", **case.sensors)


def in_format(case, kind):
    """The case with gaps in its readings, and its background in another format."""
    values = case.truth[:, case.nodes]
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    write_table(case.sensors["observations"], case.points[case.nodes], values)
    ticks, options = np.linspace(0, 1, 9), {}
    if kind == "npy":
        np.save(case.folder / "b.npy", case.background)
        np.save(case.folder / "xy.npy", case.points)
        options = {"background": case.folder / "b.npy", "points": case.folder / "xy.npy"}
    if kind == "netcdf":
        for part, values in enumerate(case.background.reshape(3, 4, 9, 9)):
            variables = {"x": ("x", ticks, {}), "y": ("y", ticks, {}), "c": ("time y x", values, {})}
            write_netcdf(case.folder / "nc" / f"{part}.nc", variables, "NETCDF3_CLASSIC")
        options = {"background": case.folder / "nc"}
    return case.sensors | options


@pytest.mark.parametrize(("kind", "solver"), [("vtu", "auto"), ("vtu", "lbfgs"), ("netcdf", "auto"), ("npy", "cg")])
def test_ctrl_c_then_resume_gives_the_same_bytes(case, tmp_path, capsys, monkeypatch, kind, solver):
    options = in_format(case, kind) | {"solver": solver, "covariance": "hybrid"}
    monkeypatch.setattr(_history, "BLOCK_BYTES", 3 * 16 * 81)
    run(tmp_path / "whole", **options)
    solve, solved = _solve.BlockSolver.__call__, []

    def interrupted_once(self, block, *arrays):
        solved.append(block[0])
        if solved == [0, 3, 6, 9]:
            raise KeyboardInterrupt
        return solve(self, block, *arrays)

    monkeypatch.setattr(_solve.BlockSolver, "__call__", interrupted_once)
    assert main(arguments(tmp_path / "out", **options)) == 130
    assert "--resume" in capsys.readouterr().err
    assert contents(tmp_path / "out").items() < contents(tmp_path / "whole").items()
    assert "summary.json" not in contents(tmp_path / "out")
    with (tmp_path / "out" / ".progress.jsonl").open("a") as journal:
        journal.write('{"first": 9, "su')
    run(tmp_path / "out", **options, resume=True)
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")
    solved.clear()
    run(tmp_path / "out", **options, resume=True)
    assert len(solved) == 1, "only the block that the report maps is solved again"


def test_resume_refuses_other_settings_or_inputs(case, tmp_path, capsys):
    out = tmp_path / "out"
    run(out, **case.fields, resume=True)
    assert "--sigma was 0.05, and is now 0.1" in refusal(capsys, out, **case.fields | {"sigma": 0.1}, resume=True)
    swapped = {"background": tmp_path / "truth", "observations": tmp_path / "model"}
    assert "cannot resume" in refusal(capsys, out, **case.fields | swapped, resume=True)
    write_vtu(tmp_path / "truth" / "a_3.vtu", case.points, case.cells, {"c": case.truth[2]})
    assert "a_3.vtu has been changed" in refusal(capsys, out, **case.fields, resume=True)
    (out / ".progress.jsonl").unlink()
    assert "no record" in refusal(capsys, out, **case.fields, resume=True)


def in_a_child(preamble, words):
    code = f"import os, signal, sys\nfrom hyvar.cli import main\n{preamble}\nsys.exit(main(sys.argv[1:]))"
    return subprocess.run([sys.executable, "-B", "-c", code, *words], capture_output=True, text=True, timeout=60)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
@pytest.mark.parametrize("kind", ["vtu", "netcdf", "npy"])
def test_a_disk_that_takes_no_more_leaves_nothing_half_written(case, tmp_path, kind):
    options = in_format(case, kind) | {"covariance": "ensemble"}
    run(tmp_path / "whole", **options)
    limit = max(path.stat().st_size for path in (tmp_path / "whole").glob("analysis*")) - 1
    # The journal is left out of it, being the largest file of so small a run.
    preamble = (
        f"import resource, hyvar.workflow._journal as j; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit},) * 2)"
    )
    child = in_a_child(preamble + "; j.Journal.add = lambda *a, **k: None", arguments(tmp_path / "out", **options))
    assert child.returncode == 1
    (line,) = child.stderr.splitlines()
    assert "cannot write" in line
    assert "--resume" in line
    assert contents(tmp_path / "out").items() < contents(tmp_path / "whole").items()
    run(tmp_path / "out", **options, resume=True)
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_killed_run_resumes(case, tmp_path):
    run(tmp_path / "whole", **case.fields)
    preamble = (
        "rename = os.replace\n"
        "os.replace = lambda a, b: os.kill(os.getpid(), 9) if b.name == 'analysis_07.vtu' else rename(a, b)"
    )
    assert in_a_child(preamble, arguments(tmp_path / "out", **case.fields)).returncode == -signal.SIGKILL
    visible = {name: data for name, data in contents(tmp_path / "out").items() if name[0] != "."}
    assert visible.items() < contents(tmp_path / "whole").items()
    assert not {"analysis_07.vtu", "analysis.pvd", "summary.json"} & set(visible)
    run(tmp_path / "out", **case.fields, resume=True)
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")


def test_peak_memory_does_not_grow_with_the_steps(tmp_path, rng):
    peaks = []
    for steps in (60, 300):
        for name in "by":
            np.save(tmp_path / f"{name}.npy", rng.random((steps, 40_000), np.float32))
        tracemalloc.start()
        run(tmp_path / "out", background=tmp_path / "b.npy", observations=tmp_path / "y.npy", sigma=1, overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["steps"] == 300
    assert peaks[1] - peaks[0] < 0.05 * 240 * 40_000 * 8


def test_results_beside_the_inputs_are_not_taken_for_them(case):
    first = run(case.folder / "model", **case.fields)
    assert run(case.folder / "model", **case.fields, overwrite=True) == first


def test_a_folder_of_tables_is_read_and_watched(case, tmp_path, capsys):
    (tmp_path / "tables").mkdir()
    table = case.sensors["observations"].rename(tmp_path / "tables" / "a.csv")
    options = case.sensors | {"observations": table.parent, "covariance": "ensemble"}
    assert run(tmp_path / "out", **options)["observations_used"] == 180
    write_table(table, case.points[case.nodes], case.background[:, case.nodes])
    assert "a.csv has been changed" in refusal(capsys, tmp_path / "out", **options, resume=True)
