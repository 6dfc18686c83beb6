"""The EnKF's update of all its members, made in the array that is returned."""

from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, require_memory
from hyvar._labelled import Form
from hyvar.covariance import Covariance, ObservedCovariance
from hyvar.innovations import Readings, read_background
from hyvar.methods._labelled_options import check_options
from hyvar.methods._result import Analysis, of_each_step
from hyvar.methods._setup import Setup
from hyvar.methods._var3d import var3d
from hyvar.observations import LinearMap
from hyvar.solvers import Solution, SolverOptions, reweight

_SETTINGS = {"alpha", "solver", "tolerance", "max_iterations", "huber"}


def analyse_members(
    members: Array, readings: Readings, covariance: Covariance, rng: np.random.Generator, in_place: bool, **options: Any
) -> Analysis:
    """What `var3d` gives for a step for each member, each with its own noisy readings.

    Unlike `var3d`, it keeps no increments and no factorisation. With `in_place`, it may overwrite the members.
    """
    H = readings.linear
    if H is None or not set(options) <= _SETTINGS or options.get("solver") == "local":
        perturbed = readings.replace(_perturbed(readings, len(members), rng), readings.given.operator)
        return var3d(members, perturbed, covariance, **options)
    solution = _solve(members, readings, H, covariance, rng, SolverOptions(**options))
    observed = ObservedCovariance(covariance, H)
    require_memory(0 if in_place else members.nbytes, "the analysed ensemble", "use fewer members")
    state = members if in_place else members.copy()
    with kernels.serial_blas:
        observed.add_increments(solution.coefficients, solution.in_control_space, state)
    return of_each_step(Form(), solution, None, np.zeros(len(state), np.int64), state=state, increment=None)


def _perturbed(readings: Readings, count: int, rng: np.random.Generator) -> Array:
    """yⱼ = y + εⱼ, where the εⱼ are drawn from R and then given zero mean."""
    values = readings.noise(count, rng)
    mean = values.mean(axis=0)
    values += readings.values
    values -= mean
    return values


def _solve(
    members: Array,
    readings: Readings,
    H: LinearMap,
    covariance: Covariance,
    rng: np.random.Generator,
    options: SolverOptions,
) -> Solution:
    """Steps 1 and 3 of `analyse_3d`. The solver's matrices are freed on return, before the result needs room."""
    prior = read_background(members, covariance)
    check_options(covariance, None, {})
    solver = Setup(covariance, H, readings.given.error_covariance, options, None, None, None, False).solver
    y = _perturbed(readings, len(members), rng)
    with kernels.blas_for(len(y) * H.work):
        Hx = prior.seen_by(H, y)
    with kernels.blas_for(solver.setup_work):
        solution = solver.solve(y, Hx, readings.sigma, len(y))[0]
        if options.huber is not None:
            reweight(solver, solution, y - Hx, readings.sigma)
    return solution
