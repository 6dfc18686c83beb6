"""NetCDF's default fill values, which stand for "never written" in whatever array they have reached."""

from typing import Any

import numpy as np

FILL = 9.969209968386869e36
# As text files round it. Other numbers of this size are left alone, since a variance may well be one.
_ROUNDED = np.array([FILL, 9.9692e36, 9.969e36, 9.97e36])
# The library has none that it trusts for bytes. In a list, a 32-bit integer has become a 64-bit one.
_WHOLE = {
    "i2": [-32767],
    "u2": [65535],
    "i4": [-2147483647],
    "u4": [4294967295],
    "i8": [-2147483647, -9223372036854775806],
    "u8": [18446744073709551614],
}
# A run stays in the cache, and is too short for BLAS to wake its threads.
_RUN = 8192


def is_fill(values: Any) -> Any:
    """Which of these floats are the default fill, of either sign."""
    sizes = np.abs(values)
    found = np.asarray((sizes > 9.96e36) & (sizes < 9.98e36))
    found[found] = np.any(np.abs(np.asarray(sizes)[found, None] / _ROUNDED - 1) < 2e-7, axis=-1)
    return found


def fill_as_nan(array: Any) -> Any:
    """A contiguous array of floats itself, after one quick pass, or a copy with NaN for the fill if it has any."""
    flat, result = array.reshape(-1), array
    for start in range(0, len(flat), _RUN):
        run = flat[start : start + _RUN]
        if not float(np.vdot(run, run)) < 1e73 and np.fmax.reduce(np.abs(run)) > 9e36 and (found := is_fill(run)).any():
            result = array.copy() if result is array else result
            result.reshape(-1)[start : start + _RUN][found] = np.nan
    return result


def marked(array: Any, attributes: Any) -> Any:
    """Where an array, in its own type, has the default fill of integers or a value that its attributes call missing."""
    marks = _WHOLE.get(array.dtype.str[1:], [])
    if attributes and isinstance(attributes, dict):
        declared = (np.ravel(attributes.get(key, [])) for key in ("_FillValue", "missing_value"))
        marks = marks + [mark for own in declared if own.dtype.kind in "fiu" for mark in own]
    found: Any = False
    for mark in marks:
        found = found | (array == (array.dtype.type(mark) if array.dtype.kind == "f" else mark))
    return found
