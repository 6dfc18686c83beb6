"""The headline ratios, at the size of Lim et al.: 100,040 nodes, 40 members, 3 x 3 modes, 494 steps."""

import time

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import baselines
import hyvar as hv
from hyvar import kernels
from hyvar.covariance._roots import SchurRoot

CUTOFF, SCALE, SIGMA = 400.0, 30.0, 5.0


def agree(ours, theirs, tolerance):
    assert np.linalg.norm(ours - theirs) <= tolerance * np.linalg.norm(theirs)


def set_up(history, points, **options):
    members = hv.sample_ensemble(history, 40)
    taper = hv.Localisation(points, hv.GaspariCohn(CUTOFF), hv.InverseQuadratic(SCALE), modes=(3, 3))
    return hv.EnsembleCovariance(members, taper, **options)


def factors(B):
    return B.anomalies() / np.sqrt(39), np.ascontiguousarray(B.localisation.sqrt.T)


def test_cost_and_gradient(race, plume):
    background, truth, points = plume
    B, observations = set_up(background, points), hv.Observations(truth[0], SIGMA)
    J, (x, modes) = hv.CostFunction(background[0], observations, B), factors(B)
    narrow = set_up(background, points, dtype=np.float32)
    small = hv.CostFunction(background[0], observations, narrow)
    root, control = baselines.dense_root(x, modes), np.random.default_rng(0).normal(size=J.size)
    arguments = (control, truth[0] - background[0], SIGMA**-2)
    for theirs in (baselines.dense_cost(root, *arguments), baselines.factor_cost(x, modes, *arguments)):
        agree(np.hstack(J(control)), np.hstack(theirs), 1e-12)
        agree(J(control)[1], theirs[1], 1e-12)
    agree(small(control)[1], J(control)[1], 1e-7)
    agree(*(hv.var3d(background[0], observations, each).increment for each in (narrow, B)), 1e-6)
    operands, square = np.vstack([x, modes, np.ones((2, len(points)))]), np.ones((1500, 1500))
    race(
        "cost and gradient",
        lambda: J(control),
        {
            "NumPy on a dense V": (lambda: baselines.dense_cost(root, *arguments), 10),
            "NumPy on the factors": (lambda: baselines.factor_cost(x, modes, *arguments), 3.5),
            "one threaded read": (lambda: kernels.row_sums(operands), 1 / 2),
            "its arithmetic at BLAS's best": (lambda: square @ square.copy(), None, 2 * root.size / 1500**3),
            "hyvar with float32 storage": (lambda: small(control), None),
        },
        rounds=9,
    )


def test_evaluation_inside_a_solve(benchmark, report, plume, monkeypatch):
    background, truth, points = plume
    B, observations = set_up(background, points), hv.Observations(truth[0], 20 * SIGMA)
    J, times, misfit = hv.CostFunction(background[0], observations, B), [], SchurRoot.misfit

    def timed(*arguments):
        start = time.perf_counter()
        result = misfit(*arguments)
        times.append((start, time.perf_counter() - start))
        return result

    def solve():
        return hv.var3d(background[0], observations, B, solver="lbfgs")

    def medians(run):
        """Of an evaluation's own time, and of the time from its start to the next one's."""
        times.clear()
        run()
        starts, lengths = np.transpose(times)
        return np.median(lengths), np.median(np.diff(starts))

    agree(benchmark.pedantic(solve, rounds=1).increment, hv.var3d(background[0], observations, B).increment, 1e-6)
    monkeypatch.setattr(SchurRoot, "misfit", timed)
    control = np.ones(J.size)
    rounds = [(medians(solve), medians(lambda: [J(control) for _ in range(300)])) for _ in range(7)]
    inside, alone = np.median(rounds, axis=0)
    report("one evaluation inside L-BFGS-B", "the same alone", inside[0], alone[0], 1 / 1.4)
    report("the same, with L-BFGS-B's own work", "the same alone", inside[1], alone[0], 1 / 1.4)


