"""Series cut in two, a background and a truth, with random sensors. Shared with bench/accuracy.py."""

import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import hyvar as hv
from hyvar.models import UrbanPlume


@dataclass
class Twin:
    background: np.ndarray
    truth: np.ndarray
    points: object

    @classmethod
    def halves(cls, states, points):
        half = len(states) // 2
        return cls(states[:half], states[half : 2 * half], points)

    @property
    def size(self):
        """The root mean square of the background's error."""
        return float(np.sqrt(np.nanmean((self.truth - self.background) ** 2)))

    def observe(self, count, noise, seed):
        """Sensors at random nodes, with a sigma of `noise` times the background's error."""
        rng = np.random.default_rng(seed)
        nodes = rng.choice(np.flatnonzero(np.isfinite(self.truth[0])), count, replace=False)
        sigma = noise * self.size
        values = self.truth[:, nodes] + sigma * rng.standard_normal((len(self.truth), count))
        return hv.Observations(values, sigma, nodes)

    def unobserved(self, observations):
        return np.setdiff1d(np.flatnonzero(np.isfinite(self.truth[0])), observations.operator)

    def error(self, state, observations):
        """The error left at unobserved nodes, as a share of the background's."""
        nodes = self.unobserved(observations)
        left, before = (np.linalg.norm((x - self.truth)[:, nodes]) for x in (state, self.background))
        return left / before

    def error_with(self, covariance, observations, **options):
        return self.error(hv.var3d(self.background, observations, covariance, **options).state, observations)

    def coverage(self, result, observations):
        """The share of unobserved values inside their 95% interval."""
        inside = np.abs(result.state - self.truth) <= 1.96 * result.std()
        return inside[:, self.unobserved(observations)].mean()

    def truncated_svd(self):
        return hv.TruncatedSVD(self.background, rank=round(0.29 * len(self.background)))

    def paper(self):
        """Algorithm 1 with 40 members (or every step, if fewer) and three cosine modes over the domain."""
        across = self.points.horizontal if isinstance(self.points, hv.Points) else self.points[:, :2]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hv.HyvarWarning)
            taper = hv.Localisation(self.points, hv.CosineTaper(np.ptp(across, axis=0).max()), modes=3)
        members = hv.sample_ensemble(self.background, min(40, len(self.background)), "independent")
        return hv.EnsembleCovariance(members, taper)


def with_gross_errors(observations, seed):
    """The same readings with 5% of them off by 50 sigma, and which those are."""
    rng = np.random.default_rng(seed)
    bad = rng.random(observations.values.shape) < 0.05
    values = observations.values + bad * rng.choice([-50, 50], bad.shape) * observations.sigma
    return hv.Observations(values, observations.sigma, observations.operator), bad


@cache
def cylinder(data):
    """Speed at the distinct nodes."""
    from hyvar.io import open_series

    parts = [open_series(data / "cylinder" / name, "Velocity", magnitude=True) for name in ("background", "observed")]
    points, nodes = np.unique(parts[0].points, axis=0, return_index=True)
    return Twin(*(part.read()[:, nodes] for part in parts), points)


@cache
def saline(data, field="SoluteMassFraction"):
    from hyvar.io import open_series

    series = open_series(data / "saline", field)
    return Twin.halves(series.read(), series.points)


@cache
def city(data):
    """Synthetic: a large-eddy simulation among made-up buildings."""
    import xarray as xr

    with xr.open_dataset(data / "city" / "tracer.nc") as cells:
        return Twin.halves(cells["tracer"].to_numpy().astype(float), np.column_stack([cells[axis] for axis in "xyz"]))


@cache
def iris(name, field):
    import iris_sample_data

    from hyvar.io import open_series

    series = open_series(Path(iris_sample_data.path) / name, field)
    return Twin.halves(series.read(), series.points)


def a1b():
    return iris("A1B_north_america.nc", "air_temperature")


def ostia():
    return iris("ostia_monthly.nc", "surface_temperature")


@cache
def plume(steps=160, nodes=1500, refinement=1):
    """Synthetic."""
    return Twin.halves(*UrbanPlume(refinement=refinement, seed=0).series(steps, nodes=nodes))


def gaussian(seed=0, nodes=300, steps=30, length=0.15):
    """Synthetic draws with a SOAR correlation and an uneven spread, and the true B of their errors."""
    rng = np.random.default_rng(seed)
    points = rng.random((nodes, 2))
    distance = np.linalg.norm(points[:, None] - points, axis=2) / length
    spread = 0.5 + points[:, 0]
    matrix = np.outer(spread, spread) * (1 + distance) * np.exp(-distance)
    states = rng.standard_normal((2 * steps, nodes)) @ np.linalg.cholesky(matrix + 1e-10 * np.eye(nodes)).T
    return Twin.halves(states + 10, points), 2 * matrix
