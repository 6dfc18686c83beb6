"""Observed values, their errors and their operators."""

from hyvar.observations._values import Observations

__all__ = ["Observations"]
