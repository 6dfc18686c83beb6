"""Fixed settings give what release 0.1.0 gave: the files, summary.json, the printed lines and the report."""

import json
from pathlib import Path

import pytest

from command_line import leaves, nearly
from pinned_runs import RUNS, record, write_inputs

PINNED = json.loads((Path(__file__).parent / "stored" / "runs-0.1.0.json").read_text())
# These depend on the release, on the processor, or on the version of SciPy.
FREE = ("/summary/version", "/summary/backend", "/summary/iterations")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("inputs"))


@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_what_the_release_gave(inputs, tmp_path, name):
    found, pinned = leaves(record(name, inputs, tmp_path / "out")), nearly(PINNED[name], rel=1e-6, abs=1e-6)
    assert (found["/summary/iterations"] > 0) == (pinned["/summary/iterations"] > 0)
    for path in FREE:
        del found[path], pinned[path]
    assert found == pinned
