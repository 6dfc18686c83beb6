"""Choose a covariance from the observations, and measure any covariance on sites that it has not seen."""

from hyvar.tuning._build import assemble, build_covariance
from hyvar.tuning._cross_validate import HeldOut, cross_validate
from hyvar.tuning._tune import Tuning, tune

__all__ = ["HeldOut", "Tuning", "build_covariance", "cross_validate", "tune"]
