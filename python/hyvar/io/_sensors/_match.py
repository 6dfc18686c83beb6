"""Bring readings to a model's steps, and check that the two are in the same unit."""

import datetime as dt
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, Indices, as_array, finite_array, positive, require, require_memory
from hyvar._warnings import option, warn
from hyvar.io._sensors._log import count
from hyvar.io._sensors._times import parse_stamp

_DAY = 86400.0
_SECONDS = {"": 1.0, "ms": 1e-3, "s": 1.0, "sec": 1.0, "second": 1.0, "m": 60.0, "min": 60.0, "minute": 60.0}
_SECONDS |= {"h": 3600.0, "hour": 3600.0, "d": _DAY, "day": _DAY}
_LONG_UNITS = ((_DAY, " days"), (3600.0, " h"), (60.0, " min"))


@dataclass(frozen=True, eq=False)
class MatchedReadings:
    """Readings arranged by a model's K steps and a table's p sites, as `SensorTable.match` returns them.

    Attributes
    ----------
    values : (K, p) array
        NaN where a site has no reading at a step.
    sigma : (K, p) array or None
        Standard deviations, NaN where `values` is; None if none was given.
    tolerance : float
        The one that was used, in the model's unit of time (seconds for dates).
    unmatched : int array
        Indices, into the table's readings, of those too far from every step.
    notes : tuple of str
        The tolerance, and what was left out or averaged.

    Examples
    --------
    >>> from hyvar.io import SensorTable
    >>> table = SensorTable(sites=("Roof",), site=np.array([0, 0]), times=np.array([0.1, 7.0]),
    ...                     values=np.array([41.5, 37.0]))
    >>> table.match([0.0, 1.0], tolerance=0.25).unmatched.tolist()
    [1]
    """

    values: Array
    sigma: Array | None
    tolerance: float
    unmatched: Indices
    notes: tuple[str, ...]


def _start(value: Any = None) -> str:
    return option("time_origin", value, below="start")


def _tolerance() -> str:
    return option("time_tolerance", below="tolerance")


def time_span(times: Any) -> str:
    """'first to last', for a message."""
    if times.dtype.kind == "M":
        return " to ".join(np.datetime_as_string([times.min(), times.max()], "s")).replace("T", " ") + " UTC"
    return " to ".join(f"{t:.10g}" if times.dtype.kind in "fi" else str(t) for t in (times.min(), times.max()))


def _model_times(times: Any) -> Any:
    array = np.atleast_1d(np.asarray(times))
    if array.ndim != 1 or not len(array):
        raise ValueError(f"times must hold one time for each step, but has shape {array.shape}")
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "s")
    if array.dtype.kind == "O" and hasattr(array[0], "calendar"):
        return array
    if array.dtype.kind in "MU" or isinstance(array[0], dt.date):
        dates = array if array.dtype.kind == "M" else np.array([_date(time, "times") for time in array])
        if np.isnat(dates).any():
            raise ValueError(f"times has no date (NaT) at step {np.argmax(np.isnat(dates))}")
        return dates.astype("datetime64[us]")
    # A float32 time is known to seven digits only, and is meant as the decimal that it prints as.
    return finite_array(array.astype(str).astype(float) if array.dtype == np.float32 else array, "times")


def _date(value: Any, name: str) -> Any:
    stamp = parse_stamp(str(value))
    if stamp is None or stamp.open:
        raise ValueError(f"{name} must be a date like 2024-03-12T00:00, not {str(value)!r}")
    shift = np.timedelta64(round(1e6 * (stamp.seconds - (stamp.offset or 0))), "us")
    return np.datetime64(f"{stamp.year:04}-{stamp.month:02}-{stamp.day:02}") + shift


def _seconds(dates: Any, origin: Any) -> tuple[Array, Any]:
    """Seconds from `origin` in its calendar, and which dates it lacks (they move to the month's end)."""
    if dates.dtype.kind == "M" and isinstance(origin, np.datetime64):
        return (dates - origin) / np.timedelta64(1, "s"), np.zeros(len(dates), dtype=bool)
    cftime = require("cftime", "io")
    if isinstance(origin, np.datetime64):
        origin = cftime.datetime(*origin.item().timetuple()[:6], calendar="proleptic_gregorian")
    unique, codes = np.unique(dates, return_inverse=True)
    seconds, absent = np.empty(len(unique)), np.zeros(len(unique), dtype=bool)
    for i, t in enumerate(unique.astype("datetime64[us]").tolist() if unique.dtype.kind == "M" else unique):
        for day in range(t.day, 0, -1):
            try:
                same = origin.replace(year=t.year, month=t.month, day=day, hour=t.hour, minute=t.minute)
            except ValueError:
                absent[i] = True
                continue
            seconds[i] = (same.replace(second=t.second, microsecond=t.microsecond) - origin).total_seconds()
            break
    return seconds[codes], absent[codes]


