"""Run under mpiexec by test_mpi.py. Each check compares this rank's share with the serial result."""

import itertools

import numpy as np
import scipy.sparse
from mpi4py import MPI

import hyvar as hv
from hyvar._parallel import Ranks
from hyvar.tuning import build_covariance, cross_validate

comm, rng, NODES = MPI.COMM_WORLD, np.random.default_rng(0), 900
points = rng.random((NODES, 3))
history = 10 + rng.normal(size=(30, 25)) @ np.sin(4 * rng.normal(size=(25, 3)) @ points.T)
background, truth = history[:4], history[-4:] + rng.normal(size=(4, NODES))
truth[1, ::200] = truth[2, 300:] = np.nan
# Uneven, scattered shares. Of three ranks, one has no nodes; the last rank has no sensors.
owner = rng.choice(comm.size, NODES, p={1: [1], 2: [0.7, 0.3], 3: [0.6, 0, 0.4]}[comm.size])
mine, everything = np.flatnonzero(owner == comm.rank), np.arange(NODES)
sensors = np.flatnonzero(owner == 0)[:25]
checks = 0


def same(share, serial, label):
    global checks
    assert np.abs(share - serial[..., mine]).max(initial=0) <= 1e-8 * np.abs(serial).max(), label
    checks += 1


def covariance(kind, nodes, comm):
    members = hv.sample_ensemble(history[:, nodes], 8, "independent", comm=comm, ids=nodes)
    if kind == "svd":
        return hv.TruncatedSVD(history[:, nodes], rank=0.95, comm=comm)
    modes = {"modes": (4, 2), "fraction": 0.9}.get(kind, "exact")
    taper = hv.Localisation(points[nodes], hv.GaspariCohn(1.4), hv.InverseQuadratic(0.7), modes=modes, comm=comm)
    B = hv.EnsembleCovariance(members, None if kind == "plain" else taper)
    return (
        hv.HybridCovariance([(0.6, B), (0.4, hv.DistanceCovariance(points[nodes], 2.0, hv.SOAR(0.2)))])
        if kind == "hybrid"
        else B
    )


def observed(network, nodes, steps=slice(None)):
    if network == "field":
        return hv.Observations(truth[steps, nodes], 2.0)
    own = np.intersect1d(sensors, nodes)
    return hv.Observations(truth[steps, own], 2.0, np.searchsorted(nodes, own))


def compare(kind, network, label, **options):
    serial = hv.var3d(background, observed(network, everything), covariance(kind, everything, None), **options)
    result = hv.var3d(background[:, mine], observed(network, mine), covariance(kind, mine, comm), comm=comm, **options)
    same(result.increment, serial.increment, label)
    same(result.std(), serial.std(), label)
    assert np.allclose(result.cost, serial.cost) and np.array_equal(result.clipped, serial.clipped), label
    return result, serial


def refused(function, message):
    try:
        function()
    except ValueError as error:
        assert message in str(error), error
    else:
        raise AssertionError(f"no error about {message}")


# Precise sensors on every rank beside ordinary ones, and fields in different units.
sigma, unit = np.where(everything % 300, 2.0, 1e-12), np.where(everything % 2, 1e-9, 1.0)
for solver in ("direct", "cg"):
    share, serial = (
        hv.var3d(
            (background * unit)[:, nodes],
            hv.Observations((truth * unit)[:, nodes], (sigma * unit)[nodes]),
            hv.TruncatedSVD((history * unit)[:, nodes], 9, fields=nodes % 2, comm=own),
            solver=solver,
            comm=own,
        )
        for nodes, own in ((mine, comm), (everything, None))
    )
    same(share.increment / unit[mine], serial.increment / unit, "precise sensors")

for method in ("coherent", "independent", "mean"):
    same(
        hv.sample_ensemble(history[:, mine], 7, method, 3, comm=comm, ids=mine),
        hv.sample_ensemble(history, 7, method, 3),
        method,
    )

for kind, network in itertools.product(["plain", "modes", "fraction", "svd", "exact", "hybrid"], ["field", "sensors"]):
    compare(kind, network, (kind, network))
# Many sensors on every rank, an empty corner, and a covariance with a term of low rank.
crowd = np.flatnonzero(points[:, :2].max(axis=1) > 0.4)[::2]
found = []
for nodes, group in (everything, None), (mine, comm):
    own = np.intersect1d(crowd, nodes)
    parts = covariance("plain", nodes, group), hv.DistanceCovariance(points[nodes, :2], 2.0, hv.SOAR(0.1))
    readings = hv.Observations(truth[0, own], 0.5, np.searchsorted(nodes, own))
    B = hv.HybridCovariance(zip((0.1, 1.0), parts, strict=True))
    found.append(hv.var3d(background[0, nodes], readings, B, solver="local", comm=group))
same(found[1].increment, found[0].increment, "local")
same(found[1].std(), found[0].std(), "local")

