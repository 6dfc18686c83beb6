"""Tuning, the held-out score and the gross-error check on either side of each size at which their method changes.

The fields are synthetic, so the true covariance is known, and each answer is held against its dense formula.
"""

import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import hyvar as hv
from hyvar import kernels
from hyvar.covariance import Domain, Pairs, Places, StaticTerm
from hyvar.diagnostics import diagnose
from hyvar.innovations import _screening, _tiles
from hyvar.tuning import build_covariance, cross_validate
from hyvar.tuning._gaps import holes_like_gaps
from hyvar.tuning._search import Workload

SIDE = 36
GRID = np.indices((SIDE, SIDE)).reshape(2, -1).T.astype(float)
NODES = len(GRID)
ALL = np.eye(NODES)


def rms(values):
    return np.sqrt(np.nanmean(values**2))


def stationary(side, correlation, rng):
    """A draw on a side × side grid, for a function of the offsets along the two axes."""
    offsets = np.fft.fftfreq(2 * side, 1 / (2 * side))
    spectrum = np.fft.rfft2(correlation(*np.meshgrid(offsets, offsets, indexing="ij"))).real.clip(0)
    return np.fft.irfft2(np.fft.rfft2(rng.standard_normal((2 * side,) * 2)) * np.sqrt(spectrum))[:side, :side].ravel()


def left_out(system, departures, sites):
    """Each site's residuals and their standard deviations, from the inverse of each step's whole system."""
    residuals, std = np.full((2, *departures.shape), np.nan)
    for step, row in enumerate(departures):
        seen = np.flatnonzero(~np.isnan(row))
        inverse = np.linalg.inv(system[np.ix_(seen, seen)])
        weights = inverse @ row[seen]
        residuals[step, seen], std[step, seen] = weights / inverse.diagonal(), inverse.diagonal() ** -0.5
        for site in np.flatnonzero(np.bincount(sites[seen]) > 1):
            own = sites[seen] == site
            error = np.linalg.inv(inverse[np.ix_(own, own)])
            residuals[step, seen[own]], std[step, seen[own]] = error @ weights[own], np.sqrt(error.diagonal())
    return residuals, std


def covariance_of(kind, rng):
    members = np.cos(GRID @ rng.normal(0, 0.15, (2, 20)) + rng.uniform(0, 6, 20)).T
    return {
        "static": lambda: build_covariance(np.zeros(NODES), GRID, static_length=4.0, trend_level=3.0),
        "low rank": lambda: build_covariance(members, GRID, static_length=0),
        "localised": lambda: build_covariance(members, GRID, cutoff=30.0),
        "grid": lambda: hv.DiffusionCovariance((SIDE, SIDE), 1.0, length=4.0, order=2),
    }[kind]()


@pytest.mark.parametrize(
    ("kind", "tolerance"), [("static", 0.02), ("low rank", 1e-6), ("localised", 0.1), ("grid", 0.03)]
)
def test_a_large_network_is_scored_against_its_real_neighbours(kind, tolerance, rng, monkeypatch):
    monkeypatch.setattr(_tiles, "WIDEST", 400)  # so that so few sensors need tiles
    covariance, nodes = covariance_of(kind, rng), rng.permutation(NODES)[:1050]
    matrix, sites = (covariance @ ALL[:, nodes])[nodes] / 2, np.r_[np.arange(1040), np.arange(10)]
    values = covariance.sample(2, seed=1)[:, nodes] / 2**0.5 + 0.2 * rng.standard_normal((2, 1050))
    values[1, rng.random(1050) < 0.2] = np.nan
    found = cross_validate(np.zeros(NODES), hv.Observations(values, 0.2, nodes), covariance, sites=sites, alpha=2.0)
    residuals, std = left_out(matrix + 0.04 * np.eye(1050), values, sites)
    assert_allclose(found.departures, values)
    assert rms(found.residuals - residuals) < 3 * tolerance * rms(residuals)
    assert found.rms == pytest.approx(rms(residuals), rel=tolerance)
    assert_allclose(found.std, std, rtol=3 * tolerance)


