import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which is not part of the repository."""
    folder = Path(os.environ.get("HYVAR_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "cylinder").is_dir():
        reason = f"no real data at {folder}; set HYVAR_TEST_DATA"
        if os.environ.get("HYVAR_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder.resolve()


@pytest.fixture
def rng():
    return np.random.default_rng(0)
