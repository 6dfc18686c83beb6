"""The kernels away from the paper's shape, beside their NumPy twins and beside one thread."""

import numpy as np
import pytest

import hyvar as hv
from hyvar.covariance._roots import SchurRoot

SHAPES = [
    (100_040, 10, 1),
    (100_040, 200, 1),
    (20_000, 10, 100),
    (20_000, 200, 100),
    (100_040, 41, 10),
    (3000, 40, 9),
    (500, 40, 9),
    (200, 200, 9),
    (200, 10, 1),
    (40, 10, 1),
]
STEPS = 50


@pytest.mark.parametrize(("nodes", "members", "modes"), SHAPES)
@pytest.mark.parametrize("work", ["cost and gradient", f"V and its adjoint, {STEPS} steps", "Hessian"])
def test_shapes(race, work, nodes, members, modes):
    if work == "Hessian" and members * modes > 5000:
        pytest.skip("a Hessian of this size is never formed")
    rng = np.random.default_rng(0)
    root, precision = SchurRoot.from_rows(rng.normal(size=(members + modes, nodes)), members, float), np.ones(nodes)
    controls, fields = rng.normal(size=(STEPS, root.size)), rng.normal(size=(STEPS, nodes))

    def ours():
        if work == "cost and gradient":
            return root.misfit(controls[0], fields[0], precision)[1]
        return root.gram(precision) if work == "Hessian" else root.normal(controls, precision)

    def twin():
        with hv.use_backend("numpy"):
            return ours()

    def alone():
        previous = hv.set_threads(1)
        ours()
        hv.set_threads(previous)

    assert np.linalg.norm(ours() - twin()) <= 1e-12 * np.linalg.norm(twin())
    baselines = {"the NumPy back end": (twin, 1), "hyvar on one thread": (alone, None)}
    race(f"{work}: {nodes:,} x {members} x {modes}", ours, baselines, rounds=2, seconds=0.1)