def test_a_sample_of_a_very_large_network_scores_as_the_whole_would(rng):
    x = np.arange(30_000.0)
    covariance = build_covariance(np.zeros(len(x)), x, static="exponential", static_length=50.0)
    steps = np.sqrt(1 - np.exp(-2 / 50)) * rng.standard_normal(len(x))
    values = np.convolve(steps, np.exp(-np.arange(600) / 50))[: len(x)]
    found = cross_validate(np.zeros(len(x)), hv.Observations(values, 1e-6), covariance)
    # An exponential correlation on a line is a Markov chain, so only the two neighbours matter.
    inner = found.sensors[(found.sensors > 0) & (found.sensors < len(x) - 1)]
    expected = values[inner] - (values[inner - 1] + values[inner + 1]) / (2 * np.cosh(1 / 50))
    assert 3000 < len(inner) < 5000
    assert_allclose(found.residuals[0, np.isin(found.sensors, inner)], expected, atol=1e-6)


def test_a_moving_network_is_scored_step_by_step(rng):
    covariance, nodes = covariance_of("localised", rng), np.tile(np.arange(NODES), 2)
    values = covariance.sample(20, seed=1)[:, nodes]
    values[np.arange(20)[:, None] != rng.integers(20, size=len(nodes))] = np.nan
    found = cross_validate(
        np.zeros(NODES), hv.Observations(values, 0.1, nodes), covariance, sites=np.arange(len(nodes))
    )
    system = (covariance @ ALL)[np.ix_(nodes, nodes)] + 0.01 * np.eye(len(nodes))
    assert_allclose(found.residuals, left_out(system, values, np.arange(len(nodes)))[0][:, found.sensors], atol=1e-5)


def test_the_degrees_of_freedom_of_a_large_network_need_no_right_sigma(rng):
    covariance = covariance_of("static", rng)
    matrix, before = covariance @ ALL, 5 * rng.standard_normal(NODES)
    gain = np.linalg.solve(matrix + 0.09 * ALL, matrix)
    found = diagnose(before, before - gain @ before, 0.3, covariance)
    assert found.degrees_of_freedom == pytest.approx(np.trace(gain), rel=0.02)


@pytest.mark.parametrize("kind", ["static", "low rank", "localised", "grid", "costly grid"])
def test_the_check_of_a_large_network_finds_what_the_whole_system_finds(kind, rng, monkeypatch):
    covariance, nodes = covariance_of(kind.removeprefix("costly "), rng), rng.permutation(NODES)[:600]
    # Too small for the comparison with the background to find.
    errors = np.where(rng.random(600) < 0.03, rng.choice([-2.0, 2.0], 600), 0)
    values = covariance.sample(seed=1)[nodes] + 0.05 * rng.standard_normal(600) + errors
    values[::50] = np.nan

    def rejected():
        observations = hv.Observations(values, 0.05, nodes)
        return hv.var3d(np.zeros(NODES), observations, covariance, background_check=4.0, solver="dual").rejected

    whole = rejected()
    for module, name, value in (
        (_screening, "MOST_BUDDIES", 500),
        (_tiles, "WIDEST", 300),
        (_screening, "WIDEST", 300),
    ):
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(_tiles, "_COSTLY", 0 if "costly" in kind else np.inf)
    tiled, planted = rejected(), (errors != 0) & ~np.isnan(values)
    assert tiled[planted].mean() > 0.85 and tiled[~planted].sum() <= 2
    assert np.count_nonzero(tiled != whole) <= 3


def test_the_check_goes_on_above_three_thousand_sensors(rng):
    points = rng.random((3100, 2))
    covariance = hv.DistanceCovariance(points, 1.0, hv.SOAR(0.3))
    planted = rng.random(3100) < 0.02
    values = np.sin(4 * points).sum(axis=1) / 2 + 0.05 * rng.standard_normal(3100) + planted
    observed = hv.covariance.ObservedCovariance(covariance, hv.observations.as_map(None, 3100))
    assert_allclose(_screening.gross_errors(observed, values[None], np.full(3100, 0.05), None, 1.0, 5.0)[0], planted)


