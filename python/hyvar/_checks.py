"""Checks made at the public boundary: of arguments, of memory, and of optional dependencies."""

import importlib
import math
import numbers
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from hyvar._fill import fill_as_nan, is_fill, marked

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]


def is_frame(value: Any) -> bool:
    """Whether this is a pandas table or column."""
    return any(kind.__module__.startswith("pandas") for kind in type(value).__mro__) and hasattr(value, "notna")


def _masking(items: Any) -> bool:
    """Whether a list holds arrays that know what they lack, which NumPy would forget in stacking them."""
    if items and isinstance(items[0], list | tuple):
        return _masking(items[0])
    return any(hasattr(kind, "mask") or hasattr(kind, "attrs") for kind in set(map(type, items)))


def as_array(value: Any, name: str, *, scan: bool = True, single: bool = False) -> Array:
    """C-ordered float64, with NaN for masked entries and NetCDF's fill. Copies only when it must, so never write to it.

    Without `scan`, which spares a pass, the fill of floats is left for the caller to find.
    With `single`, float32 stays so.
    """
    try:
        if type(value) is np.ndarray and value.dtype == np.float64:
            array = value
        elif isinstance(value, list | tuple) and _masking(value):
            array = np.array([as_array(item, "each item", scan=False) for item in value])
        else:
            array = _unmasked(value)
        array = np.asarray(array, dtype=np.float32 if single and array.dtype == np.float32 else np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers ({error})") from None
    array = array if array.flags.aligned else array.copy()
    return fill_as_nan(array) if scan else array


def _unmasked(value: Any) -> Any:
    # A variable of netCDF4 gives a masked array.
    given = np.asanyarray(value)
    array = np.asarray(given)
    if value is None or array.dtype.kind not in "fiubO":
        raise TypeError(f"got {'None' if value is None else array.dtype}")
    missing = np.ma.getmask(given) | marked(array, getattr(value, "attrs", None))
    if array.dtype.kind == "O" and is_frame(value):
        missing = missing | ~np.asarray(value.notna())  # pandas.NA is no float
    if array.dtype.kind == "f" and missing.any():
        array = array.astype(np.float64, order="C")  # the one copy that `as_array` needs
        array[missing] = np.nan
        return array
    return np.where(missing, np.nan, array) if missing.any() else array


def finite_array(value: Any, name: str) -> Array:
    """As `as_array`, refusing NaN and infinity with the position of the first."""
    array = as_array(value, name)
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        kind = "NaN" if np.isnan(np.atleast_1d(array)[where]) else "infinity"
        if is_fill(np.atleast_1d(as_array(value, name, scan=False))[where]):
            kind = "NetCDF's fill value"
        raise ValueError(f"{name} has {kind} at index {list(where)}; every value must be finite")
    return array


def positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
    if float(value) > 1e36 and is_fill(float(value)):
        raise ValueError(f"{name} is {value:g}, which is NetCDF's fill value; it must be a positive number")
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


def float_type(dtype: DTypeLike) -> np.dtype[Any]:
    """float64 or float32, however it is spelt."""
    try:
        known = np.dtype(dtype)
    except (TypeError, ValueError):
        known = np.dtype(object)
    if known not in (np.float64, np.float32):
        raise ValueError(f"dtype must be float64 or float32, not {dtype!r}")
    return known


def count_or_fraction(value: Any, name: str) -> int | float:
    """An int of at least 1 (a count) or a float in (0, 1] (a fraction of the variance)."""
    if not isinstance(value, bool):
        if isinstance(value, numbers.Integral) and int(value) >= 1:
            return int(value)
        if isinstance(value, numbers.Real) and 0 < float(value) <= 1:
            return float(value)
    raise ValueError(f"{name} must be a count (an int, 1 or more) or a fraction in (0, 1], not {value!r}")


_NEGLIGIBLE = 1 << 26


def _fields(path: str) -> dict[str, int]:
    rows = (line.split() for line in Path(path).read_text().splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows}


def available_memory() -> float:
    """Bytes that this process can still take, within its container's limit; infinite if unknown."""
    try:
        free = 1024.0 * _fields("/proc/meminfo")["MemAvailable"]
    except (OSError, KeyError):
        try:
            return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        except (AttributeError, OSError, ValueError):
            return float("inf")
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        return min(free, limit - _fields("/sys/fs/cgroup/memory.stat")["anon"])
    except (OSError, KeyError, ValueError):
        return free


def fits(size: float) -> bool:
    """Whether `size` more bytes can be allocated."""
    return size < _NEGLIGIBLE or size <= available_memory()


def require_memory(size: float, what: str, advice: str) -> None:
    """Raise MemoryError, with the size and what to change, unless `size` bytes are available."""
    if not fits(size):
        free = available_memory() / 1e9
        raise MemoryError(f"{what} needs {size / 1e9:,.1f} GB, but {free:,.1f} GB is available; {advice}")


def require(module: str, extra: str) -> Any:
    """Import an optional module, or say in one line how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].removesuffix("modules")
        raise ImportError(
            f'this needs {package}, which is in the hyvar[{extra}] extra: run pip install ".[{extra}]" '
            "in the hyvar folder"
        ) from error
