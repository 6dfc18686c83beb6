"""No result depends on the number of threads, to the last bit. The problems are large enough to be shared out."""

import numpy as np
import pytest

import dense
import hyvar as hv
from dense import close
from hyvar import kernels

NODES = 30_011


def packed(rows, dtype=np.float64, **options):
    return kernels.pack(rows, kernels.allocate(len(rows), rows.shape[1], dtype), **options)


def same_on_any_threads(name, compute):
    """The results on one thread, which must be those on 2, 3 and 8."""
    previous, results = hv.set_threads(1), []
    try:
        with hv.use_backend(name):
            for count in (1, 2, 3, 8):
                hv.set_threads(count)
                results.append(compute())
    finally:
        hv.set_threads(previous)
    for other in results[1:]:
        assert [k for k, pair in enumerate(zip(results[0], other, strict=True)) if not np.array_equal(*pair)] == []
    return results[0]


@pytest.mark.parametrize("name", kernels.AVAILABLE[:-1])
@pytest.mark.parametrize(("stored", "real", "modes"), [("f8", "f8", 7), ("f4", "f8", 2), ("f4", "f4", 5)])
def test_the_schur_kernels(rng, name, stored, real, modes):
    rows = rng.normal(size=(9 + modes, NODES)).astype(stored).astype(float)
    factors, V = kernels.Factors(packed(rows, stored), NODES, 9), dense.schur_root(rows[:9], rows[9:])
    control, values = (rng.normal(size=(11, size)).astype(real) for size in (factors.size, NODES))
    precision = rng.random(NODES).astype(real)

    def compute():
        return [
            kernels.contract(factors, values)[0],
            kernels.gram(factors, precision.astype(float)),
            *kernels.misfit(factors, control[0], values[0], precision),
            *kernels.contract(factors, values, values[::-1], precision),
            *kernels.contract(factors, values[:2]),
            kernels.expand(factors, control),
            kernels.expand(factors, control[:2]),
        ]

    pulled, gram, _, gradient, *_ = same_on_any_threads(name, compute)
    weighted, tolerance = V.T * precision.astype(float) ** 2, 1e-6 if real == "f4" else 1e-12
    close(pulled, values @ V, tolerance)
    close(gram, weighted @ V)
    close(gradient, weighted @ (V @ control[0] - values[0]), tolerance)


@pytest.mark.parametrize("name", kernels.AVAILABLE[:-1])
def test_the_other_kernels(rng, name):
    rows, ids, order = rng.normal(size=(12, NODES)), np.arange(NODES), rng.permutation(NODES)
    cloud = kernels.Cloud(packed(rows[:4]), packed(rows[4:]), NODES, order)
    sources = rows[:4, :12].T.copy(), rows[4:, :12].T.copy(), (kernels.GASPARI_COHN, 2.0, ()), (kernels.ONE, 1.0, ())
    local = rows[:8, :900], rows[:8, :20].T, rows[8, :20], 5 * ids[:901], ids[:4500] % 20, np.abs(rows[9, :4500])

    def filtered(shape):
        x = rows[:, :30_000].copy().reshape(shape)
        kernels.recursive_filter(x, np.array([0.3, 0.9, -0.3, 0.1]), False)
        return x

    def compute():
        return [
            packed(rows, order=order, centre=True),
            kernels.row_sums(np.tile(rows, 3)),
            kernels.correlate(cloud, *sources),
            kernels.correlate(cloud, *sources, rows[:3, :12]),
            kernels.sample(rows, np.array([0, 5, 12]), np.full(12, 0.1), np.arange(2, dtype=np.uint64), ids),
            filtered((3600, 100, 1)),
            filtered((12, 30, 1000)),
            kernels.letkf(*local),
        ]

    assert all(np.isfinite(result).all() for result in same_on_any_threads(name, compute))


@pytest.mark.parametrize(("solver", "dtype"), [("direct", "f8"), ("direct", "f4"), ("cg", "f4")])
def test_an_analysis(rng, solver, dtype):
    (history, values), points = rng.normal(size=(2, 20, 9001)), rng.random((9001, 2))

    def compute():
        B = hv.EnsembleCovariance(hv.sample_ensemble(history, 10), hv.Localisation(points, hv.SOAR(0.5), modes=4))
        result = hv.var3d(history, hv.Observations(values, 30.0), B, solver=solver, dtype=dtype)
        return result.state, result.cost, result.std()

    assert (
        np.abs(same_on_any_threads("compiled" if kernels.AVAILABLE[:-1] else "numpy", compute)[0] - history).max() > 0
    )