def _duration(value: Any) -> float:
    seconds = math.nan
    if isinstance(value, dt.timedelta | np.timedelta64):
        seconds = float(np.timedelta64(value) / np.timedelta64(1, "s"))
    elif found := re.fullmatch(r"(\d*\.?\d+(?:e[+-]?\d+)?|inf)\s*([a-z]*)", str(value).strip().lower()):
        unit = found[2] if found[2] in _SECONDS else found[2].removesuffix("s")
        seconds = float(found[1]) * _SECONDS.get(unit, math.nan)
    if not seconds >= 0:
        raise ValueError(f"{_tolerance()} must be a number of 0 or more, or like 90s, 30min, 2h or 1d, not {value!r}")
    return seconds


def _common_axis(read: Any, model: Any, start: Any) -> tuple[Array, Array, Any]:
    """Readings and steps as numbers on one axis, and which readings fall on a day that the model lacks."""
    dated, model_dated = read.dtype.kind in "MO", model.dtype.kind in "MO"
    nowhere = np.zeros(len(read), dtype=bool)
    if dated == model_dated:
        if start is not None:
            raise ValueError(f"{_start()} is only for matching dates with numbers; leave it out")
        if not dated:
            return read, model, nowhere
        seconds, absent = _seconds(read, model[0])
        return seconds, _seconds(model, model[0])[0], absent
    if start is None:
        raise ValueError(
            f"the readings' times are {'dates' if dated else 'numbers'} ({time_span(read)}) but the model's are "
            f"{'numbers' if dated else 'dates'} ({time_span(model)}); give the date from which the numbers count "
            f"seconds, like {_start('2024-03-12T00:00')}"
        )
    origin = _date(start, _start())
    if dated:
        seconds, absent = _seconds(read, origin)
        return seconds, model, absent
    return read + _seconds(np.array([origin]), model[0])[0], _seconds(model, model[0])[0], nowhere


def _counted_dates(read: Any, model: Any) -> tuple[Any, list[str]]:
    """Numbers as dates, if they are a well-known count that lands among the model's dates."""
    if read.dtype.kind == "f" and model.dtype.kind == "M":
        for what, origin, unit, low, high in (
            ("a spreadsheet's count of days", "1899-12-30", _DAY, 2e4, 8e4),
            ("seconds since 1970", "1970-01-01", 1.0, 1e8, 4e9),
        ):
            if low < read.min() and read.max() < high:
                dates = np.datetime64(origin) + np.round(1e3 * unit * read).astype("timedelta64[ms]")
                if dates.min() <= model.max() and dates.max() >= model.min():
                    return dates, [f"the readings' times were read as {what}"]
    return read, []


def _check_spans(read: Array, model: Array, unit: float) -> None:
    """A model's files name no unit of time, so only the spans can show that it is the second and the table's not."""
    ratio = np.ptp(model) / np.ptp(read) if np.ptp(model) and np.ptp(read) else 1.0
    if abs(math.log(ratio / unit)) < abs(math.log(ratio)):
        warn(
            f"the readings' times ({time_span(read)}) are in units of {unit:g} s, but were matched as they stand with "
            f"the model's ({time_span(model)}); if those are seconds, write the readings' in seconds too"
        )


def _step_axis(read: Any, steps: int, start: Any) -> Array:
    if start is None and read.min() >= 1 and read.max() == steps:
        raise ValueError(
            f"the table's steps run from {time_span(read)} and the model has {steps}, counted from 0; say which "
            f"number the first step has, with {_start(1)} or {_start(0)}"
        )
    if not re.fullmatch(r"-?\d+", str(start or 0)):
        raise ValueError(f"for a table of steps, {_start()} is the first step's number, not {start!r}")
    return int(start or 0) + np.arange(steps, dtype=float)


