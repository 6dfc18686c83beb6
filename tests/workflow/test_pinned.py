"""Fixed settings give all that release 0.1.0 gave: the files, summary.json, the printed lines and the report."""

import copy
import json
from pathlib import Path

import pytest

from command_line import leaves, nearly
from pinned_runs import RUNS, record, write_inputs

PINNED = json.loads((Path(__file__).parent / "stored" / "runs-0.1.0.json").read_text())
# These depend on the release, on the processor, or on the version of SciPy.
FREE = ("/summary/version", "/summary/backend", "/summary/iterations")
NEW = tuple(f"/summary/{key}" for key in ("score", "error_model", "settings", "held_out", "inputs", "notes"))
NEW += ("/summary/distance_from_exact",)
# The release scored these without their bounds or Huber's loss. test_score.py holds the right values.
RESCORED = ("bounds", "huber", "adaptive", "two fields")
# The release compared a sensor with the interpolated logarithm, and weighed it by its own reading. That was wrong, by
# little in these runs. methods/test_log.py and test_log_runs.py hold the right values.
LOGARITHMS = [name for name, (_, options) in RUNS.items() if "log" in options]
FROM_THE_ANALYSIS = ("/summary/diagnostics", "/summary/tuned_flags", "/arrays/c_std", "/arrays/c_increment")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("inputs"))


@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_what_the_release_gave(inputs, tmp_path, name):
    found, pinned = record(name, inputs, tmp_path / "out"), copy.deepcopy(PINNED[name])
    if name in RESCORED:
        del pinned["summary"]["held_out"]["error"], pinned["summary"]["held_out"]["analysis_rms"]
        stale = [line for line in pinned["summary"]["warnings"] if line.startswith("at sites left out")]
        pinned["summary"]["warnings"] = [line for line in pinned["summary"]["warnings"] if line not in stale]
    for part in ("printed", "report"):
        new, old = found.pop(part), pinned.pop(part)
        if name in LOGARITHMS:
            continue
        if name in RESCORED:
            old = [line for line in old if "held-out" not in line] if part == "printed" else old.partition("Fit to")[2]
        rest = iter(new if part == "printed" else new.split())
        assert [own for own in (old if part == "printed" else old.split()) if own not in rest] == []
    found, pinned = leaves(found), nearly(pinned, rel=0.1 if name in LOGARITHMS else 1e-6, abs=1e-6)
    if name in LOGARITHMS:
        found, pinned = (
            {k: v for k, v in own.items() if not k.startswith(FROM_THE_ANALYSIS)} for own in (found, pinned)
        )
    assert (found["/summary/iterations"] > 0) == (pinned["/summary/iterations"] > 0)
    for path in FREE:
        del pinned[path]
    assert {path: found[path] for path in pinned} == pinned
    added = {path for path in found if path not in pinned and path not in FREE}
    assert [path for path in added if not path.startswith(NEW)] == []
