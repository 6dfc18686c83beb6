"""What a NetCDF variable's dimensions and coordinates mean, by the CF conventions and by common usage."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hyvar._checks import Array, finite_array
from hyvar._extras import require
from hyvar.io._geometry import Cloud, Geometry
from hyvar.io._grids import Curvilinear, Layered, Rectilinear

# NetCDF's default fill is 9.97e36, and is found in files that declare another or none.
_UNLABELLED_FILL = 9.9e36
_NAMES = {
    "time": r"t|time\w*|\w+_time|tstep|step|date|month|year|day|record",
    "member": r"members?|number|reali[sz]ations?|ens|ensemble\w*|\w+_members?|members?_\w+|mem",
    "latitude": r"(nav_|x|[tu])?lat(itude)?s?(_\w+)?",
    "longitude": r"(nav_|x|[tu])?lon(g|gitude)?s?(_\w+)?",
    "x": r"n?x[a-z]?|x_\w+|i|cols?|easting|west_east\w*|projection_x_coordinate",
    "y": r"n?y[a-z]?|y_\w+|j|rows?|northing|south_north\w*|projection_y_coordinate",
    "z": r"n?z[a-z]?|z_\w+|k|\w*lev\w*|lay\w*|depth\w*|height\w*|alt\w*|pres\w*|isobaric\w*|bottom_top\w*",
}
_BARE_COORDINATES = ("lat", "lon", "latitude", "longitude", "x", "y")
_UNITS = {"latitude": r"degrees?_?n(orth)?", "longitude": r"degrees?_?e(ast)?", "time": r"\w+ since .*"}


def text(variable: Any, attribute: str) -> str:
    """An attribute as text; empty if it or the variable is absent."""
    return str(variable.getncattr(attribute)) if variable is not None and attribute in variable.ncattrs() else ""


def numbers(values: Any) -> Array:
    """Decoded values as float64, with every kind of fill as NaN."""
    array = np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)
    return np.where((np.abs(array) >= _UNLABELLED_FILL) & (np.abs(array) < 1e37), np.nan, array)


def _is_numeric(variable: Any) -> bool:
    return getattr(variable.datatype, "kind", "") in ("f", "i", "u")


def _marked(variable: Any, role: str) -> bool:
    """Whether a variable's attributes say that it has the role."""
    standard = text(variable, "standard_name")
    return bool(
        re.fullmatch(_UNITS.get(role, "(?!)"), text(variable, "units").strip().lower())
        or standard == {"member": "realization"}.get(role, role)
        or text(variable, "axis").lower() == {"time": "t", "member": "e"}.get(role, role)
        or (role == "z" and text(variable, "positive"))
    )


def _named(name: str, role: str) -> bool:
    return bool(re.fullmatch(_NAMES[role], name.lower()))


def data_variables(dataset: Any) -> list[str]:
    """The numeric variables that are not coordinates, bounds or connectivity."""
    support = set(dataset.dimensions)
    for name, variable in dataset.variables.items():
        for key in variable.ncattrs():
            if key in ("bounds", "climatology") or key.endswith(("coordinates", "_connectivity")):
                support.update(text(variable, key).split())
        if any(_marked(variable, role) for role in _UNITS) or name.lower() in _BARE_COORDINATES:
            support.add(name)
    return [n for n, v in dataset.variables.items() if n not in support and v.ndim and _is_numeric(v)]


@dataclass(frozen=True, eq=False)
class Axes:
    """The roles of one variable's dimensions. `space` is slowest first; any other has length one."""

    time: str | None
    member: str | None
    space: tuple[str, ...]
    geometry: Geometry


def _dimension(dataset: Any, dimensions: list[str], role: str) -> str | None:
    marked = (d for d in dimensions if _marked(dataset.variables.get(d), role))
    found = [*marked, *(d for d in dimensions if _named(d, role))]
    return max(found, key=lambda d: len(dataset.dimensions[d]) > 1, default=None)


def _coordinate(dataset: Any, variable: Any, role: str, allowed: Callable[[Any], bool]) -> Any:
    """The variable that gives one coordinate of another: marked as such, or failing that so named."""
    listed = [*text(variable, "coordinates").split(), *variable.dimensions]
    candidates = [v for v in dataset.variables.values() if _is_numeric(v) and allowed(v) and v is not variable]
    candidates.sort(key=lambda v: (v.name not in listed, text(v, "standard_name") != role))
    unmarked = (v for v in candidates if _named(v.name, role) and "grid_" not in text(v, "standard_name"))
    return next((v for v in candidates if _marked(v, role)), next(unmarked, None))


def _ticks(dataset: Any, dimension: str) -> Array:
    variable = dataset.variables.get(dimension)
    if variable is not None and variable.dimensions == (dimension,) and _is_numeric(variable):
        return numbers(variable[:])
    return np.arange(len(dataset.dimensions[dimension]), dtype=float)


def _unrotate(mapping: Any, north: Array, east: Array) -> tuple[Array, Array]:
    """True latitude and longitude on a grid whose pole has been moved."""
    pole, shift = (
        np.radians(float(mapping.grid_north_pole_latitude)),
        float(mapping.grid_north_pole_longitude),
    )
    north, east = np.radians(north), np.radians(east - float(text(mapping, "north_pole_grid_longitude") or 0))
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, z = np.sin(pole) * x - np.cos(pole) * z, np.cos(pole) * x + np.sin(pole) * z
    return np.degrees(np.arcsin(np.clip(z, -1, 1))), (np.degrees(np.arctan2(y, x)) + shift) % 360 - 180


