"""Keeping an analysis in range: bounds, and the log transform."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices, as_array, positive
from hyvar._labelled import is_labelled
from hyvar.methods._single import narrowed


@dataclass(frozen=True)
class LogTransform:
    """Analyse u = log(x + offset) in place of x, so that errors are relative and x stays above -offset.

    Build the covariance from ``transform.forward(history)``. The background, the readings, sigma and the result stay in
    the field's own unit. The cost is the background term in u plus the misfit of H x to the readings, so a reading may
    be zero or negative, and H may be any linear operator.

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
        array = as_array(values, name)
        self._check(array, name)
        logs = np.log(array + self.offset)
        return values.copy(data=logs) if is_labelled(values) else logs

    def inverse(self, values: Any) -> Any:
        """Undo `forward`, by returning exp(values) - offset.

        Parameters
        ----------
        values : array or xarray object
            The logarithms, of any shape.
        """
        # `positive` copies a strided view, which NumPy before 2.0.2 would not always round alike.
        return np.exp(np.positive(values)) - self.offset

    def _check(self, values: Array, name: str) -> None:
        if np.any(values <= -self.offset):
            raise ValueError(
                f"{name} reaches {np.nanmin(values):g}, but the log transform needs values above "
                f"{0 - self.offset:g}; raise its offset"
            )

    def _slope(self, state: Array) -> Array:
        return state + self.offset

    def _shifted(self, state: Array, change: Array) -> Array:
        return state + (state + self.offset) * np.expm1(change)

    def _update(self, background: Array, change: Array, state: Array) -> Array:
        """Write the background, with this change in its logarithm, to `state`, and give the increment."""
        if state.dtype == np.float32:
            wide = np.empty(state.shape)
            increment = narrowed(self._update(background, change, wide), np.float32, "the analysis", beside=wide)
            least = np.nextafter(np.float32(-self.offset), np.float32(np.inf))
            np.maximum(narrowed(wide, np.float32, "the analysis"), least, out=state)
            return increment
        # Adding an increment that is nearly all of the field would leave nothing but rounding error.
        low = np.nonzero(change < -10) if change.min(initial=0) < -10 else (slice(0),)
        remains = self._slope(background[low]) * np.exp(change[low]) - self.offset
        increment = self._slope(background) * np.expm1(change)
        np.add(background, increment, out=state)
        state[low] = remains
        np.maximum(state, np.nextafter(-self.offset, np.inf), out=state)
        return increment


def check_transform(transform: Any) -> None:
    if not isinstance(transform, LogTransform):
        raise ValueError(f"transform must be hv.LogTransform(offset=...), not {transform!r}")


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
    limits, moved = checked_bounds(bounds, members.shape[1]), 0
    if limits is not None:
        for member in members:
            moved += int(np.count_nonzero((member < limits[0]) | (member > limits[1])))
            np.clip(member, *limits, out=member)
    return moved


def centre_within(members: Array, centre: Array, bounds: tuple[Array, Array] | None) -> Array:
    """The nearest members whose mean is `centre`, and which are within the bounds wherever that is."""
    members = members + (centre - members.mean(axis=0))
    if bounds is None:
        return members
    lower, upper = (np.broadcast_to(limit, centre.shape) for limit in bounds)
    astray = ((members < lower) | (members > upper)).any(axis=0) & (lower <= centre) & (centre <= upper)
    if astray.any():
        # They are all shifted by one amount and clipped. The mean rises with the amount, so bisection finds it.
        own, limits, wanted = members[:, astray], (lower[astray], upper[astray]), centre[astray]
        shift, width = np.zeros(len(wanted)), np.ptp(own, axis=0)
        for _ in range(55):
            width = width / 2
            shift += width * np.sign((wanted - np.clip(own + shift, *limits)).sum(axis=0))
        members[:, astray] = np.clip(own + shift, *limits)
    return members
