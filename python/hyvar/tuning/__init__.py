"""Choose a covariance from the observations, and measure any covariance on sites that it has not seen."""

from hyvar.tuning._build import assemble, build_covariance
from hyvar.tuning._cross_validate import HeldOut, cross_validate, cross_validate_at
from hyvar.tuning._blend import Z95
from hyvar.tuning._conditioned import Conditioned, ExactlyConditioned, LocallyConditioned, Prediction
from hyvar.tuning._error_model import sampled_steps
from hyvar.tuning._findings import findings, sentences
from hyvar.tuning._gross_errors import background_check, fit_robustly
from hyvar.tuning._refits import FEW_SITES, Refits
from hyvar.tuning._rivals import clusters, rival_errors, rms, site_labels
from hyvar.tuning._site_series import Setting, SiteSeries
from hyvar.tuning._tune import Tuning, tune, tune_for

__all__ = ["HeldOut", "Tuning", "build_covariance", "cross_validate", "tune"]
