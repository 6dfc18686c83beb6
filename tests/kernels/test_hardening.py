"""Generated shapes, strides, types and scales against the NumPy back end, and misuse of the extension."""

import mmap

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hyvar as hv
from dense import close
from hyvar import kernels
from hyvar.kernels import _backend

LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: a[..., ::-1].copy()[..., ::-1],
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
}
pytestmark = pytest.mark.usefixtures("compiled")


@pytest.mark.filterwarnings("ignore:.*modes keep only")
@settings(suppress_health_check=[HealthCheck.differing_executors])
@given(
    nodes=st.integers(1, 300),
    members=st.integers(2, 30),
    steps=st.integers(1, 26),
    modes=st.sampled_from([None, 1, 4, (3, 5), "exact"]),
    layout=st.sampled_from(sorted(LAYOUTS)),
    kind=st.sampled_from(
        [(np.float64, -100), (np.float64, 0), (np.float64, 100), (np.float32, -20), (np.float32, 20), (np.int32, 4)]
    ),
    method=st.sampled_from(["coherent", "independent", "mean"]),
    narrow=st.booleans(),
)
def test_equal_to_numpy(nodes, members, steps, modes, layout, kind, method, narrow):
    rng, (dtype, power) = np.random.default_rng(nodes), kind
    history, values = (
        LAYOUTS[layout]((10.0**power * rng.normal(size=(k, nodes))).astype(dtype)) for k in (2 * members + 1, steps)
    )
    taper = modes and hv.Localisation(
        rng.random((nodes, 3)), hv.GaspariCohn(0.9), hv.InverseQuadratic(0.5), modes=modes
    )
    sensors = rng.choice(nodes, 1 + nodes // 2)
    ensemble = hv.sample_ensemble(history, members, method)

    B = hv.EnsembleCovariance(ensemble, taper, dtype=np.float32 if narrow and abs(power) < 30 else np.float64)
    observations = hv.Observations(values[:, sensors], 3 * 10.0**power, sensors)

    def results():
        analysis = hv.var3d(np.zeros((steps, nodes)), observations, B)
        return hv.sample_ensemble(history, members, method), B @ values.T, analysis.increment, analysis.cost

    ours = results()
    with hv.use_backend("numpy"):
        for actual, expected in zip(ours, results(), strict=True):
            close(actual, expected)


def valid_calls():
    data, v, m = np.ones((2, 5, 32)), np.ones(40), np.ones((2, 40))
    ids, taper = np.arange(40), (1, 1.0, ())
    return {
        "pack": [m, ids, True, 1.0, data, 1],
        "row_sums": [m, np.ones(2)],
        "expand": [data, 40, 3, np.ones((2, 6)), m, m.copy(), m.copy()],
        "contract": [data, 40, 3, m, m, v, np.ones((2, 6)), np.ones(2)],
        "misfit": [data, 40, 3, np.ones(6), v, v, 1.0, np.ones(6)],
        "gram": [data, 40, 3, v, np.ones((6, 6))],
        "correlate": [
            np.ones((2, 4, 32)),
            data,
            40,
            ids,
            np.ones((3, 4)),
            np.ones((3, 5)),
            taper,
            taper,
            np.ones((2, 3)),
            m,
        ],
        "normals": [1, ids, v],
        "sample": [m, np.array([0, 2]), np.ones(2), np.ones(1, np.uint64), ids, np.ones((1, 40))],
        "recursive_filter": [data, np.ones(4), False],
        "waves": [np.ones((2, 4, 32)), data, 40, ids, np.ones((2, 3, 5)), np.ones((2, 3, 5)), m.copy()],
        "tridiagonal": [np.ones((2, 5, 8)), v, v[1:]],
        "letkf": [m, np.ones((3, 2)), np.ones(3), np.arange(41), ids % 3, v, m.copy()],
    }


def misuses(value):
    if isinstance(value, np.ndarray):
        yield from (value[..., :0], value[..., :-1].copy(), value[..., ::-1], value[None], value.ravel()[0], None)
        yield from (
            value.astype(np.float16),
            value.astype(object),
            np.frombuffer(b"\0" + value.tobytes(), value.dtype, offset=1).reshape(value.shape),
        )
        yield from (
            (value + 1000, -value - 1, value * 0)
            if value.dtype.kind == "i"
            else (value * np.nan,)
            if value.dtype.kind == "f"
            else ()
        )
    else:
        yield from (-1, 0, 2**31, 2**63 - 1, -(2**63), "text", None, (9, 1.0, ()))


@pytest.mark.parametrize("name", valid_calls())
def test_misuse_cannot_crash_the_extension(name):
    """The sanitisers watch whatever is accepted. An array that is too short must be refused."""
    function, arguments = getattr(_backend.backend(), name), [*valid_calls()[name], 2]
    function(*arguments)
    refused = 0
    for position, value in enumerate(arguments):
        for wrong in misuses(value):
            try:
                function(*[*valid_calls()[name], 2][:position], wrong, *[*valid_calls()[name], 2][position + 1 :])
            except (TypeError, ValueError):
                refused += 1
    assert refused > 3 * len(arguments)
    last = max(k for k, value in enumerate(arguments) if isinstance(value, np.ndarray))
    with pytest.raises(ValueError):
        function(*arguments[:last], arguments[last][:-1].copy(), *arguments[last + 1 :])


def untouched(*shape, dtype=np.float64):
    """Zeros that take no memory until they are written."""
    size = int(np.prod(shape, dtype=np.int64)) * np.dtype(dtype).itemsize
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | getattr(mmap, "MAP_NORESERVE", 0x4000))
    pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype).reshape(shape)


@pytest.mark.large
def test_factors_past_two_to_the_31_elements():
    nodes = 2**25 + 64
    data, values = untouched(nodes // 32, 64, 32, dtype=np.float32), untouched(1, nodes)
    assert data.size > 2**31
    data[-1, :, -1], values[0, -1] = np.arange(1, 65), 2
    factors, row = kernels.Factors(data, nodes, 63), np.arange(1.0, 64) * 64
    close(kernels.contract(factors, values)[0][0], 2 * row)
    close(kernels.expand(factors, np.ones((1, 63)))[0, -2:], [0, row.sum()])
    close(kernels.misfit(factors, np.zeros(63), values[0], values[0])[1], -8 * row)


@pytest.mark.large
def test_series_past_two_to_the_31_elements():
    steps, nodes = 2049, 2**20
    history = untouched(steps, nodes)
    history[-1, -1] = 3
    assert kernels.row_sums(history)[-2:].tolist() == [0, 3]
    factors = kernels.Factors(kernels.pack(np.ones((2, nodes)), kernels.allocate(2, nodes)), nodes, 1)
    assert kernels.contract(factors, history)[0][-2:, 0].tolist() == [0, 3]
    assert kernels.sample(history, np.array([steps - 2, steps]), np.full(steps, 0.5))[0, -1] == 1.5
