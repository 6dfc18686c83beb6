"""Observed values, their errors and their operators."""

from hyvar.observations._errors import checked_error_covariance, checked_sigma, symmetric_matrix, whitening
from hyvar.observations._maps import Identity, LinearMap, MatrixMap, Selection, sparse_rows
from hyvar.observations._operators import as_map, check_count, checked_operator, evaluate, is_nonlinear, linearise
from hyvar.observations._values import Observations, aligned, check_pairing, operator_of, read_values, rows_of
from hyvar.observations._values import rows_with_nan, with_sigma

__all__ = ["Observations"]
