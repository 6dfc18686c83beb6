"""A synthetic model whose level and contrasts are wrong, with sensors that stand between its nodes."""

import numpy as np
import pandas as pd
import xarray as xr

AXIS = np.linspace(0, 100, 16)


def rough(rng, count, length):
    """Fields on the grid with an exponential correlation and a variance of 1."""
    xy = np.column_stack([axis.ravel() for axis in np.meshgrid(AXIS, AXIS)])
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / length))
    values = (rng.normal(size=(count, len(xy))) @ root.T).reshape(count, len(AXIS), len(AXIS))
    return xr.DataArray(values, {"time": np.arange(count, dtype=float), "y": AXIS, "x": AXIS}, ("time", "y", "x"))


class Biased:
    """truth = level + 5 + 0.4 × the model's contrasts + 0.7 × its anomalies + `hills` × hills + errors."""

    def __init__(self, steps=1, sensors=30, seed=0, hills=0.0, noise=0.3, level=100.0):
        rng = np.random.default_rng(seed)
        mean, persisting = rough(rng, 2, 25.0)
        anomalies = 2 * rough(rng, steps, 25.0) * (steps > 1)
        self.hills = (500 + 100 * rough(rng, 1, 5.0)[0]).drop_vars("time").rename("hills")
        errors = 0.5 * rough(rng, steps, 30.0) + 0.7 * persisting.drop_vars("time")
        mean = 5 * mean.drop_vars("time")
        self.model = (anomalies + mean + level).rename("c").assign_attrs(units="ppb")
        self.truth = 0.7 * anomalies + level + 5 + 0.4 * mean + hills * (self.hills - 500) + errors
        self._rng, self._noise = rng, noise
        self.sites = self.places(rng.uniform(0, 100, (sensors, 2)))
        self.readings = self.read(self.sites)

    @staticmethod
    def places(xy):
        return pd.DataFrame({"site": [f"S{number}" for number in range(len(xy))], "x": xy[:, 0], "y": xy[:, 1]})

    def read(self, sites):
        """A long table in order of time and then of site."""
        seen = self.truth.interp(sites.set_index("site").to_xarray()).transpose("time", "site")
        seen = seen + self._rng.normal(0, self._noise, seen.shape)
        return seen.to_dataframe("value").reset_index()[["time", "site", "x", "y", "value"]]

    def error(self, state):
        return float(np.sqrt(((state - self.truth) ** 2).mean()))
