"""What NetCDF files and xarray objects share: variables on a grid or at stations, read by one set of rules."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from hyvar._checks import Array, require
from hyvar._conventions import RANGES, Dataset, Variable
from hyvar.geometry import Axes, axes_of
from hyvar.io._reader import BLOCK_BYTES, Reader, Request, choose_fields, finite
from hyvar.io._steps import WHOLE, Portion, Step

_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def _dates(dates: Any) -> Any:
    if dates.dtype.kind == "M":
        return (dates + np.timedelta64(500, "ns") if dates.dtype == "M8[ns]" else dates).astype("datetime64[us]")
    if all(date.calendar in _REAL_CALENDARS and 1582 < date.year < 9999 for date in dates):
        return np.array([date.isoformat() for date in dates], "datetime64[us]")
    return np.array(list(dates), object)


def _times(dataset: Dataset, variable: Variable, time: str | None) -> Any:
    """The times of a variable's steps: dates where the file says enough, else numbers, else None."""
    dims = () if time is None else (time,)
    clock = dataset.coordinate(
        variable, "time", lambda v: v.dims == dims and ("since" in v.text("units") or v.holds_dates)
    )
    if clock is None:
        stamps = dataset.variables.get("Times")
        if stamps is not None and stamps.dims[:1] == dims and stamps.kind == "S":
            rows = np.ma.filled(np.ma.asarray(stamps.data[:]), b"")
            return np.array([row.tobytes().decode().replace("_", "T") for row in rows], "datetime64[us]")
        if time in dataset.variables and dataset.variables[time].kind == "m":
            return np.asarray(dataset.variables[time].data) / np.timedelta64(1, "s")
        return dataset.ticks(time) if time is not None and time in dataset.variables else None
    values = np.ravel(np.asarray(clock.data) if clock.holds_dates else clock.numbers())
    if np.any(values != values):
        raise ValueError(f"{clock.name} has missing values; is the file still being written?")
    if clock.holds_dates:
        return _dates(values)
    calendar = clock.text("calendar").lower() or "standard"
    try:
        return _dates(require("cftime", "io").num2date(values, clock.text("units"), calendar))
    except (ValueError, OverflowError):
        # Months and years have no fixed length, so they stay as numbers.
        return values