def _surface(dataset: Any, variable: Any, free: list[str], time: str | None) -> tuple[list[str], Any]:
    """The horizontal dimensions and their layout, where coordinate variables give them."""

    def spatial(candidate: Any) -> bool:
        return 1 <= len(set(candidate.dimensions) - {time}) <= 2 and set(candidate.dimensions) <= {
            *free,
            time,
        }

    def at_first_step(found: Any) -> tuple[list[str], Array]:
        index = tuple(0 if d == time else slice(None) for d in found.dimensions)
        return [d for d in found.dimensions if d != time], numbers(found[index])

    for roles in (("latitude", "longitude"), ("x", "y")):
        found = [_coordinate(dataset, variable, role, spatial) for role in roles]
        geographic = roles[0] == "latitude"
        if found[0] is None or found[1] is None:
            continue
        (rows, first), (columns, second) = map(at_first_step, found)
        if geographic:
            first = np.where(np.abs(first) > 90.001, np.nan, first)
        if np.isnan(first).all() or np.isnan(second).all():
            continue
        if len(rows) == 2 and set(rows) == set(columns):
            return rows, Curvilinear(first, second if rows == columns else second.T, geographic)
        if rows == columns:
            height = _coordinate(dataset, variable, "z", spatial)
            upright = [] if geographic or height is None or height.dimensions != (*rows,) else [numbers(height[:])]
            positions = finite_array(np.column_stack([first, second, *upright]), "the table of coordinates")
            return rows, Cloud(positions, geographic)
        if len(rows) == len(columns) == 1:
            if geographic:
                return rows + columns, Rectilinear([first, second], (0, 1), geographic=True)
            mapping = dataset.variables.get(text(variable, "grid_mapping"))
            if text(mapping, "grid_mapping_name") == "rotated_latitude_longitude":
                return columns + rows, Curvilinear(
                    *_unrotate(mapping, *np.meshgrid(second, first, indexing="ij")), True
                )
            return columns + rows, Rectilinear([second, first], (1, 0))
    return [], None


def axes_of(dataset: Any, variable: Any) -> Axes:
    """Work out a variable's layout."""
    free = list(variable.dimensions)
    time = _dimension(dataset, free, "time")
    if time is None:
        dated = _coordinate(dataset, variable, "time", lambda v: v.ndim == 1 and v.dimensions[0] in free)
        time = None if dated is None else dated.dimensions[0]
    member = _dimension(dataset, [d for d in free if d != time], "member")
    if time is None and free[0] != member and dataset.dimensions[free[0]].isunlimited():
        # The record dimension is usually time, unless something says that it is space.
        spatial = any(_dimension(dataset, free[:1], role) for role in _NAMES)
        if not spatial and _coordinate(dataset, variable, "latitude", lambda v: free[0] in v.dimensions) is None:
            time = free[0]
    free = [d for d in free if d not in (time, member)]
    flat, geometry = _surface(dataset, variable, free, time)
    rest = [d for d in free if d not in flat and len(dataset.dimensions[d]) > 1]
    if len(rest) > (1 if flat else 3):
        raise ValueError(
            f"cannot tell what the dimensions {', '.join(rest)} of {variable.name} are; "
            'give the time coordinate axis="T" and the member coordinate standard_name="realization"'
        )
    if not flat:
        named = {_dimension(dataset, rest, role): rank for rank, role in enumerate("zyx")}
        rest = sorted(rest, key=named.__getitem__) if set(rest) <= set(named) else rest
        ticks = [_ticks(dataset, d) for d in rest] or [np.zeros(1)]
        geometry = Rectilinear(ticks, range(len(ticks))[::-1])
    elif rest:
        pressure = text(dataset.variables.get(rest[0]), "units").lower() in (
            "pa",
            "hpa",
            "mb",
            "mbar",
            "millibars",
        )
        geometry = Layered(geometry, _ticks(dataset, rest[0]), pressure)
    return Axes(time, member, (*rest, *flat), geometry)


def times_of(dataset: Any, variable: Any, time: str | None) -> Any:
    """The times of a variable's steps: dates where the file says enough, else numbers, else None."""
    dimensions = () if time is None else (time,)
    clock = _coordinate(dataset, variable, "time", lambda v: v.dimensions == dimensions and "since" in text(v, "units"))
    if clock is None:
        stamps = dataset.variables.get("Times")
        if stamps is not None and stamps.dimensions[:1] == dimensions and stamps.dtype == "S1":
            rows = np.ma.filled(stamps[:], b"")
            return np.array([row.tobytes().decode().replace("_", "T") for row in rows], "datetime64[us]")
        return _ticks(dataset, time) if time is not None and time in dataset.variables else None
    values = numbers(clock[...]).ravel()
    if np.isnan(values).any():
        raise ValueError(f"{clock.name} has missing values; is the file still being written?")
    calendar = text(clock, "calendar").lower() or "standard"
    try:
        dates = require("cftime", "io").num2date(values, text(clock, "units"), calendar)
    except (ValueError, OverflowError):
        # Months and years have no fixed length, so they stay as numbers.
        return values
    if calendar in ("standard", "gregorian", "proleptic_gregorian") and all(1582 < d.year < 9999 for d in dates):
        return np.array([date.isoformat() for date in dates], "datetime64[us]")
    return np.array(list(dates), object)