for solver, network in itertools.product(["direct", "dual", "cg", "lbfgs"], ["field", "sensors"]):
    compare("modes", network, (solver, network), solver=solver, tolerance=1e-11)
compare("modes", "field", "huber", huber=1.5, bounds=(5, None))
result, serial = compare("hybrid", "sensors", "checked", background_check=3.0)
same(result.members(3, seed=1), serial.members(3, seed=1), "members")

# Sensors whose stencils span ranks.
H, values = scipy.sparse.random(20, NODES, 0.005, format="csr", random_state=0), rng.normal(size=(4, 20))
for kind in ("modes", "hybrid"):
    serial = hv.var3d(background, hv.Observations(values, 1.0, H), covariance(kind, everything, None))
    shared = hv.Observations(values, 1.0, H[:, mine], replicated=True)
    same(
        hv.var3d(background[:, mine], shared, covariance(kind, mine, comm), comm=comm).increment, serial.increment, kind
    )

# Logarithms: a divided field, gathered sensors, stencils within each rank, and stencils that span ranks.
log, options = hv.LogTransform(30.0), {"alpha": 400.0, "huber": 1.5}
compare("plain", "field", "log of a field", transform=log, **options)
compare("hybrid", "sensors", "log at sensors", transform=log, background_check=3.0, **options)
pairs = [np.flatnonzero(owner == rank)[:40].reshape(-1, 2) for rank in range(comm.size)]
within = np.eye(NODES)[np.vstack(pairs)].mean(axis=1)
local = np.flatnonzero(within[:, mine].any(axis=1))
for matrix, rows, replicated in ((within, local, False), (H.toarray(), slice(None), True)):
    seen = history[-4:] @ matrix.T
    whole, share = (
        hv.Observations(seen, 1.0, matrix),
        hv.Observations(seen[:, rows], 1.0, matrix[rows][:, mine], replicated=replicated),
    )
    serial = hv.var3d(background, whole, covariance("plain", everything, None), transform=log, **options)
    result = hv.var3d(background[:, mine], share, covariance("plain", mine, comm), transform=log, comm=comm, **options)
    same(np.array([result.state, result.std()]), np.array([serial.state, serial.std()]), ("log", replicated))
