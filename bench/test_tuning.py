"""Tuning against the analysis that it serves, and against the error model, at the paper's size on a synthetic plume."""

import numpy as np
import pytest

import hyvar as hv
from twin_series import Twin


@pytest.mark.parametrize("missing", [0.0, 0.05])
def test_tuning_costs_at_most_twenty_analyses(race, plume, missing):
    twin = Twin(*plume)
    full = twin.observe(200, 0.05, 0)
    gaps = np.random.default_rng(0).random(full.values.shape) < missing
    observations = hv.Observations(np.where(gaps, np.nan, full.values), full.sigma, full.operator)

    def tune():
        return hv.tune(twin.background, observations, twin.points)

    covariance = tune().covariance

    def analyse():
        return hv.var3d(twin.background, observations, covariance).state

    assert twin.error(analyse(), observations) < 0.5
    race(f"tune, 200 sensors, {missing:.0%} missing", tune, {"20 analyses of the series": (analyse, 1, 20)}, rounds=1)


def test_the_error_model_against_the_tuned_hybrid(race, plume):
    background, truth, points = plume
    twin = Twin(background[:100], truth[:100], points)
    observations = twin.observe(200, 0.05, 0)

    def assimilate(covariance):
        return lambda: hv.assimilate(twin.background, observations, points=twin.points, covariance=covariance)

    hybrid = {"the tuned hybrid": (assimilate("auto"), None)}
    race("assimilate, 200 sensors, 100 steps", assimilate("fitted"), hybrid, rounds=1)
