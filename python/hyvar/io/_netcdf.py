"""Series in NetCDF files, one or many."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hyvar._checks import Array
from hyvar._extras import require
from hyvar._parallel import SERIAL, Ranks
from hyvar.io._cf import Axes, axes_of, data_variables, numbers, text, times_of
from hyvar.io._netcdf_writer import NetcdfWriter
from hyvar.io._series import BLOCK_BYTES, Series, Step, choose_fields
from hyvar.io._vtu import damaged
from hyvar.io._writer import Writer


def _classic_size(dataset: Any) -> int:
    """The fewest bytes that a classic file with this header can have, by the format's specification."""
    count = 8 if dataset.data_model == "NETCDF3_64BIT_DATA" else 4

    def padded(size: int) -> int:
        return -(-size // 4) * 4

    def named(name: str) -> int:
        return count + padded(len(name.encode()))

    def attributes(owner: Any) -> int:
        values = {key: owner.getncattr(key) for key in owner.ncattrs()}
        sizes = {k: len(v) if isinstance(v, str | bytes) else np.asarray(v).nbytes for k, v in values.items()}
        return 4 + count + sum(named(key) + 4 + count + padded(size) for key, size in sizes.items())

    size = 12 + 3 * count + attributes(dataset) + sum(named(name) + count for name in dataset.dimensions)
    for name, variable in dataset.variables.items():
        size += named(name) + count * (2 + variable.ndim) + attributes(variable) + 8
        size += 4 * (dataset.data_model != "NETCDF3_CLASSIC") + math.prod(variable.shape) * variable.dtype.itemsize
    return size


@contextlib.contextmanager
def open_dataset(path: Path) -> Iterator[Any]:
    """An open file, with the library's faults reported as damage to it."""
    library = require("netCDF4", "io")
    try:
        # An absolute path is never taken for a URL.
        dataset = library.Dataset(path.resolve())
    except (PermissionError, FileNotFoundError):
        raise
    except OSError as error:
        raise damaged(path, error.strerror or error) from None
    with dataset:
        try:
            yield dataset
        except RuntimeError as error:
            raise damaged(path, error) from None


def field_names(files: Sequence[Path]) -> list[str]:
    """The fields of a series' first file."""
    with open_dataset(files[0]) as dataset:
        return data_variables(dataset)


class NetcdfSeries(Series):
    """Variables on a grid or at stations, with the steps of all the files in order of time."""

    _has_fill_values = True

    def __init__(self, files: Sequence[Path], fields: Sequence[str] | None, magnitude: bool) -> None:
        self._format = "NetCDF"
        self._axes: list[Axes] = []
        surveys = []
        for path in files:
            with open_dataset(path) as dataset:
                # The classic library reads zeros past the end of a short file, and says nothing.
                if dataset.data_model.startswith("NETCDF3") and path.stat().st_size < _classic_size(dataset):
                    raise damaged(path, "it is shorter than its header says")
                fields = choose_fields(fields, data_variables(dataset), path)
                try:
                    surveys.append((path, *self._survey(dataset, fields, magnitude)))
                except ValueError as error:
                    raise ValueError(f"{path}: {error}") from None
        clocks = [times for _, _, times in surveys]
        kinds = {None if t is None else (t.dtype.kind, getattr(t[0], "calendar", "")) for t in clocks}
        if len(kinds) > 1:
            raise ValueError(f"the files from {files[0]} to {files[-1]} do not share one calendar")
        if None not in kinds:
            surveys.sort(key=lambda survey: survey[2][0])
            self.times = np.concatenate([times for _, _, times in surveys])
            calendar = getattr(self.times[0], "calendar", "")
            self._clock = f"{calendar} calendar" if calendar else "from the time coordinate"
        else:
            self.times = np.arange(sum(count for _, count, _ in surveys), dtype=float)
        self.files = tuple(path for path, _, _ in surveys)
        self._where = [(file, row) for file, (_, count, _) in enumerate(surveys) for row in range(count)]

    def _survey(self, dataset: Any, names: Sequence[str], magnitude: bool) -> tuple[int, Any]:
        variables = [dataset[name] for name in names]
        axes = [axes_of(dataset, variable) for variable in variables]
        time, member = axes[0].time, axes[0].member
        members = len(dataset.dimensions[member]) if member else 1
        if len({(a.time, a.member, a.geometry.geographic) for a in axes}) > 1:
            raise ValueError(f"{', '.join(names)} do not share their times, members and kind of coordinates")
        if not self._axes:
            self._axes, self._layout = axes, [a.geometry for a in axes]
            self.members = members if members > 1 else None
            found = zip(variables, self._layout, strict=True)
            self._set_fields(((v.name, text(v, "units"), 1, g.size, g.shape) for v, g in found), magnitude)
        elif members != (self.members or 1) or not all(
            (old.space, old.time) == (new.space, new.time) and old.geometry.same_nodes(new.geometry)
            for old, new in zip(self._axes, axes, strict=True)
        ):
            raise ValueError("its grid or its members differ from the first file's")
        for field, variable in zip(self.fields, variables, strict=True):
            if (units := text(variable, "units")) != field.units:
                raise ValueError(f"{field.name} is in {units!r}, but in {field.units!r} in the first file")
        count = len(dataset.dimensions[time]) if time else 1
        if not count:
            raise ValueError(f"{names[0]} has no steps")
        return count, times_of(dataset, variables[0], time)

    def _slab(self, dataset: Any, rows: slice, ranks: Ranks) -> Array:
        """(steps, members, n) for consecutive rows of one file, at this rank's span of each field."""
        parts = []
        for field, axes in zip(self.fields, self._axes, strict=True):
            variable, span, index = dataset[field.name], ranks.span(field.nodes), {axes.time: rows}
            # A run of nodes lies within a run of planes across the slowest axis.
            slowest = next((d for d in axes.space if len(dataset.dimensions[d]) > 1), "")
            plane = field.nodes // len(dataset.dimensions[slowest]) if slowest else 1
            first = span.start // plane
            index[slowest] = slice(first, max(-(-span.stop // plane), first + 1))
            values = numbers(variable[tuple(index.get(d, slice(None)) for d in variable.dimensions)])
            order = [d for d in (axes.time, axes.member, *axes.space) if d]
            values = np.moveaxis(values, [variable.dimensions.index(d) for d in order], range(len(order)))
            values = values.reshape(rows.stop - rows.start, self.members or 1, -1)
            values = values[..., span.start - first * plane : span.stop - first * plane]
            placed = getattr(getattr(axes.geometry, "surface", axes.geometry), "placed", None)
            if placed is not None and not placed.all():
                values = np.where(np.resize(placed, field.nodes)[span], values, np.nan)
            parts.append(values)
        return np.concatenate(parts, axis=2)

    def _steps(self, indices: Sequence[int], ranks: Ranks = SERIAL) -> Iterator[Step]:
        most = max(BLOCK_BYTES // (8 * self.size * (self.members or 1)), 1)
        # Consecutive steps are read together, since a compressed chunk may span many.
        runs = itertools.groupby(enumerate(indices), lambda at: (self._where[at[1]][0], at[1] - at[0], at[0] // most))
        for (file, _, _), run in runs:
            steps = [index for _, index in run]
            first = self._where[steps[0]][1]
            with open_dataset(self.files[file]) as dataset:
                states = self._slab(dataset, slice(first, first + len(steps)), ranks).mean(axis=1)
            for index, state in zip(steps, self._finite(states, self.files[file]), strict=True):
                yield Step(index, state, state)

    def _members(self, step: int, ranks: Ranks = SERIAL) -> Array:
        if not self.members:
            return super()._members(step)
        file, row = self._where[step]
        with open_dataset(self.files[file]) as dataset:
            return self._finite(self._slab(dataset, slice(row, row + 1), ranks)[0], self.files[file])

    def _file_of(self, index: int) -> Path:
        return self.files[self._where[index][0]]

    def _writer(self, folder: Path, quantities: Sequence[str]) -> Writer:
        return NetcdfWriter(self, folder, quantities)
