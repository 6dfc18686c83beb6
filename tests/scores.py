"""The twin experiments behind docs/methods.md. Run this file to measure them over longer runs and more seeds."""

from functools import cache

import numpy as np

import hyvar as hv
from hyvar.models import Lorenz96, UrbanPlume, twin_experiment

LORENZ, SPIN_UP = Lorenz96(), 400
CLOSE = hv.DiagonalCovariance(0.001**0.5, size=40)
TAPER = hv.Localisation(LORENZ.points, hv.GaspariCohn(14.56), modes="exact")
HYBRID = {"method": "envar4d", "window": 4, "localisation": TAPER, "hybrid_weight": 0.9, "inflation": 1.1}


@cache
def climate():
    states = [np.array([LORENZ.initial_state(seed=seed) for seed in range(100, 110)])]
    for _ in range(2000):
        states.append(LORENZ.step(states[-1]))
    return np.vstack(states).mean(axis=0), np.cov(np.vstack(states).T)


def static():
    return hv.DenseCovariance(0.02 * climate()[1])


def interpolation(twin):
    values = [np.full(40, np.nan), *(readings.values for readings in twin.observations.values())]
    return hv.blue(np.tile(climate()[0], (len(values), 1)), hv.Observations(values, 1.0), climate()[1])


def cycled(twin, members, covariance, **options):
    start = twin.members(CLOSE, members) if members else twin.background(CLOSE)
    return hv.cycle(start, twin.observations, covariance, LORENZ, seed=0, **options)


def extended(twin):
    return hv.kalman_filter(twin.background(CLOSE), twin.observations, CLOSE, LORENZ, inflation=1.122**0.5)


def sliding(twin):
    covariance = hv.DiagonalCovariance(0.02**0.5, size=40)
    return cycled(twin, 0, covariance, method="var4d", window=16, sliding=True, outer_tolerance=0.01)


# Name: (DAPPER's score for its sakov2008 set-up, steps between observations, method).
LORENZ_CASES = {
    "optimal interpolation": (0.95, 1, interpolation),
    "3D-Var": (0.41, 1, lambda twin: cycled(twin, 0, static())),
    "extended Kalman filter": (0.24, 1, extended),
    "EnKF": (0.22, 1, lambda twin: cycled(twin, 40, None, method="enkf", inflation=1.06)),
    "LETKF": (0.22, 1, lambda twin: cycled(twin, 7, None, method="letkf", localisation=TAPER, inflation=1.04)),
    "4D-Var": (0.37, 4, sliding),
    "hybrid 4DEnVar": (None, 1, lambda twin: cycled(twin, 10, static(), **HYBRID)),
}


@cache
def lorenz_errors(name, steps=1400, seed=0):
    """The error at each step after the spin-up."""
    _, every, method = LORENZ_CASES[name]
    twin = twin_experiment(LORENZ, LORENZ.initial_state(seed=seed), steps, sigma=1.0, every=every, seed=seed)
    return twin.error(method(twin).state)[SPIN_UP + 1 :]


def lorenz_score(name, **run):
    """The mean error at the newest observations of each analysis, where a smoother has no advantage."""
    stride = HYBRID["window"] if name == "hybrid 4DEnVar" else LORENZ_CASES[name][1]
    return lorenz_errors(name, **run)[stride - 1 :: stride].mean()


def plume_errors(seed, steps=8, sensors=30):
    """Each method's error at each step of a window, when the background starts from another time's plume."""
    plume = UrbanPlume(refinement=1, seed=seed)
    history = plume.at_step(-400).series(200, nodes=plume.points[~plume.mask.ravel()])[0][::5]
    members = np.zeros((len(history), plume.size))
    members[:, ~plume.mask.ravel()] = history
    operator = plume.operator(plume.nodes(sensors, seed=seed))
    twin = twin_experiment(plume, plume.initial_state(), steps, sigma=2.0, operator=operator, seed=seed)
    smooth = hv.DiffusionCovariance(plume.shape, members.std(axis=0), length=25, spacing=10, mask=plume.mask)
    taper = hv.Localisation(plume.points, hv.GaspariCohn(200.0), modes="exact")
    covariance = hv.HybridCovariance([(0.7, hv.EnsembleCovariance(members, taper)), (0.3, smooth)])
    background = plume.at_step(-120).initial_state()
    arguments = (background, twin.observations, covariance, plume)
    runs = {
        "no assimilation": hv.cycle(background, {}, covariance, plume, steps=steps).state,
        "cycled 3D-Var": hv.cycle(*arguments).state,
        "3D-FGAT": hv.fgat(*arguments).trajectory,
        "4DEnVar": hv.envar4d(*arguments).trajectory,
        "4D-Var": hv.var4d(*arguments, solver="dual").trajectory,
    }
    return {name: twin.error(states) for name, states in runs.items()}


if __name__ == "__main__":
    for name, (published, *_) in LORENZ_CASES.items():
        scores = [lorenz_score(name, steps=2400, seed=seed) for seed in range(3)]
        print(f"Lorenz-96, {name}: {np.round(scores, 3)}, published {published}", flush=True)
    cases = [plume_errors(seed) for seed in range(5)]
    for name in cases[0]:
        errors = np.array([case[name] for case in cases])
        print(f"plume, {name}: window {errors.mean():.2f}, last step {errors[:, -1].mean():.2f} µg/m³")