class DatasetReader(Reader):
    """The steps of one or several datasets, in order of time."""

    has_fill_values = True

    @abstractmethod
    def _open(self, source: Any) -> AbstractContextManager[Dataset]: ...

    @abstractmethod
    def _as_xarray(self, source: Any) -> AbstractContextManager[Any]: ...

    def _survey_all(self, sources: Sequence[Any], request: Request) -> None:
        self.axes: list[Axes] = []
        surveys, names = [], request.fields
        for source in sources:
            with self._open(source) as dataset:
                names = choose_fields(names, dataset.field_names(), source)
                try:
                    surveys.append((source, *self._survey(dataset, names)))
                except ValueError as error:
                    raise ValueError(f"{source}: {error}") from None
        clocks = [times for _, _, times in surveys]
        kinds = {None if t is None else (t.dtype.kind, getattr(t[0], "calendar", "")) for t in clocks}
        if len(kinds) > 1:
            raise ValueError(f"the files from {sources[0]} to {sources[-1]} do not share one calendar")
        if None not in kinds:
            surveys.sort(key=lambda survey: survey[2][0])
            self.times = np.concatenate([times for _, _, times in surveys])
            calendar = getattr(self.times[0], "calendar", "")
            self.clock = f"{calendar} calendar" if calendar else "from the time coordinate"
        else:
            self.times = np.arange(sum(count for _, count, _ in surveys), dtype=float)
        self.sources, self._counts, _ = zip(*surveys, strict=True)
        self.name = str(self.sources[0])
        #: Each step's source, and its row there.
        self.where = [(number, row) for number, count in enumerate(self._counts) for row in range(count)]

    def _survey(self, dataset: Dataset, names: Sequence[str]) -> tuple[int, Any]:
        variables = [dataset.variables[name] for name in names]
        axes = [axes_of(dataset, variable) for variable in variables]
        time, member = axes[0].time, axes[0].member
        members = dataset.sizes[member] if member else 1
        if len({(a.time, a.member, a.nodes.geographic) for a in axes}) > 1:
            raise ValueError(f"{', '.join(names)} do not share their times, members and kind of coordinates")
        if not self.axes:
            self.axes, self.layout = axes, [a.nodes for a in axes]
            self.members = members if members > 1 else None
            found = zip(variables, axes, strict=True)
            self._set_fields(((v.name, v.text("units"), 1, a.nodes.size, a.nodes.shape) for v, a in found), False)
        elif members != (self.members or 1) or not all(
            (old.space, old.time) == (new.space, new.time) and old.nodes.same_nodes(new.nodes)
            for old, new in zip(self.axes, axes, strict=True)
        ):
            raise ValueError("its grid or its members differ from the first file's")
        for field, variable in zip(self.fields, variables, strict=True):
            if (units := variable.text("units")) != field.units:
                raise ValueError(f"{field.name} is in {units!r}, but in {field.units!r} in the first file")
        count = dataset.sizes[time] if time else 1
        if not count:
            raise ValueError(f"{names[0]} has no steps")
        return count, _times(dataset, variables[0], time)

    def _slab(self, first: int, count: int, portion: Portion) -> Array:
        """(steps, members, n) for consecutive steps of one source, at a portion of each field's nodes."""
        (number, row), parts = self.where[first], []
        with self._open(self.sources[number]) as dataset:
            for field, axes in zip(self.fields, self.axes, strict=True):
                variable, span = dataset.variables[field.name], portion.span(field.nodes)
                # A run of nodes lies within a run of planes across the slowest axis.
                slowest = next((d for d in axes.space if dataset.sizes[d] > 1), "")
                plane = field.nodes // dataset.sizes[slowest] if slowest else 1
                low = span.start // plane
                index = {axes.time: slice(row, row + count), slowest: slice(low, max(-(-span.stop // plane), low + 1))}
                values = variable.numbers(tuple(index.get(d, slice(None)) for d in variable.dims))
                order = [d for d in (axes.time, axes.member, *axes.space) if d]
                values = np.moveaxis(values, [variable.dims.index(d) for d in order], range(len(order)))
                values = values.reshape(count, self.members or 1, -1)
                values = values[..., span.start - low * plane : span.stop - low * plane]
                if axes.nodes.placed is not None and not axes.nodes.placed.all():
                    values = np.where(axes.nodes.placed[span], values, np.nan)
                parts.append(values)
        return np.concatenate(parts, axis=2)

    def steps(self, indices: Sequence[int], portion: Portion = WHOLE) -> Iterator[Step]:
        most = max(BLOCK_BYTES // (8 * self.size * (self.members or 1)), 1)
        # Consecutive steps are read together, since a compressed chunk may span many.
        runs = itertools.groupby(enumerate(indices), lambda at: (self.where[at[1]][0], at[1] - at[0], at[0] // most))
        for _, run in runs:
            steps = [index for _, index in run]
            states = finite(self._slab(steps[0], len(steps), portion).mean(axis=1), self.file_of(steps[0]))
            yield from (Step(index, state, state) for index, state in zip(steps, states, strict=True))

    def ensemble(self, step: int, portion: Portion = WHOLE) -> Array:
        return finite(self._slab(step, 1, portion)[0], self.file_of(step)) if self.members else super().ensemble(step)

    def file_of(self, index: int) -> Any:
        return self.sources[self.where[index][0]]

    def labelled(self, rows: Array) -> Any:
        xarray, parts = require("xarray", "io"), []
        time, member = self.axes[0].time, self.axes[0].member
        for source, block in zip(self.sources, np.split(rows, np.cumsum(self._counts)), strict=False):
            with self._as_xarray(source) as data:
                part = data[[field.name for field in self.fields]].isel({member: 0} if self.members else {}, drop=True)
                values = {}
                for field, axes in zip(self.fields, self.axes, strict=True):
                    like, dims = part[field.name], [d for d in (time, *axes.space) if d]
                    own = xarray.Variable(dims, block[:, field.entries].reshape([like.sizes[d] for d in dims]))
                    values[field.name] = own.set_dims(like.dims).transpose(*like.dims).values
                part = part.copy(data=values).compute()
                for variable in part.data_vars.values():
                    # The model's packing and range would wrap, round or mask values that lie outside them.
                    variable.encoding, variable.attrs = {}, {k: v for k, v in variable.attrs.items() if k not in RANGES}
                parts.append(part)
        joined = {"data_vars": "all", "coords": "different", "compat": "equals", "join": "override"}
        return parts[0] if len(parts) == 1 else xarray.concat(parts, time or "time", **joined)

    def restore(self, rows: Array) -> Any:
        return self.labelled(rows) if len(self.fields) > 1 else self.labelled(rows)[self.fields[0].name]
