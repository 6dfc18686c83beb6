"""Readings at sensors with what the model says there: all that the error model is fitted to."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import Predictors


class Setting(NamedTuple):
    """What is known before any reading is looked at."""

    #: The distance between neighbouring sites, the width of their network, and the model's width and height.
    spacing: float
    width: float
    domain: float
    height: float
    covariates: tuple[str, ...]
    #: Whether a covariate lacks a value at some node.
    has_gaps: bool
    #: Whether the model has no negative value anywhere.
    is_positive: bool


@dataclass(frozen=True, eq=False)
class SiteSeries:
    """K steps at p sensors."""

    #: (K, p), NaN where missing. `sigma` is (p,) or (K, p), or None if it is not known.
    values: Array
    sigma: Array | None
    predictors: Predictors
    #: (K, f, p): the model, its two smoothings, and the anomalies of those covariates that change.
    steps: Array
    #: Sensors with one label stand at one site, and are left out together.
    sites: Indices
    setting: Setting

    @property
    def present(self) -> Mask:
        return ~np.isnan(self.values)

    @property
    def reports(self) -> Mask:
        """Which sensors have any reading."""
        return np.asarray(self.present.any(axis=0))

    @property
    def site_count(self) -> int:
        return len(np.unique(self.sites))

    def take(self, steps: Indices | slice = slice(None), sensors: Indices | Mask | slice = slice(None)) -> "SiteSeries":
        sigma = self.sigma
        if sigma is not None:
            sigma = (sigma[steps] if sigma.ndim == 2 else sigma)[..., sensors]
        return replace(
            self,
            values=self.values[steps][:, sensors],
            sigma=sigma,
            predictors=self.predictors[sensors],
            steps=self.steps[steps][:, :, sensors],
            sites=self.sites[sensors],
        )

    def without(self, readings: Mask) -> "SiteSeries":
        return replace(self, values=np.where(readings, np.nan, self.values))

    def reporting(self) -> "SiteSeries":
        """Without the sensors that have no reading."""
        return self.take(sensors=np.flatnonzero(self.reports))