@pytest.mark.parametrize(("count", "faults"), [(250, 0.0), (265, 0.0), (900, 0.0), (900, 0.02)])
def test_a_static_fit_is_near_the_true_covariance_at_any_size(count, faults, rng):
    truth = 300 + stationary(SIDE, lambda a, b: np.exp(-np.hypot(a, b) / 8), rng)
    nodes, others = np.split(rng.permutation(NODES), [count])
    values = truth[nodes] + 0.1 * rng.standard_normal(count)
    faulty = values + 20 * (rng.random(count) < faults)
    tuned = hv.tune(np.zeros(NODES), hv.Observations(faulty, None, nodes), GRID)
    own = hv.var3d(np.zeros(NODES), hv.Observations(values, tuned.sigma, nodes), tuned.covariance)
    matrix = np.exp(-cdist(GRID, GRID[nodes]) / 8)
    best = 300 + matrix @ np.linalg.solve(matrix[nodes] + 0.01 * np.eye(count), values - 300)
    assert rms((own.state - truth)[others]) < 1.05 * rms((best - truth)[others])
    # Roughness can pass for noise, so what the readings fix is the interval of a new reading.
    misses = own.state - truth + 0.1 * rng.standard_normal(NODES)
    assert 0.9 < np.mean((np.abs(misses) < 1.96 * np.hypot(own.std(), tuned.sigma))[others]) < 0.99


@pytest.fixture(scope="module")
def image():
    """A rough field with two scales, stretched at 30°, with a slope and a wide gap."""
    rng, points = np.random.default_rng(0), np.indices((80, 80)).reshape(2, -1).T.astype(float)

    def correlation(a, b):
        distance = np.hypot((a * 3**0.5 + b) / 2 / 3**0.5, (b * 3**0.5 - a) / 2 * 3**0.5)
        return np.exp(-distance / 3) + np.exp(-distance / 20)

    truth = 40 + points[:, 0] / 10 + stationary(80, correlation, rng)
    observations = hv.Observations(np.where(np.hypot(*(points - 45).T) < 18, np.nan, truth))
    return points, observations, hv.tune(np.zeros(len(points)), observations, points)


def test_an_image_gets_its_stretch_and_settings_that_rebuild_it(image, tmp_path):
    points, _, tuned = image
    settings = {name: value for name, value in tuned.settings.items() if name != "sigma"}
    assert settings["static"] == "exponential" and settings["trend_level"] > 40
    assert settings["static_stretch"] == pytest.approx(3, rel=0.2)
    assert settings["static_angle"] == pytest.approx(30, abs=5)
    hv.save_covariance(tuned.covariance, tmp_path / "b.npz")
    unit = np.arange(len(points)) == 3000
    for other in (build_covariance(np.zeros(len(points)), points, **settings), hv.load_covariance(tmp_path / "b.npz")):
        assert_allclose(other @ unit, tuned.covariance @ unit, rtol=1e-13)


def test_an_image_s_settings_depend_on_no_unit_order_or_number_of_threads(image, rng):
    points, observations, tuned = image
    order, threads = rng.permutation(len(points)), kernels.set_threads(1)
    try:
        other = hv.tune(np.zeros(len(points)), hv.Observations(1e3 * observations.values[order]), points[order] / 100)
    finally:
        kernels.set_threads(threads)
    scales = {"static_length": 0.01} | dict.fromkeys(["inflation", "sigma", "trend_level", "trend_slope"], 1e3)
    expected = {name: value * scales[name] if name in scales else value for name, value in tuned.settings.items()}
    assert other.settings.keys() == expected.keys()
    for name, value in expected.items():
        assert other.settings[name] == (pytest.approx(value, rel=0.02) if isinstance(value, float) else value)
    assert other.cross_validated_error == pytest.approx(tuned.cross_validated_error, rel=0.01)


def test_holes_are_as_wide_as_the_gaps_and_are_cut_only_if_those_are_wide(rng):
    points = np.indices((100, 100)).reshape(2, -1).T / 100
    assert holes_like_gaps(points[rng.random(len(points)) < 0.6], points, rng) is None
    widths = []
    for radius in (0.08, 0.24):
        sensors = points[np.hypot(*(points - 0.5).T) > radius]
        holes = holes_like_gaps(sensors, points, rng)
        rims, insides = (np.split(lists.items, lists.starts[1:-1]) for lists in holes)
        assert not any(np.intersect1d(rim, inside).size for rim, inside in zip(rims, insides, strict=True))
        widths.append(np.mean([np.ptp(sensors[inside], axis=0).mean() for inside in insides]))
    assert widths == pytest.approx([2 * 0.08, 2 * 0.24], rel=0.5)


