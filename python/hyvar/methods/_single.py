"""Results in single precision, and refusing those that it cannot hold."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hyvar._checks import Array
from hyvar._warnings import warn
from hyvar.covariance import ObservedCovariance, root_of

# Below this, float32 has fewer digits for the values that are smaller still.
_SMALLEST = 1e-35
_ADVICE = "rescale the field, or use dtype=np.float64"


@contextmanager
def refusing_overflow(what: str) -> Iterator[None]:
    try:
        with np.errstate(over="raise"):
            yield
    except FloatingPointError:
        raise ValueError(f"{what} is too large for float32; {_ADVICE}") from None


def _largest(values: Array) -> float:
    return max(float(np.fmax.reduce(values, None, initial=0)), -float(np.fmin.reduce(values, None, initial=0)))


def narrowed(values: Array, dtype: Any, what: str, beside: Array | None = None) -> Array:
    """`values` in the result's type. They may all underflow only if they are to be added to larger ones `beside`."""
    if values.dtype == dtype:
        return values
    if 0 < _largest(values) < _SMALLEST and (beside is None or _largest(beside) < _SMALLEST):
        raise ValueError(f"{what} is too small for float32; {_ADVICE}")
    with refusing_overflow(what):
        return values.astype(dtype)


def inward(bounds: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
    """The nearest bounds within these that float32 can hold, so that rounding never moves a value out."""
    if bounds is None:
        return None
    with np.errstate(over="ignore"):
        lower, upper = (side.astype(np.float32) for side in bounds)
    above = np.where(lower.astype(np.float64) < bounds[0], np.nextafter(lower, np.float32(np.inf)), lower)
    below = np.where(upper.astype(np.float64) > bounds[1], np.nextafter(upper, np.float32(-np.inf)), upper)
    if np.any(np.isposinf(above) | np.isneginf(below)):
        raise ValueError(f"a bound is too large for float32; {_ADVICE}")
    # Bounds that pin a node to one value may have no float32 between them.
    room = above <= below
    return np.where(room, above, lower).astype(np.float64), np.where(room, below, upper).astype(np.float64)


def check_resolution(values: Array, predicted: Array, sigma: Array) -> None:
    """Refuse readings that float32 cannot hold, and warn if a float32 state would round away what they show.

    It looks at the first step, and at no more than about a thousand sensors.
    """
    some = slice(None, None, values.shape[1] // 1000 + 1)
    seen, errors = values[0, some].astype(np.float64), np.atleast_2d(sigma)[0, some]
    signal = np.maximum(np.abs(seen - predicted[0, some]), errors)
    if np.any((seen != 0) & (np.maximum(np.abs(seen), signal) < _SMALLEST)):
        raise ValueError(f"the observations and their sigma are too small for float32; {_ADVICE}")
    if 10 * np.count_nonzero(2.0**-24 * np.abs(seen) > 0.05 * signal) > np.count_nonzero(~np.isnan(signal)):
        warn(
            "the field is so large beside sigma and its corrections that a float32 state rounds them away, though the "
            "increment keeps them; subtract a reference value from the field, or use dtype=np.float64"
        )


def update_single(
    observed: ObservedCovariance, coefficients: Array, in_control_space: bool, background: Array, state: Array
) -> Array:
    """As `observed.update`, for a float32 state. What must be done in double is done a few steps at a time."""

    def update(span: slice) -> Array:
        with refusing_overflow("the analysis"):
            increment = observed.update(coefficients[span], in_control_space, background[span], state[span])
        return narrowed(increment, np.float32, "the analysis", beside=state[span])

    root, steps = root_of(observed.covariance), max(64, 2**20 // max(state.shape[1], 1))
    if len(state) <= steps or (root is not None and root.single is not None):
        return update(slice(None))
    increment = np.empty_like(state)
    for first in range(0, len(state), steps):
        increment[first : first + steps] = update(slice(first, first + steps))
    return increment
