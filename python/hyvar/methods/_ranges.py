"""Keeping an analysis in range: bounds, and the log transform."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices, as_array, positive
from hyvar._labelled import is_labelled
from hyvar.observations import LinearMap


@dataclass(frozen=True)
class LogTransform:
    """Analyse u = log(x + offset) in place of x, so that errors are relative and x stays above -offset.

    Build the covariance from ``transform.forward(history)``. Background, observations, sigma and the
    result stay in the field's own units. The operator must select or interpolate.

    Parameters
    ----------
    offset : float
        The level below which differences stop mattering, such as a detection limit. It is in the field's unit, and is
        zero or positive.

    See Also
    --------
    var3d : Takes this as its `transform`.

    Examples
    --------
    >>> transform = hv.LogTransform(offset=1.0)
    >>> transform.inverse(transform.forward([0.0, 9.0])).round(6)
    array([0., 9.])
    """

    offset: float = 0.0

    def __post_init__(self) -> None:
        if self.offset != 0:
            positive(self.offset, "an offset that is not zero")

    def forward(self, values: Any, name: str = "the field") -> Any:
        """Transform a field to log(values + offset).

        Parameters
        ----------
        values : array or xarray object
            The field, in its own unit. Every value must be above -offset, or NaN.
        name : str
            An error message calls the values by this name.

        Returns
        -------
        array or xarray object
            The logarithms, with the shape and any labels of `values`.
        """
        if is_labelled(values) and hasattr(values, "data_vars"):
            return values.map(self.forward)
        shifted = as_array(values, name) + self.offset
        if np.any(shifted <= 0):
            raise ValueError(
                f"{name} reaches {np.nanmin(shifted) - self.offset:g}, but the log transform needs values above "
                f"{0 - self.offset:g}; raise its offset"
            )
        return values.copy(data=np.log(shifted)) if is_labelled(values) else np.log(shifted)

    def inverse(self, values: Any) -> Any:
        """Undo `forward`, by returning exp(values) - offset.

        Parameters
        ----------
        values : array or xarray object
            The logarithms, of any shape.
        """
        return np.exp(values) - self.offset

    def _slope(self, state: Array) -> Array:
        return state + self.offset

    def _shifted(self, state: Array, change: Array) -> Array:
        return state + (state + self.offset) * np.expm1(change)


def check_transform(transform: Any, operator: LinearMap | None = None) -> None:
    if not isinstance(transform, LogTransform):
        raise ValueError(f"transform must be hv.LogTransform(offset=...), not {transform!r}")
    if operator is not None and not np.allclose(operator.apply(np.ones((1, operator.shape[1]))), 1):
        raise ValueError("the log transform needs an operator that selects or interpolates: its rows must add up to 1")


def checked_bounds(bounds: Any, size: int) -> tuple[Array, Array] | None:
    """(lower, upper), each a number or one value for each node, with infinity where there is no bound."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"bounds must be a (lower, upper) pair, with None for no bound, not {bounds!r}")
    lower, upper = (
        as_array(default if side is None else side, "bounds")
        for side, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if {lower.shape, upper.shape} - {(), (size,)}:
        raise ValueError(f"each bound must be a number or have shape ({size},), not {lower.shape} and {upper.shape}")
    if not np.all(lower <= upper):
        raise ValueError("a lower bound is above its upper bound, or is NaN")
    return lower.copy(), upper.copy()


def clip(state: Array, increment: Array, bounds: tuple[Array, Array] | None) -> Indices:
    """Move the state into the bounds in place, the increment with it, and count the nodes moved at each step."""
    counts = np.zeros(len(state), dtype=np.int64)
    if bounds is not None:
        for k, row in enumerate(state):
            inside = np.clip(row, *bounds)
            counts[k] = np.count_nonzero(np.abs(inside - row) > 0)
            increment[k] += inside - row
            row[:] = inside
    return counts


def clip_members(members: Array, bounds: Any) -> int:
    """Move every member into a user's bounds in place, and count the values moved."""
    if bounds is None:
        return 0
    return int(clip(members, np.zeros(members.shape), checked_bounds(bounds, members.shape[1])).sum())