def their_root(background, points):
    x = baselines.anomalies(baselines.sample(background, 40, "coherent", np.random.default_rng(0)))
    across = baselines.modes(points[:, :2], lambda d: baselines.gaspari_cohn(d, CUTOFF), 3, 14, x.dtype)
    up = baselines.modes(points[:, 2:], lambda d: 1 / (1 + (d / SCALE) ** 2), 3, 48, x.dtype)
    return baselines.dense_root(x, (across[:, None] * up).reshape(9, -1))


def test_series(race, plume):
    background, truth, points = plume

    def ours():
        return hv.var3d(background, hv.Observations(truth, SIGMA), set_up(background, points))

    def expert():
        return baselines.expert_series(their_root(background, points), background, truth, SIGMA)

    # The baselines draw other members, so the answers are compared on hyvar's V.
    result, root = ours(), baselines.dense_root(*factors(set_up(background, points)))
    agree(result.increment, baselines.expert_series(root, background, truth, SIGMA)[1], 1e-8)
    start = time.perf_counter()
    looped = baselines.papers_loop(root, background[:3], truth[:3], SIGMA)
    loop_time = (time.perf_counter() - start) / 3 * 494
    agree(looped - background[:3], result.increment[:3], 1e-2)
    del result, root
    race(
        "494 steps, set-up included",
        ours,
        {"expert NumPy": (expert, 1.3), "the paper's loop (from 3 steps)": (loop_time, 500)},
        rounds=4,
    )


def test_series_in_single_precision(race, plume):
    background, truth, points = plume[0].astype(np.float32), plume[1].astype(np.float32), plume[2]

    def ours():
        B = set_up(background, points, dtype=np.float32)
        return hv.var3d(background, hv.Observations(truth, SIGMA), B, dtype=np.float32)

    def expert():
        return baselines.expert_series(their_root(background, points), background, truth, SIGMA)

    root, some = baselines.dense_root(*factors(set_up(background, points))), slice(None, None, 13)
    exact = baselines.expert_series(root, background[some].astype(float), truth[some].astype(float), SIGMA)[1]
    agree(ours().increment[some], exact, 2e-6)
    agree(baselines.expert_series(root.astype(np.float32), background[some], truth[some], SIGMA)[1], exact, 1e-3)
    assert ours().state.dtype == expert()[0].dtype == np.float32
    del root
    race("494 steps in single precision, set-up included", ours, {"expert NumPy in single": (expert, 1.3)}, rounds=4)


def test_cost_and_gradient_in_single_precision(race, plume):
    background, truth, points = plume
    B, observations = set_up(background, points), hv.Observations(truth[0], SIGMA)
    double, single = (hv.CostFunction(background[0], observations, B, dtype=dtype) for dtype in (float, np.float32))
    control = np.random.default_rng(0).normal(size=double.size)
    for ours, exact in zip(single(control), double(control), strict=True):
        agree(ours, exact, 1e-6)
    race(
        "cost and gradient in single precision",
        lambda: single(control),
        {"hyvar in double": (lambda: double(control), 1.6)},
        rounds=9,
    )


@pytest.mark.parametrize("method", ["coherent", "independent", "mean"])
def test_sampling(race, plume, method):
    history, rng = plume[0], np.random.default_rng(0)
    mean, members = baselines.sample(history, 40, "mean", rng), hv.sample_ensemble(history, 40, method)
    # Random draws can agree only in their spread about the groups' means.
    spreads = [
        np.linalg.norm(m - mean) + 1e-6 * np.linalg.norm(mean)
        for m in (members, baselines.sample(history, 40, method, rng))
    ]
    agree(*spreads, {"coherent": 0.3, "independent": 0.01, "mean": 1e-6}[method])
    race(
        f"sample_ensemble, {method}",
        lambda: hv.sample_ensemble(history, 40, method),
        {
            "NumPy": (lambda: baselines.sample(history, 40, method, rng), 5),
            "one threaded read": (lambda: kernels.row_sums(history), None),
        },
    )


