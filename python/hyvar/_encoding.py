"""From the numbers that a NetCDF variable stores to its values: packing, marks of missing data, and valid ranges.

The NetCDF library and xarray each apply only some of these, and not the same ones.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hyvar._checks import Array
from hyvar._fill import FILL

PACKING = ("scale_factor", "add_offset", "_Unsigned")
MARKS = ("_FillValue", "missing_value")
VALID = ("valid_min", "valid_max", "valid_range")
RANGES = (*VALID, "actual_range")
# NetCDF's default fill for floats is 9.97e36, and is found in files that declare another or none.
_FLOAT_FILL = (9.9e36, 1e37)


def without_fill(values: Array) -> Array:
    """With NaN for NetCDF's default fill, which its library and xarray leave in place unless a file declares it."""
    if np.fmax.reduce(values, None, initial=0) < 1e36 and np.fmin.reduce(values, None, initial=0) > -1e36:
        return values
    sizes = np.abs(values)
    fill = (sizes >= _FLOAT_FILL[0]) & (sizes < _FLOAT_FILL[1])
    return np.where(fill, np.nan, values) if fill.any() else values


def default_fill(dtype: np.dtype[Any]) -> Any:
    """What NetCDF leaves in a cell of this type that was never written."""
    if dtype.kind == "f":
        return FILL
    wide = dtype.itemsize == 8
    return np.iinfo(dtype).max - wide if dtype.kind == "u" else np.iinfo(dtype).min + 1 + wide


def numbers_in(attribute: Any) -> Any:
    """An attribute as a row of numbers, even if it was written as text. It is empty if there are none."""
    values = np.ravel([] if attribute is None else attribute)
    if values.dtype.kind in "fiu":
        return values
    try:
        return np.array([float(word.rstrip("fF")) for word in " ".join(values.astype(str)).replace(",", " ").split()])
    except ValueError:
        return np.zeros(0)


class Encoding:
    """How one variable is stored. `undone` is xarray's record of what it has already decoded, if anything."""

    def __init__(self, dtype: np.dtype[Any], attrs: Mapping[str, Any], undone: Mapping[str, Any]) -> None:
        self._attrs = attrs = {key: undone[key] for key in (*PACKING, *MARKS) if undone.get(key) is not None} | {
            **attrs
        }
        #: Whether a file gave the type, and not an object made or changed in memory.
        self.from_file = "dtype" in undone and np.dtype(undone["dtype"]).kind in "fiu"
        self._stored = self._meant = np.dtype(undone["dtype"] if self.from_file else dtype).newbyteorder("=")
        sign = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower())
        if sign and self._stored.kind != "f":
            self._meant = np.dtype(f"{sign}{self._stored.itemsize}")
        self._packed = "scale_factor" in attrs or "add_offset" in attrs
        self._unpacked = any(key in undone for key in PACKING[:2])
        self._scale, self._offset = self._factor("scale_factor", 1), self._factor("add_offset", 0)

    def _factor(self, key: str, default: int) -> Any:
        if key not in self._attrs:
            return default
        if len(given := numbers_in(self._attrs[key])) != 1 or not np.isfinite(given[0]):
            raise ValueError(f"its {key} is {self._attrs[key]!r}, but must be one number")
        return given[0] if given.dtype.kind == "f" else np.float64(given[0])

    def _as_stored(self, numbers: Any) -> Array:
        """Numbers from attributes, which often have another type than the values that they describe."""
        if self._meant.kind == "f":
            with np.errstate(over="ignore"):
                return np.asarray(numbers.astype(self._meant), float)
        numbers, turn = numbers.astype(float), 2.0 ** (8 * self._meant.itemsize)
        if self._meant == self._stored:
            return np.asarray(numbers)
        return (
            np.where(numbers < 0, numbers + turn, numbers)
            if self._meant.kind == "u"
            else numbers - turn * (numbers >= turn / 2)
        )

    def _marks(self) -> Array:
        marks = [numbers_in(self._attrs.get(key)) for key in MARKS]
        if self._stored.kind == "f":
            # Unless it was scaled since, `without_fill` finds it.
            marks.append(np.array([default_fill(self._stored)] * self._unpacked))
        elif not len(marks[0]):
            # A byte has few values to spare, so only a file's own default is taken for a mark.
            kinds = {self._meant, self._stored} if self._stored.itemsize > 1 else [self._meant] * self.from_file
            marks += [np.array([default_fill(kind)]) for kind in kinds]
        every = np.concatenate([self._as_stored(own) for own in marks])
        return np.unique(every[~np.isnan(every)])

    def _limits(self) -> list[tuple[int, float, bool]]:
        """For each end of the valid range: -1 or 1, its value, and whether that is in packed units."""
        both = numbers_in(self._attrs.get("valid_range"))
        ends = (both[:1], both[1:]) if len(both) == 2 else [numbers_in(self._attrs.get(key))[:1] for key in VALID[:2]]
        limits = []
        for side, end in zip((-1, 1), ends, strict=True):
            if len(end) and (
                self.from_file
                or self._packed
                or self._stored.kind != "f"
                or end.dtype.str[1:] not in ("i1", "i2", "u1", "u2")
            ):
                # CF wants the packed type. Files that give floats instead, as NCEP's do, mean the unpacked values.
                packed = not (self._packed and self._stored.kind != "f" and end.dtype.kind == "f")
                limits.append((side, float(self._as_stored(end)[0] if packed else end[0]), packed))
        # Ends in the wrong order are a mistake, such as 0 and 255 in signed bytes, and would leave no data.
        return [] if len(limits) == 2 and limits[0][1] > limits[1][1] else limits

    def values(self, held: Any, ranged: bool = True) -> tuple[Array, int]:
        """What was read as float64, with NaN for all that is not data; and how many lay outside the valid range."""
        held = np.asarray(held)
        if held.dtype.kind in "iu" and self._meant != self._stored and not self._unpacked:
            held = held.astype(self._meant)
        with np.errstate(over="ignore", invalid="ignore"):
            unpacked = held * self._scale + self._offset if self._packed and not self._unpacked else held
        values = without_fill(np.array(unpacked, dtype=float))
        if self._packed and not self._unpacked and held.dtype.kind == "f":
            values[np.isnan(without_fill(held))] = np.nan
        scale, offset = float(self._scale), float(self._offset)

        def slack(value: float) -> float:
            """How far rounding can move an unpacked value from the packed one that it stands for."""
            rounding = np.finfo(np.result_type(unpacked.dtype, np.float32)).eps * (abs(value) + abs(offset))
            return max(abs(scale) / 2, rounding / 2) if self._stored.kind != "f" else 2 * rounding

        for mark in self._marks():
            if self._unpacked:
                values[np.abs(values - (mark * scale + offset)) <= slack(mark * scale + offset)] = np.nan
            else:
                # xarray may have rounded a wide integer to a float.
                with np.errstate(over="ignore"):
                    values[held == (held.dtype.type(mark) if held.dtype.kind == "f" else mark)] = np.nan
        outside = 0
        for side, limit, packed in self._limits() if ranged else ():
            if packed and not self._unpacked:
                beyond = held > limit if side > 0 else held < limit
            else:
                side, limit = (side * int(np.sign(scale)), limit * scale + offset) if packed else (side, limit)
                beyond = side * (values - limit) > slack(limit)
            if np.any(beyond):
                outside += int(np.count_nonzero(~np.isnan(values[beyond])))
                values[beyond] = np.nan
        return values, outside
