"""dtype=np.float32: the dense formula's answer in single precision, or else a fall back to double or a refusal."""

import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import dense
import hyvar as hv
from cases import COVARIANCES, NODES, OPERATORS, POINTS, SOLVERS, covariance
from dense import close
from hyvar import kernels

F4 = np.float32


def formula(B, H, sigma, innovation):
    """The increments and the standard deviation."""
    gain = np.linalg.solve(H @ B @ H.T + sigma**2 * np.eye(len(H)), H @ B).T
    return innovation @ gain.T, np.sqrt(np.diag(B - gain @ H @ B))


def field(rng, steps=20, nodes=600, unit=1.0, offset=0.0, dtype=F4):
    """A background, readings at every node and a localised ensemble covariance."""
    points = rng.random((nodes, 2))
    shapes = np.cos(rng.normal(size=(30, 2)) @ points.T * 4 + rng.uniform(0, 6, (30, 1))) / 4
    members, background, values = (rng.normal(size=(k, 30)) @ shapes for k in (8, steps, steps))
    B = hv.EnsembleCovariance(unit * members, hv.Localisation(points, hv.GaspariCohn(1.5), modes=4))
    return (offset + unit * background).astype(dtype), (offset + unit * values).astype(dtype), B


def both(background, observations, B, **options):
    return [hv.var3d(background, observations, B, dtype=dtype, **options) for dtype in (F4, np.float64)]


@pytest.fixture
def in_single(monkeypatch):
    """The names of the kernels that have been given float32 fields."""
    names = set()
    for name, kernel in {"expand": kernels.expand, "contract": kernels.contract, "misfit": kernels.misfit}.items():

        def spy(factors, rows, *rest, name=name, kernel=kernel):
            names.update([name] * (rows.dtype == F4))
            return kernel(factors, rows, *rest)

        monkeypatch.setattr(kernels, name, spy)
    return names


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", COVARIANCES)
def test_every_covariance_and_solver(rng, name, solver):
    B, matrix = covariance(name)
    operator, H = list(OPERATORS.values())[(list(COVARIANCES).index(name) + SOLVERS.index(solver)) % len(OPERATORS)]
    background, values = rng.standard_normal((2, NODES), F4), rng.standard_normal((2, len(H)), F4)
    result = hv.var3d(background, hv.Observations(values, 0.7, operator), B, solver=solver, dtype=F4)
    increment, std = formula(matrix, H, 0.7, values - background @ H.T)
    for actual, expected in [
        (result.increment, increment),
        (result.state, background + increment),
        (result.std(1), std),
    ]:
        assert actual.dtype == F4
        close(actual, expected, 1e-5)
    assert result.converged and result.members(2).dtype == result.variance().dtype == F4


@pytest.mark.parametrize("given", [F4, np.float64])
@pytest.mark.parametrize(("solver", "kernel"), [("direct", "contract"), ("cg", "misfit"), ("lbfgs", "misfit")])
def test_a_series_with_a_large_offset_and_gaps_is_solved_in_single(rng, in_single, given, solver, kernel):
    background, values, B = field(rng, offset=101325.0, dtype=given)
    values[3, :40] = values[7] = np.nan
    result = hv.var3d(background, hv.Observations(values, 2.0), B, solver=solver, dtype=F4)
    assert in_single == {"expand", kernel}
    V, innovation = B.sqrt @ np.eye(32), values.astype(float) - background
    for k, seen in enumerate(~np.isnan(values)):
        control = np.linalg.solve(4 * np.eye(32) + V[seen].T @ V[seen], innovation[k, seen] @ V[seen])
        close(result.increment[k], V @ control, 1e-5)
        close(result.cost[k], (control @ control + np.sum((V @ control - innovation[k])[seen] ** 2) / 4) / 2, 1e-5)
    assert np.array_equal(result.state, (background + result.increment).astype(F4))


class Squares:
    def __call__(self, x):
        assert x.dtype == np.float64
        return x + x**2 / 50

    def tangent(self, x, dx):
        return dx + x * dx / 25

    adjoint = tangent