def test_exact_localisation(race, plume):
    background, truth, points = plume
    members, cutoff = hv.sample_ensemble(background, 40), np.ptp(points[:, 0]) / 5
    sensors = np.random.default_rng(0).choice(len(points), 1000, replace=False)
    B = hv.EnsembleCovariance(members, hv.Localisation(points, hv.GaspariCohn(cutoff), modes="exact"))
    arguments = (
        baselines.anomalies(members),
        points[:, :2].copy(),
        sensors,
        (truth - background)[0, sensors],
        SIGMA,
        cutoff,
    )

    def ours():
        return hv.var3d(background[0], hv.Observations(truth[0, sensors], SIGMA, sensors), B)

    for skip in (False, True):
        agree(ours().increment, baselines.exact_step(*arguments, skip), 1e-9)
    race(
        'modes="exact", 1,000 sensors, one step',
        ours,
        {
            "blocked NumPy": (lambda: baselines.exact_step(*arguments, False), 5),
            "the same, skipping far sensors": (lambda: baselines.exact_step(*arguments, True), 5),
        },
        rounds=3,
    )


def test_against_adao(race, plume):
    builder = pytest.importorskip("adao.adaoBuilder")
    background, truth, points = (array[..., :2000] if array is not plume[2] else array[:2000] for array in plume)
    members, sensors = hv.sample_ensemble(background, 40), np.arange(0, 2000, 10)
    dense = baselines.gaspari_cohn(cdist(points[:, :2], points[:, :2]), 100.0) * np.cov(members.T) + np.eye(2000)
    H = np.eye(2000)[sensors]

    def ours():
        ensemble = hv.EnsembleCovariance(members, hv.Localisation(points, hv.GaspariCohn(100.0), modes="exact"))
        B = hv.HybridCovariance([(1, ensemble), (1, hv.DiagonalCovariance(1.0, size=2000))])
        return hv.var3d(background[0], hv.Observations(truth[0, sensors], SIGMA, sensors), B).state

    def theirs(algorithm, **parameters):
        case = builder.New()
        case.set("AlgorithmParameters", Algorithm=algorithm, Parameters=parameters)
        case.set("Background", Vector=background[0])
        case.set("BackgroundError", Matrix=dense)
        case.set("Observation", Vector=truth[0, sensors])
        case.set("ObservationError", ScalarSparseMatrix=SIGMA**2)
        case.set("ObservationOperator", Matrix=H)
        case.execute()
        return np.ravel(case.get("Analysis")[-1])

    agree(ours() - background[0], theirs("Blue") - background[0], 1e-9)
    race(
        "2,000 nodes, 200 sensors, set-up included",
        ours,
        {
            "ADAO Blue": (lambda: theirs("Blue"), 5),
            "ADAO 3DVAR (PSAS)": (lambda: theirs("3DVAR", Variant="3DVAR-PSAS"), 5),
        },
        rounds=3,
    )


@pytest.mark.parametrize("count", [200, 1000, 100_040])
def test_dropouts(race, plume, count):
    background, truth, points = plume
    rng = np.random.default_rng(0)
    sensors = rng.choice(len(points), count, replace=False) if count < len(points) else None
    values = truth[0] if sensors is None else truth[0, sensors]
    analyser, out = hv.Analyser(set_up(background, points), SIGMA, sensors), np.empty(len(points))

    def gappy():
        lost = values.copy()
        lost[rng.choice(count, min(count // 20, 50), replace=False)] = np.nan
        return analyser(background[0], lost, out=out)

    race(
        f"Analyser step, {min(count // 20, 50)} of {count:,} sensors out",
        gappy,
        {"the same with none out": (lambda: analyser(background[0], values, out=out), None)},
        rounds=3,
    )
