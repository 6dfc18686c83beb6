import subprocess
import sys

import pytest

from hyvar.cli import main
from model_files import IRIS


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("cylinder/background", ["steps: 100", "field Velocity: 11,136 nodes, 3 components", "1,948 distinct"]),
        ("saline", ["steps: 74", "adaptive: 31 to 724 nodes", "field Porosity: 1,387 cells"]),
        ("pvtu", ["in 2 pieces", "dropped: ghost cells", "phase1::Velocity"]),
        ("era5-members.nc", ["members: 10", "field t [K]", "2 x 61 x 120", "distances in km"]),
        ("sensors/clean.csv", ["North Road", "Canal Side"]),
        (IRIS / "ostia_monthly.nc", ["2,055 masked", "2006-04-16"]),
        (IRIS / "space_weather.nc", ["field Ne", "field TEC"]),
    ],
)
def test_inspect_says_what_was_understood(data, capsys, name, facts):
    assert main(["inspect", str(data / name)]) == 0
    printed = capsys.readouterr().out
    assert [fact for fact in facts if fact not in printed] == []


def test_the_module_runs_and_fails_in_one_line(tmp_path):
    (tmp_path / "a.vtu").write_text("<VTKFile>")
    child = subprocess.run([sys.executable, "-m", "hyvar", "inspect", tmp_path], capture_output=True, text=True)
    assert (child.returncode, child.stdout) == (1, "")
    (line,) = child.stderr.splitlines()
    assert line.startswith(f"hyvar: error: {tmp_path / 'a.vtu'} is truncated")


@pytest.mark.parametrize("command", ["run", "inspect", "compare", "demo"])
def test_every_command_has_help(capsys, command):
    assert main([command, "--help"]) == 0
    assert f"hyvar {command}" in capsys.readouterr().out
