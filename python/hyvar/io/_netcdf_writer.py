"""Write a copy of each NetCDF input with the analysis in it."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hyvar._atomic import atomic
from hyvar._checks import Array
from hyvar._extras import require
from hyvar.io._cf import text
from hyvar.io._series import BLOCK_BYTES, Step
from hyvar.io._writer import Writer, numbered, output_name

if TYPE_CHECKING:
    from hyvar.io._netcdf import NetcdfSeries

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_RANGES = ("valid_min", "valid_max", "valid_range")
_PLACEMENT = ("units", "coordinates", "grid_mapping", "mesh", "location", "cell_measures")
_MEANING = {"increment": "analysis increment of", "std": "standard deviation of the analysis error in"}


def _attributes(owner: Any) -> dict[str, Any]:
    return {key: owner.getncattr(key) for key in owner.ncattrs()}


def _create(group: Any, name: str, like: Any, dtype: Any, dimensions: Sequence[str], attributes: Any) -> Any:
    filters = like.filters() or {}
    options = {key: filters[key] for key in ("zlib", "complevel", "shuffle") if filters.get("zlib")}
    variable = group.createVariable(name, dtype, dimensions, fill_value=attributes.pop("_FillValue", None), **options)
    variable.setncatts(attributes)
    return variable


def _copy_structure(source: Any, target: Any, skip: set[str], member: str | None) -> Iterator[tuple[Any, Any]]:
    """Define everything that is kept, and give the pairs of variables whose values are still to copy."""
    target.setncatts(_attributes(source))
    for name, dimension in source.dimensions.items():
        if name != member:
            target.createDimension(name, None if dimension.isunlimited() else len(dimension))
    for name, variable in source.variables.items():
        if name not in skip and member not in variable.dimensions:
            kind = variable.datatype
            if hasattr(kind, "enum_dict"):
                kind = target.enumtypes.get(kind.name) or target.createEnumType(kind.dtype, kind.name, kind.enum_dict)
            elif variable.dtype is str:
                kind = str
            elif type(kind).__name__ == "CompoundType":
                kind = target.cmptypes.get(kind.name) or target.createCompoundType(kind.dtype, kind.name)
            elif type(kind).__name__ == "VLType":
                kind = target.vltypes.get(kind.name) or target.createVLType(kind.dtype, kind.name)
            yield variable, _create(target, name, variable, kind, variable.dimensions, _attributes(variable))
    for name, group in source.groups.items():
        yield from _copy_structure(group, target.createGroup(name), set(), member)


def _copy_values(source: Any, target: Any) -> None:
    for variable in (source, target):
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
    if not source.ndim:
        target[...] = source[...]
    elif source.size:
        rows = max(BLOCK_BYTES * len(source) // (8 * int(source.size)), 1)
        for start in range(0, len(source), rows):
            part = slice(start, min(start + rows, len(source)))
            target[part] = source[part]


class NetcdfWriter(Writer):
    """One output for each input. An ensemble's analysis is that of its mean, and has no member dimension."""

    def __init__(self, series: "NetcdfSeries", folder: Path, quantities: Sequence[str]) -> None:
        self._series, self._quantities = series, sorted(quantities)
        count = len(series.files)
        self.paths = [folder / "analysis.nc"] if count == 1 else numbered(folder, count, ".nc")
        self._stack = contextlib.ExitStack()
        self._target: Any = None

    def has(self, index: int) -> bool:
        return self.paths[self._series._where[index][0]].exists()

    @contextlib.contextmanager
    def _begin(self, file: int) -> Iterator[Any]:
        library, series = require("netCDF4", "io"), self._series
        with atomic(self.paths[file]) as temporary, library.Dataset(series.files[file].resolve()) as source:
            # The classic format's 2 GB of offsets may not hold the new variables.
            large = source.data_model == "NETCDF3_CLASSIC" and series.files[file].stat().st_size > 1 << 27
            model = "NETCDF3_64BIT_OFFSET" if large else source.data_model
            target = library.Dataset(temporary.resolve(), "w", format=model)
            try:
                names = {output_name(field.name, q) for field in series.fields for q in self._quantities}
                member = series._axes[0].member if series.members else None
                pairs = list(_copy_structure(source, target, names, member))
                for field in series.fields:
                    self._define(source[field.name], target, member)
                for pair in pairs:
                    _copy_values(*pair)
                yield target
            except BaseException:
                with contextlib.suppress(RuntimeError, OSError):
                    target.close()
                raise
            target.close()

    def _define(self, like: Any, target: Any, member: str | None) -> None:
        attributes = _attributes(like)
        attributes.pop("actual_range", None)
        dtype = np.dtype("f4" if like.dtype.itemsize < 8 and like.dtype.kind == "f" else "f8")
        default = dtype.type(require("netCDF4", "io").default_fillvals[dtype.str[1:]])
        # An analysis can leave the range that was packed, so it is stored unpacked.
        if like.dtype.kind != "f" or set(attributes) & set(_PACKING):
            stale = (*_PACKING, *_RANGES, "_FillValue", "missing_value")
            attributes = {key: value for key, value in attributes.items() if key not in stale}
        attributes.setdefault("_FillValue", np.ravel(attributes.get("missing_value", default)).astype(dtype)[0])
        if member and "coordinates" in attributes:
            attributes["coordinates"] = " ".join(n for n in attributes["coordinates"].split() if n in target.variables)
        dimensions = [d for d in like.dimensions if d != member]
        for quantity in self._quantities:
            own = dict(attributes)
            if quantity != "analysis":
                own = {key: attributes[key] for key in _PLACEMENT if key in attributes} | {"_FillValue": default}
                own["long_name"] = f"{_MEANING[quantity]} {text(like, 'long_name') or like.name}"
            _create(target, output_name(like.name, quantity), like, dtype, dimensions, own)

    def _put(self, row: int, values: Mapping[str, Array]) -> None:
        for field, axes in zip(self._series.fields, self._series._axes, strict=True):
            for quantity in self._quantities:
                variable = self._target[output_name(field.name, quantity)]
                block = values[quantity][field.entries].reshape(
                    [len(self._target.dimensions[d]) or -1 for d in axes.space]
                )
                block = block.transpose([axes.space.index(d) for d in variable.dimensions if d in axes.space])
                _widen_validity(variable, block)
                index = [row if d == axes.time else slice(None) if d in axes.space else 0 for d in variable.dimensions]
                variable[tuple(index)] = np.ma.masked_invalid(block)

    def write(self, step: Step, values: Mapping[str, Array]) -> None:
        where = self._series._where
        file, row = where[step.index]
        try:
            if self._target is None:
                self._target = self._stack.enter_context(self._begin(file))
            self._put(row, values)
            if step.index + 1 == len(where) or where[step.index + 1][0] != file:
                self._target = None
                self._stack.close()
        except RuntimeError as error:
            raise OSError(f"cannot write {self.paths[file]}: {error} (is the disk full?)") from None

    def close(self, error: BaseException | None) -> None:
        self._stack.__exit__(None if error is None else type(error), error, None)


def _widen_validity(variable: Any, values: Array) -> None:
    """Drop a declared range that the analysis leaves, or readers would mask those values."""
    for key in set(variable.ncattrs()) & set(_RANGES):
        limits = np.ravel(variable.getncattr(key))
        if (key != "valid_max" and np.any(values < limits[0])) or (key != "valid_min" and np.any(values > limits[-1])):
            variable.delncattr(key)