@pytest.mark.parametrize(
    "options",
    [
        {"huber": 1.0},
        {"huber": 1.0, "solver": "lbfgs"},
        {"background_check": 2.5},
        {"bounds": (7.3, 8.1), "alpha": 2.0},
        {"transform": hv.LogTransform(0.1)},
        {"operator": Squares(), "bounds": (7.3, 8.1)},
        {"error_covariance": dense.soar(dense.distances(POINTS), 5)},
        {"sigma": np.linspace(0.3, 3, 3 * NODES).reshape(3, NODES)},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_option(rng, options):
    background, values, B = field(rng, 3, NODES, offset=8.0)
    background[:, 5], values[1, 9], options = np.nan, 20, dict(options)
    if "operator" in options:
        background[:, 5] = 8
    given = {key: options.pop(key) for key in ("operator", "error_covariance", "sigma") if key in options}
    observations = hv.Observations(values, **({} if "error_covariance" in given else {"sigma": 0.5}) | given)
    single, double = both(background, observations, B, **options)
    for read in (lambda r: r.state, lambda r: r.increment, lambda r: r.std(), lambda r: r.members(2, seed=0)):
        assert read(single).dtype == F4 and np.array_equal(np.isnan(read(single)), np.isnan(read(double)))
        close(np.nan_to_num(read(single)), np.nan_to_num(read(double)), 1e-5)
    assert single.converged and np.array_equal(single.rejected, double.rejected)
    if "bounds" in options:
        assert 7.3 <= float(np.nanmin(single.state)) < 7.30001 and 8.09999 < float(np.nanmax(single.state)) <= 8.1


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("sigma", [1e-2, 1e-3, 1e-4, 1e-5, 1e-30])
@pytest.mark.parametrize("seen", ["a corner", "some precisely"])
def test_precise_sensors(rng, sigma, seen, solver):
    """Rounding in what the readings pin down must not leak into what they barely see."""
    background, values, B = field(rng, 16, 300)
    corner = B.localisation.points.horizontal.max(axis=1) < 0.35
    if seen == "a corner":
        values[:, ~corner] = np.nan
    else:
        sigma = np.where(corner, sigma, 1.0)
    single, double = both(background, hv.Observations(values, sigma), B, solver=solver)
    for k in range(16):
        close(single.increment[k], double.increment[k], 1e-4)
    np.testing.assert_allclose(single.cost, double.cost, rtol=1e-4)


def test_a_step_that_fits_almost_exactly_keeps_its_cost(rng):
    background, values, B = field(rng)
    values[11] = background[11] + B.sample(seed=0)
    single, double = both(background, hv.Observations(values, 3e-3), B)
    np.testing.assert_allclose(single.cost, double.cost, rtol=1e-4)


@pytest.mark.parametrize("solver", ["direct", "dual", "cg", "lbfgs"])
@pytest.mark.parametrize("unit", [1e-30, 1e-14, 1e14, 1e30, np.repeat([1e-25, 1e5], 50), np.repeat([1e-13, 1e13], 50)])
def test_units_do_not_matter(unit, solver):
    results = []
    for scale in (unit, 1.0):
        background, values, B = field(np.random.default_rng(0), 16, 100, scale)
        result = hv.var3d(background, hv.Observations(values, scale), B, solver=solver, dtype=F4)
        results.append(np.vstack([result.increment, result.std()]).astype(float) / scale)
    close(*results, 1e-5)


@pytest.mark.parametrize(("unit", "word"), [(1e-50, "small"), (1e50, "large"), (np.repeat([1e-50, 1], 50), "small")])
@pytest.mark.filterwarnings("error")
def test_a_result_out_of_range_is_refused(rng, unit, word):
    background, values, B = field(rng, 2, 100, unit, dtype=float)
    with pytest.raises(ValueError, match=f"too {word} for float32"):
        hv.var3d(background, hv.Observations(values, unit), B, dtype=F4)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_a_variance_out_of_range_is_refused(rng, unit):
    background, values, B = field(rng, 1, 100, unit)
    with pytest.raises(ValueError, match=r"the variance is too .* for float32"):
        hv.var3d(background, hv.Observations(values, unit), B, dtype=F4).variance()


def test_an_offset_that_swallows_the_increment_warns(rng):
    background, values, B = field(rng, 2, 100, 1e-3, 101325.0, float)
    with pytest.warns(hv.HyvarWarning, match="subtract a reference"):
        single, double = both(background, hv.Observations(values, 1e-3), B)
    close(single.increment, double.increment, 1e-5)


@pytest.mark.parametrize("labelled", [False, True])
def test_float32_input_is_not_copied(rng, labelled):
    background, values, B = field(rng, 400, 3000)
    given = [xr.DataArray(rows, dims=("time", "node")) if labelled else rows for rows in (background, values)]
    tracemalloc.start()
    hv.sample_ensemble(given[0], 4)
    result = hv.var3d(given[0], hv.Observations(given[1], 1.0), B, dtype=F4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.7 * background.nbytes
    for part in (result.state, result.increment, result.std(), result.members(2, step=0)):
        assert type(part) is type(given[0]) and part.dtype == F4


def test_a_long_series_without_a_root(rng):
    B, (background, values) = hv.DiagonalCovariance(2.0, size=20_000), rng.standard_normal((2, 70, 20_000), F4)
    result, expected = hv.var3d(background, hv.Observations(values[:, :9], 1.0, range(9)), B, dtype=F4), 0 * background
    expected[:, :9] = 0.8 * (values - background)[:, :9]
    close(result.increment, expected, 1e-6)
    close(result.state, background + expected, 1e-6)


def test_the_default_stays_in_double(rng, in_single):
    background, values, B = field(rng)
    B = hv.EnsembleCovariance(background[:8], B.localisation, dtype=F4)
    narrow, wide = (hv.var3d(background.astype(t), hv.Observations(values.astype(t), 1.0), B) for t in (F4, float))
    assert narrow.state.dtype == np.float64 and np.array_equal(narrow.state, wide.state) and not in_single


def test_observations_keep_their_float64_values(rng):
    background, values, B = field(rng, 2, 100)
    step, series = hv.Observations(values[0], 1.0), hv.Observations(values, 1.0)
    expected, values[0, 0] = values[0].copy(), 9.969209968386869e36
    assert step.values.dtype == np.float64 and np.array_equal(step.values, expected)
    assert np.isnan(hv.Observations(values, 1.0).values[0, 0])
    series.values[:] = np.nan
    assert not hv.var3d(background, series, B, dtype=F4).increment.any()


def test_an_analyser_updates_a_float32_state_in_place(rng):
    background, values, B = field(rng)
    analyser, state, expected = hv.Analyser(B, 1.0, dtype="float32"), background[0].copy(), background[0]
    for readings in values[:3]:
        assert analyser(state, readings, out=state).state is state
        expected, analyser = (
            hv.var3d(expected, hv.Observations(readings, 1.0), B).state,
            pickle.loads(pickle.dumps(analyser)),
        )
    close(state, expected, 1e-5)
    wide = expected.copy()
    with pytest.raises(ValueError, match="C-ordered float32"):
        analyser(wide, values[0], out=wide)
    with pytest.raises(ValueError, match="overlaps"):
        analyser(wide, values[0], out=wide.view(F4)[: len(wide)])


@pytest.mark.parametrize(("sigma", "unit", "fast"), [(1, 1.0, True), (1e-5, 1.0, False), (1, 1e-25, False)])
def test_the_cost_function(rng, in_single, sigma, unit, fast):
    background, values, B = field(rng, 1, unit=unit, offset=1e5 * unit, dtype=float)
    J = hv.CostFunction(background[0], hv.Observations(values[0], sigma * unit), B, dtype=F4)
    control, V = rng.normal(size=J.size), B.sqrt @ np.eye(J.size)
    (value, gradient), z = J(control), (V @ control - (values - background)[0]) / (sigma * unit)
    close(value, (control @ control + z @ z) / 2, 1e-6)
    close(gradient, control + z @ V / (sigma * unit), 1e-6)
    assert gradient.dtype == J.increment(control).dtype == F4 and ("misfit" in in_single) == fast


@pytest.mark.parametrize("dtype", [np.float16, np.longdouble, int, complex, "single precision", True, ">f4"])
def test_other_types_are_refused(dtype):
    B, seen = hv.DiagonalCovariance([1.0]), hv.Observations([1.0], 1.0)
    for call, arguments in [(hv.var3d, ([0], seen, B)), (hv.CostFunction, ([0], seen, B)), (hv.Analyser, (B, 1.0))]:
        with pytest.raises(ValueError, match="dtype must be float64 or float32"):
            call(*arguments, dtype=dtype)


def test_the_other_methods_refuse_it():
    B, seen, model = hv.DiagonalCovariance([1.0]), hv.Observations([1.0], 1.0), lambda x: x
    for call in (
        lambda: hv.cycle([0.0], {0: seen}, B, model, dtype=F4),
        lambda: hv.fgat([0.0], {0: seen}, B, model, dtype=F4),
        lambda: hv.envar4d([0.0], {0: seen}, B, model, dtype=F4),
        lambda: hv.enkf([[0.0], [1.0]], seen, dtype=F4),
    ):
        with pytest.raises(ValueError, match="takes no dtype"):
            call()