def test_the_flags_of_a_run_repeat_a_shaped_covariance(rng):
    truth = 300 + stationary(SIDE, lambda a, b: np.exp(-np.hypot(a / 2, 2 * b) / 8), rng)
    observed = np.where(rng.random(NODES) < 0.7, np.nan, truth)[None]
    with pytest.warns(hv.HyvarWarning, match="one state"):
        first = hv.assimilate(np.zeros((1, NODES)), observed, points=hv.Points(GRID), covariance="auto")
    words = shlex.split(first.summary["tuned_flags"])
    options = {name[2:].replace("-", "_"): value for name, value in zip(words[::2], words[1::2], strict=True)}
    assert {"static_stretch", "static_angle", "trend_level", "trend_slope"} < set(options)
    with pytest.warns(hv.HyvarWarning, match="one state"):
        again = hv.assimilate(np.zeros((1, NODES)), observed, points=hv.Points(GRID), **options)
    assert_allclose(again.state, first.state, rtol=1e-12)


def test_the_new_settings_mean_what_they_say():
    settings = {"static_stretch": 4.0, "static_angle": 90.0, "trend_level": 3.0, "trend_slope": 2.0, "inflation": 1.5}
    own = GRID[::50]
    covariance = build_covariance(np.zeros(len(own)), own, static="exponential", static_length=5.0, **settings)
    offsets = (own - (own.min(axis=0) + own.max(axis=0)) / 2) / np.hypot(*np.ptp(own, axis=0)) * 2
    expected = 1.5**2 * np.exp(-cdist(own / [2.5, 10], own / [2.5, 10])) + 9 + 4 * offsets @ offsets.T
    assert_allclose(covariance @ np.eye(len(own)), expected)

    domain = Domain(np.zeros(len(own)), own, None)
    places, term = Places(domain, np.arange(len(own))), StaticTerm.of(settings | {"hybrid_weight": 0.0})
    assert_allclose(term.pairwise(places).between(term.pairwise(places)), term.between(Pairs(places, places)))


def test_on_a_sphere_the_angle_is_from_east_towards_north():
    points = hv.sphere_points([60, 60.01, 59.99, 60.01, 59.99], [20, 20.02, 19.98, 19.98, 20.02])
    settings = {"static": "exponential", "static_length": 1.0, "static_stretch": 4.0, "static_angle": 45.0}
    correlations = build_covariance(np.zeros(5), points, **settings) @ np.eye(5)[0]
    assert_allclose(-np.log(correlations[1:]), 1.112 * 2**0.5 * np.array([0.5, 0.5, 2, 2]), rtol=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"static": "modes"}, "static must be"),
        ({"static_stretch": 0}, "static_stretch"),
        ({"static_stretch": 2, "static_vertical_length": 1}, "two horizontal"),
        ({"static_angle": np.nan}, "static_angle"),
        ({"trend_level": -1}, "trend_level"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        build_covariance(np.zeros(NODES), GRID, **settings)


def test_a_costly_covariance_must_earn_its_cost():
    """The members miss this field's error altogether, so a static part that depends on distance gains much."""
    x, rng = np.linspace(0, 20, 80), np.random.default_rng(0)
    background = np.sin(x + rng.uniform(0, 6, (4, 1)))
    observations = hv.Observations(background + np.sin(x / 2 + rng.normal(0, 0.02, (4, 80))), 0.02)
    keywords = {"members": None, "fields": None, "seed": 0}
    assert hv.tune(background, observations, x).settings["static_length"] > 0
    assert hv.tuning.tune_for(10**10, background, observations, x, **keywords).settings["static_length"] == 0
    # The score is damped, so no gain reaches this price.
    assert Workload(100_000, 200, 200).price({"static_length": 0.0}) > 50
