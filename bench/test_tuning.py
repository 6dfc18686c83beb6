"""Tuning against the analysis that it serves, at the paper's size. The plume is synthetic."""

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