# On every rank, a pair of precise readings that conflict, and so cancel, beside an ordinary one and a missing one.
at = np.concatenate([own[0, [0, 0, 1, 1]] for own in pairs if len(own)])
seen, errors = (np.tile(own, len(at) // 4) for own in ([-25.0, 400, 14, np.nan], [1e-2, 1e-2, 1, 1]))
ours, options = owner[at] == comm.rank, {"transform": log, "alpha": 400.0, "huber": 1.5}
ordinary = hv.Observations(seen[2::4], 1.0, at[2::4])
share = hv.Observations(seen[ours], errors[ours], np.searchsorted(mine, at[ours]))
for kind in ("plain", "hybrid"):
    serial = hv.var3d(background[0], ordinary, covariance(kind, everything, None), **options)
    result = hv.var3d(background[0, mine], share, covariance(kind, mine, comm), comm=comm, **options)
    same(result.state, serial.state, ("conflict", kind))

for terms in rng.normal(size=(8, 5000)):
    assert Ranks(comm).total(np.split(terms, [1777, 1800][: comm.size - 1])[comm.rank]) == terms.sum()

# Tuning, with each rank's own sensors and an estimated sigma, and with sensors that span ranks.
rows = np.sort(rng.choice(NODES, 20, replace=False))
readings, own = history[::-1, rows] + rng.normal(size=(30, 20)), np.isin(rows, mine)
for whole, share in (
    (
        hv.Observations(readings, operator=rows),
        hv.Observations(readings[:, own], operator=np.searchsorted(mine, rows[own])),
    ),
    (
        hv.Observations(history[::-1] @ H.T, 0.5, H),
        hv.Observations(history[::-1] @ H.T, 0.5, H[:, mine], replicated=True),
    ),
):
    serial, tuned = hv.tune(history, whole, points), hv.tune(history[:, mine], share, points[mine], comm=comm)
    assert tuned.settings == serial.settings and np.isclose(tuned.cross_validated_error, serial.cross_validated_error)
    result = hv.var3d(history[:, mine], tuned.observations, tuned.covariance, comm=comm)
    same(result.increment, hv.var3d(history, serial.observations, serial.covariance).increment, "tuned")

# Fields in blocks, of which the first rank lacks one; fields in turn; and a single state, with no spread.
blocks = np.where(everything > np.flatnonzero(owner == 0).max() - 40 * (comm.size == 1), "a", "b")
for members, fields in ((history, blocks), (history, everything % 2), (history[:1], blocks)):
    options = {"cutoff": 0.9, "static_floor": 0.3}
    whole = build_covariance(members, points, fields=fields, **options)
    B = build_covariance(members[:, mine], points[mine], fields=fields[mine], comm=comm, **options)
    result = hv.var3d(background[:, mine], observed("sensors", mine), B, comm=comm)
    same(result.increment, hv.var3d(background, observed("sensors", everything), whole).increment, "built")
    serial = cross_validate(background, observed("sensors", everything), whole, fields=fields)
    score = cross_validate(background[:, mine], observed("sensors", mine), B, fields=fields[mine], comm=comm)
    assert np.allclose(score.residuals, serial.residuals, equal_nan=True) and np.isclose(score.error, serial.error)

if comm.size > 1:
    whole, B = (
        build_covariance(history[:, own], points[own], static_length=0, comm=c)
        for own, c in ((everything, None), (mine, comm))
    )
    result = hv.var3d(background[:, mine], observed("sensors", mine), B, comm=comm)
    same(result.increment, hv.var3d(background, observed("sensors", everything), whole).increment, "diagonal")

    # A large field is scored on a sample of whole sites. Each position here has two nodes, on different ranks.
    x = np.repeat(np.linspace(0, 1, 40_000), 2)
    ids = np.arange(comm.rank, len(x), comm.size)
    B = hv.EnsembleCovariance([np.sin(900 * x[ids]), np.cos(900 * x[ids])], comm=comm)
    field, sent = hv.Observations(np.sin(900 * x[ids]), 0.1), Ranks.sent
    score = cross_validate(np.zeros(len(ids)), field, B, points=x[ids], comm=comm)
    assert Ranks.sent - sent < 130 * 20_000 / comm.size, "more than the sample crossed ranks"
    scored = x[np.concatenate(comm.allgather(ids))[score.sensors]]
    assert set(np.unique(scored, return_counts=True)[1]) == {2} and np.histogram(scored, 5, (0, 1))[0].min() > 600
    assert np.allclose(score.departures, np.sin(900 * scored)) and np.isclose(score.error, 0.5**0.5, rtol=0.03)

    # Tuning and the check of a large network, with a wide gap, give what they give on one process.
    x = np.linspace(0, 1, 13_000)
    ids, noise = np.arange(comm.rank, len(x), comm.size), np.random.default_rng(1).normal(0, 0.1, len(x))
    values = np.where(np.abs(x - 0.5) < 0.01, np.nan, np.sin(90 * x) + noise + (np.arange(len(x)) % 500 == 7))
    serial = hv.tune(np.zeros(len(x)), hv.Observations(values), x)
    tuned = hv.tune(np.zeros(len(ids)), hv.Observations(values[ids]), x[ids], comm=comm)
    assert tuned.settings == serial.settings and np.isclose(tuned.cross_validated_error, serial.cross_validated_error)
    B = hv.EnsembleCovariance([np.sin(90 * x[ids]), -np.sin(90 * x[ids])], comm=comm)
    result = hv.var3d(np.zeros(len(ids)), hv.Observations(values[ids], 0.1), B, background_check=5.0, comm=comm)
    assert np.array_equal(result.rejected, (ids % 500 == 7) & ~np.isnan(values[ids]))

    # The last rank has nothing but land.
    sea = np.where(owner == comm.size - 1, np.nan, history)
    serial = hv.var3d(sea[:4], observed("field", everything), hv.EnsembleCovariance(sea))
    B = hv.EnsembleCovariance(sea[:, mine], comm=comm)
    result = hv.var3d(sea[:4, mine], observed("field", mine), B, comm=comm)
    same(np.nan_to_num(result.state), np.nan_to_num(serial.state), "land")

    B = covariance("modes", mine, comm)
    sent = Ranks.sent
    hv.var3d(background[0, mine], observed("field", mine, 0), B, comm=comm)
    assert Ranks.sent - sent < 8 * (64**2 + 64) + 2000, "more than the Hessian and the gradient crossed ranks"

    spoilt = background[:, mine].copy()
    if comm.rank == comm.size - 1:
        spoilt[1, 2] = np.inf
    refused(lambda: hv.var3d(spoilt, observed("field", mine), B, comm=comm), "infinity at step 1")
    refused(lambda: hv.sample_ensemble(spoilt, 2, comm=comm), "infinity at step 1")
    refused(lambda: hv.Localisation(spoilt[:2].T, hv.GaspariCohn(1), comm=comm), "infinity")
    refused(lambda: hv.sample_ensemble(history[:, mine], 4 + comm.rank, comm=comm), "same on every rank")
    refused(lambda: hv.var3d(background[:, mine], observed("field", mine), B), "pass comm=")
    refused(lambda: cross_validate(background[:, mine], observed("field", mine), B), "pass comm=")
    alone = hv.TruncatedSVD(history[:, :5], rank=2)
    refused(lambda: hv.var3d(np.zeros(5), hv.Observations(np.ones(5), 1.0), alone, comm=comm), "given comm=")

if comm.reduce(1) == comm.size:
    print(f"{checks} checks passed")