def match_readings(table: Any, times: Any, tolerance: Any, start: Any, sigma: Any) -> MatchedReadings:
    """See `SensorTable.match`."""
    model, absent = _model_times(times), np.zeros(len(table.values), dtype=bool)
    shape, unit = (len(model), len(table.sites)), ""
    counted: list[str] = []
    require_memory(48.0 * shape[0] * shape[1], f"{shape[0]:,} steps at {shape[1]:,} sites", "match fewer steps")
    if table.times is None:
        if len(model) > 1:
            raise ValueError(f"the table has no times but the model has {len(model)} steps; add a time or step column")
        read, steps = np.zeros(len(table.values)), np.zeros(1)
    elif table.times.dtype.kind == "i":
        read, steps, unit = table.times.astype(float), _step_axis(table.times, len(model), start), " steps"
        model = steps
    else:
        read, counted = _counted_dates(table.times, model) if start is None else (table.times, [])
        if read.dtype.kind == "f" and model.dtype.kind in "MO" and start is not None:
            read = read * table._time_unit
        elif read.dtype.kind == model.dtype.kind == "f" and table._time_unit != 1:
            _check_spans(read, model, table._time_unit)
        read, steps, absent = _common_axis(read, model, start)
        unit = " s" if model.dtype.kind in "MO" or start is not None else ""
    ordered, order = np.unique(steps, return_index=True)
    if len(ordered) < len(steps):
        raise ValueError("several of the model's steps have the same time; match by a step column instead")
    usual = float(np.median(np.diff(ordered))) / 2 if len(steps) > 1 else 0.0
    tolerance = usual if tolerance is None else _duration(tolerance)
    nearest = np.searchsorted((ordered[1:] + ordered[:-1]) / 2, read)
    rounding = 1e-9 * usual + 4 * np.spacing(np.abs(ordered).max())
    # A day that the model's calendar lacks is only near a step that stands for more than a day.
    near = (np.abs(read - ordered[nearest]) <= tolerance + rounding) & (~absent | (tolerance >= _DAY))
    size, unit = next(((s, u) for s, u in _LONG_UNITS if unit == " s" and tolerance >= 2 * s), (1.0, unit))
    within = f"within {tolerance / size:.6g}{unit} of a step"
    if not near.any():
        raise ValueError(
            f"no reading is {within}: the readings run from {time_span(table.times)}, the model from "
            f"{time_span(model)}; check the time zone and unit, or widen {_tolerance()}"
        )
    notes = [f"{near.sum():,} of {count(len(near), 'reading')} lie {within}"]
    if (lacking := absent & ~near).any():
        notes.append(f"left out {count(lacking.sum(), 'reading')} on days that the model's calendar lacks")
    if (far := ~near & ~absent).any() and table.times is not None:
        notes.append(f"left out {count(far.sum(), 'reading')} further from every step ({time_span(table.times[far])})")
    slots = order[nearest[near]] * shape[1] + table.site[near]
    values, spread = _average(slots, table.values[near], _sigma(table, near, sigma), shape)
    if extra := near.sum() - np.isfinite(values).sum():
        notes.append(f"averaged {count(extra, 'reading')} with others of the same site and step")
    return MatchedReadings(values, spread, tolerance, np.flatnonzero(~near), (*notes, *counted))


def _sigma(table: Any, near: Any, default: Any) -> Array | None:
    given = np.full(near.sum(), np.nan) if table.sigma is None else table.sigma[near]
    blank = np.isnan(given)
    if default is not None:
        return np.where(blank, positive(default, "sigma"), given)
    if blank.any() and not blank.all():
        raise ValueError(f"the table has no sigma for {count(blank.sum(), 'reading')}; give {option('sigma')} for them")
    return None if blank.any() else given


def _average(slots: Indices, values: Array, sigma: Array | None, shape: tuple[int, int]) -> tuple[Array, Array | None]:
    """Weighted means. Sigma does not shrink with their number: one site's errors are not independent."""
    filled, group, number = np.unique(slots, return_inverse=True, return_counts=True)
    smallest = np.full(len(filled), np.inf)
    np.minimum.at(smallest, group, 1.0 if sigma is None else sigma)
    weight = np.ones(len(values)) if sigma is None else (smallest[group] / sigma) ** 2
    total = np.bincount(group, weight)
    mean, spread = np.full((2, *shape), np.nan)
    mean.flat[filled] = np.bincount(group, weight * values) / total
    spread.flat[filled] = smallest * np.sqrt(number / total)
    return mean, None if sigma is None else spread


def check_magnitudes(readings: ArrayLike, model: ArrayLike) -> str | None:
    """Warn if readings and the model's values at the sensors seem to be in different units."""
    read, modelled = np.broadcast_arrays(as_array(readings, "readings"), as_array(model, "model"))
    both = np.isfinite(read) & np.isfinite(modelled)
    read, modelled = read[both], modelled[both]
    if not read.any() or not modelled.any():
        return None
    gap = float(np.median(modelled - read))
    (typical, largest), (model_typical, model_largest) = (np.percentile(np.abs(v), [90, 100]) for v in (read, modelled))
    sizes = f"the readings are about {typical:.3g} and the model about {model_typical:.3g} at the sensors"
    if abs(abs(gap) - 273.15) < 25 and min(typical, model_typical) < 60 and max(read.std(), modelled.std()) < 40:
        remedy = option("offset", math.copysign(273.15, gap))
        message = f"{sizes}; is one in °C and the other in K? Convert the readings with {remedy}"
    # One side's typical value against the other's largest: a plume that misses most sensors is no alarm.
    elif typical > 30 * model_largest or model_typical > 30 * largest:
        ratio = model_typical / typical if typical and model_typical else model_largest / largest
        factor = 10.0 ** round(math.log10(ratio))
        message = (
            f"{sizes}, orders of magnitude apart; are their units the same (µg against kg, say)? "
            f"Convert the readings with, for instance, {option('scale', factor)}"
        )
    else:
        return None
    warn(message)
    return message
