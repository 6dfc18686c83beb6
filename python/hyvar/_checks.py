"""Conversion and validation of arguments, done once at the public boundary."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]


def is_frame(value: Any) -> bool:
    """Whether this is a pandas table or column."""
    return any(kind.__module__.startswith("pandas") for kind in type(value).__mro__) and hasattr(value, "notna")


def as_array(value: Any, name: str) -> Array:
    """C-ordered float64, with masked entries as NaN. Copies only when it must, so never write to it."""
    if isinstance(value, list | tuple) and value and isinstance(value[0], np.ma.MaskedArray):
        value = np.ma.stack(value)
    try:
        # pandas.NA is no float.
        array = np.where(value.notna(), value, np.nan) if is_frame(value) else np.asarray(value)
        if value is None or array.dtype.kind not in "fiubO":
            raise TypeError(f"got {'None' if value is None else array.dtype}")
        if np.ma.is_masked(value):
            array = np.where(value.mask, np.nan, array)
        array = np.asarray(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers ({error})") from None
    return array if array.flags.aligned else array.copy()


def finite_array(value: Any, name: str) -> Array:
    """As `as_array`, refusing NaN and infinity with the position of the first."""
    array = as_array(value, name)
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        kind = "NaN" if np.isnan(np.atleast_1d(array)[where]) else "infinity"
        raise ValueError(f"{name} has {kind} at index {list(where)}; every value must be finite")
    return array


def positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
    return float(value)


def whole(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """One of a fixed set of words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def count_or_fraction(value: Any, name: str) -> int | float:
    """An int of at least 1 (a count) or a float in (0, 1] (a fraction of the variance)."""
    if not isinstance(value, bool):
        if isinstance(value, numbers.Integral) and int(value) >= 1:
            return int(value)
        if isinstance(value, numbers.Real) and 0 < float(value) <= 1:
            return float(value)
    raise ValueError(f"{name} must be a count (an int, 1 or more) or a fraction in (0, 1], not {value!r}")
