"""What the names and attributes of dimensions and coordinates mean, by the CF conventions and by common usage.

NetCDF files and xarray objects are both seen as a `Dataset`, so that one set of rules serves both.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hyvar._checks import Array

# NetCDF's default fill is 9.97e36, and is found in files that declare another or none.
_UNLABELLED_FILL = (9.9e36, 1e37)
ROLES = {
    "time": r"t|time\w*|\w+_time|tstep|step|date|month|year|day|record",
    "member": r"members?|number|reali[sz]ations?|ens|ensemble\w*|\w+_members?|members?_\w+|mem",
    "latitude": r"(nav_|x|[tu])?lat(itude)?s?(_\w+)?",
    "longitude": r"(nav_|x|[tu])?lon(g|gitude)?s?(_\w+)?",
    "x": r"n?x[a-z]?|x_\w+|i|cols?|easting|west_east\w*|projection_x_coordinate",
    "y": r"n?y[a-z]?|y_\w+|j|rows?|northing|south_north\w*|projection_y_coordinate",
    "z": r"n?z[a-z]?|z_\w+|k|\w*lev\w*|lay\w*|depth\w*|height\w*|alt\w*|pres\w*|isobaric\w*|bottom_top\w*",
}
RANGES = ("valid_min", "valid_max", "valid_range", "actual_range")
_BARE_COORDINATES = ("lat", "lon", "latitude", "longitude", "x", "y")
_UNITS = {"latitude": r"degrees?_?n(orth)?", "longitude": r"degrees?_?e(ast)?", "time": r"\w+ since .*"}


class Variable(NamedTuple):
    """`data` is read by indexing it."""

    name: str
    dims: tuple[str, ...]
    attrs: Mapping[str, Any]
    kind: str
    data: Any

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("f", "i", "u")

    @property
    def holds_dates(self) -> bool:
        if self.kind == "O" and self.data.size:
            return hasattr(np.asarray(self.data).flat[0], "calendar")
        return self.kind == "M"

    def text(self, attribute: str) -> str:
        """An attribute as text; empty if it is absent."""
        return str(self.attrs.get(attribute, ""))

    def numbers(self, index: Any = ...) -> Array:
        """Decoded values as float64, with every kind of fill as NaN."""
        return without_fill(np.ma.filled(np.ma.asarray(self.data[index]).astype(np.float64), np.nan))

    def is_marked(self, role: str) -> bool:
        """Whether its attributes, or its being dates, say that it has the role."""
        return bool(
            re.fullmatch(_UNITS.get(role, "(?!)"), self.text("units").strip().lower())
            or self.text("standard_name") == {"member": "realization"}.get(role, role)
            or self.text("axis").lower() == {"time": "t", "member": "e"}.get(role, role)
            or (role == "z" and self.text("positive"))
            or (role == "time" and self.holds_dates)
        )


class Dataset(NamedTuple):
    """Variables by name, the length of each dimension, and the dimensions that can grow."""

    variables: dict[str, Variable]
    sizes: Mapping[str, int]
    unlimited: Collection[str] = ()
    #: The variables that xarray holds as coordinates.
    coords: Collection[str] = ()

    @classmethod
    def of_netcdf(cls, file: Any) -> "Dataset":
        """From an open ``netCDF4.Dataset``."""
        variables = {
            name: Variable(name, own.dimensions, own.__dict__, getattr(own.datatype, "kind", ""), own)
            for name, own in file.variables.items()
        }
        sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
        return cls(variables, sizes, [name for name, dimension in file.dimensions.items() if dimension.isunlimited()])

    @classmethod
    def of_xarray(cls, data: Any) -> "Dataset":
        """From a Dataset's variables, or a DataArray's coordinates."""
        variables = {}
        for name, own in (data if hasattr(data, "data_vars") else data.coords).variables.items():
            # On opening a file, xarray moves these two out of the attributes.
            moved = {key: own.encoding[key] for key in ("coordinates", "grid_mapping") if own.encoding.get(key)}
            variables[name] = Variable(str(name), own.dims, moved | own.attrs, own.dtype.kind, own)
        return cls(variables, data.sizes, data.encoding.get("unlimited_dims", ()), list(data.coords))

    def text(self, name: str, attribute: str) -> str:
        """An attribute of a variable; empty if either is absent."""
        return self.variables[name].text(attribute) if name in self.variables else ""

    def field_names(self) -> list[str]:
        """The numeric variables that are not coordinates, bounds or connectivity."""
        support = {*self.sizes, *self.coords}
        for name, variable in self.variables.items():
            for key in variable.attrs:
                if key in ("bounds", "climatology") or key.endswith(("coordinates", "_connectivity")):
                    support.update(variable.text(key).split())
            if any(map(variable.is_marked, _UNITS)) or variable.name.lower() in _BARE_COORDINATES:
                support.add(name)
        return [name for name, own in self.variables.items() if name not in support and own.dims and own.is_numeric]

    def dimension(self, among: Sequence[str], role: str) -> str | None:
        """The dimension that has a role: marked as such, or failing that so named."""
        marked = (dim for dim in among if dim in self.variables and self.variables[dim].is_marked(role))
        found = [*marked, *(dim for dim in among if is_named(dim, role))]
        return max(found, key=lambda dim: self.sizes[dim] > 1, default=None)

    def coordinate(self, of: Variable, role: str, allowed: Callable[[Variable], bool]) -> Variable | None:
        """The variable that gives one coordinate of another: marked as such, or failing that so named."""
        listed = [*of.text("coordinates").split(), *of.dims]
        usable = (own for own in self.variables.values() if own.is_numeric or (role == "time" and own.holds_dates))
        candidates = [own for own in usable if allowed(own) and own is not of]
        candidates.sort(key=lambda own: (own.name not in listed, own.text("standard_name") != role))
        named = (own for own in candidates if is_named(own.name, role) and "grid_" not in own.text("standard_name"))
        return next((own for own in candidates if own.is_marked(role)), next(named, None))

    def has_ticks(self, dim: str) -> bool:
        """Whether a dimension has a numeric coordinate."""
        return dim in self.variables and self.variables[dim].dims == (dim,) and self.variables[dim].is_numeric

    def ticks(self, dim: str) -> Array:
        """A dimension's coordinate, or else 0, 1, 2, ..."""
        return self.variables[dim].numbers() if self.has_ticks(dim) else np.arange(self.sizes[dim], dtype=float)


def is_named(name: Any, role: str) -> bool:
    """Whether a name is a usual one for the role."""
    return bool(re.fullmatch(ROLES[role], str(name).lower()))


def without_fill(values: Array) -> Array:
    """With NaN for NetCDF's default fill, which its library and xarray leave in place unless a file declares it."""
    sizes = np.abs(values)
    fill = (sizes >= _UNLABELLED_FILL[0]) & (sizes < _UNLABELLED_FILL[1])
    return np.where(fill, np.nan, values) if fill.any() else values
