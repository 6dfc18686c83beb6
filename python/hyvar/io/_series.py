"""A model's output as a lazy sequence of flat states, whatever its format."""

import numbers
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hyvar._checks import Array, Indices, Mask, as_array, whole
from hyvar._geometry import Points, as_points
from hyvar._memory import require_memory
from hyvar._parallel import SERIAL, Ranks
from hyvar.io._geometry import Geometry, Weights
from hyvar.io._operators import SensorOperator, name_dropped, place
from hyvar.io._times import format_time
from hyvar.io._writer import Writer, check_folder, clear_folder

BLOCK_BYTES = 1 << 24
_AXES = "xyz"


@dataclass(frozen=True)
class Field:
    """One variable of a series, and where it lies in the state.

    Attributes
    ----------
    name, units : str
        As the file has them; `units` is empty where it has none.
    components, nodes : int
        ``state[entries].reshape(components, nodes)`` is the field.
    entries : slice
        Its part of the state.
    shape : tuple or None
        On a grid, the shape of one component: ([level,] y, x), whatever the order in the file.
    magnitude : bool
        Whether this is the length of a vector in the file.
    """

    name: str
    units: str
    components: int
    nodes: int
    entries: slice
    shape: tuple[int, ...] | None = None
    magnitude: bool = False

    @property
    def label(self) -> str:
        """The name under which its analysis is written."""
        return f"{self.name}_magnitude" if self.magnitude else self.name


@dataclass(frozen=True, eq=False)
class Step:
    """One step on the reference nodes (`state`) and on its own (`own`), which differ if the mesh adapts."""

    index: int
    state: Array
    own: Array
    layout: Sequence[Geometry | None] = ()
    #: Makes the interpolation back, which only a writer needs.
    to_own: Callable[[], Any] | None = None


def choose_fields(wanted: Sequence[str] | None, available: Sequence[str], path: Path) -> list[str]:
    """Check the names asked for; with none, a file's only field is meant."""
    known = f"its fields are {', '.join(available)}" if available else "it has no fields"
    if wanted is None:
        if len(available) != 1:
            raise ValueError(f"name the field to read from {path}; {known}")
        return list(available)
    for name in wanted:
        if name not in available:
            raise ValueError(f"{path} has no field {name!r}; {known}")
    return list(wanted)


class Series(ABC):
    """Model output, read a few steps at a time. Made by `open_series`.

    A state is flat: the fields in the order asked for, each component contiguous, NaN where masked.

    Attributes
    ----------
    files : tuple of Path
        Every file that the series reads.
    fields : tuple of Field
    times : (K,) array
        Numbers, ``datetime64``, or ``cftime`` dates for other calendars; 0, 1, ... if the files give none.
    adaptive : bool
        Whether the mesh changes. States are then interpolated to the step that has the most nodes.
    members : int or None
        The length of the member dimension, if there is one. States are then the members' mean.
    """

    files: tuple[Path, ...]
    fields: tuple[Field, ...]
    times: Any
    adaptive = False
    members: int | None = None

    _layout: Sequence[Geometry | None]
    _format: str
    #: Where the times came from; empty if they are only the order.
    _clock = ""
    _has_fill_values = False
    #: The processes among which the nodes are divided; each then sees only its own.
    _ranks = SERIAL

    @abstractmethod
    def _steps(self, indices: Sequence[int], ranks: Ranks = SERIAL) -> Iterator[Step]:
        """With `ranks`, only this one's span of each field's nodes, on a mesh that does not adapt."""

    @abstractmethod
    def _writer(self, folder: Path, quantities: Sequence[str]) -> Writer: ...

    @abstractmethod
    def _file_of(self, index: int) -> Path: ...

    def _members(self, step: int, ranks: Ranks = SERIAL) -> Array:
        raise ValueError(f"{self.files[0]} has no member dimension; its steps can serve as members")

    def _set_fields(self, found: Iterable[tuple[str, str, int, int, Any]], magnitude: bool) -> None:
        """Lay out (name, units, components, nodes, shape) one after another."""
        fields, start = [], 0
        for name, units, components, nodes, shape in found:
            count = 1 if magnitude else components
            entries = slice(start, start + count * nodes)
            fields.append(Field(name, units, count, nodes, entries, shape, count < components))
            start = entries.stop
        self.fields = tuple(fields)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"<Series of {', '.join(f.label for f in self.fields)}: {len(self)} steps, {self.size} entries>"

    @property
    def size(self) -> int:
        """The length of a state."""
        return self.fields[-1].entries.stop

    @cached_property
    def _whole_size(self) -> int:
        return int(self._ranks.sum(self.size))

    @property
    def _whole(self) -> "Series":
        """The series that `_layout` describes: this one, unless it is a `Part` of another."""
        return self

    def _held(self, nodes: int) -> int:
        """How many of a layout's nodes are in a state."""
        return nodes

    @cached_property
    def _ids(self) -> Indices:
        """Each entry's place in the state that one process alone would read."""
        counts = np.array(self._ranks.gather([f.nodes for f in self.fields for _ in range(f.components)]))
        starts = np.cumsum(counts.T).reshape(counts.T.shape).T - counts
        own = zip(starts[self._ranks.rank], counts[self._ranks.rank], strict=True)
        return np.concatenate([start + np.arange(count) for start, count in own])

    def _own_sizes(self, step: Step | None) -> list[int]:
        """The length of each field on a step's own nodes."""
        nodes = [self._held(g.size) for g in (step.layout if step else ()) if g] or [
            field.nodes for field in self.fields
        ]
        return [count * field.components for count, field in zip(nodes, self.fields, strict=True)]

    @property
    def shape(self) -> tuple[int, int]:
        """(steps, size), as an array of the whole series would have."""
        return len(self), self.size

    @property
    def geographic(self) -> bool:
        """Whether positions are latitudes and longitudes, and distances chords in kilometres."""
        return self._layout[0] is not None and self._layout[0].geographic

    def _for_each_entry(self, columns: list[Array]) -> Array:
        width = max(block.shape[1] for block in columns)
        # A surface field among fields on levels is put on the level nearest the surface.
        levels = next(block[:, -1] for block in columns if block.shape[1] == width)
        pressure = any(getattr(geometry, "downward_pressure", False) for geometry in self._layout)
        surface = levels.max() if pressure else levels[np.argmin(np.abs(levels))] if len(levels) else 0
        padded = [np.pad(b, ((0, 0), (0, width - b.shape[1])), constant_values=surface) for b in columns]
        return np.concatenate([b for b, f in zip(padded, self.fields, strict=True) for _ in range(f.components)])

    @cached_property
    def positions(self) -> Array | None:
        """(n, 1..3): the x, y and z that vary, or latitude, longitude and level. None if not known."""
        known = [geometry.positions for geometry in self._layout if geometry is not None]
        return self._for_each_entry(known) if known else None

    @cached_property
    def points(self) -> "Array | Points | None":
        """Each entry's position, to pass as ``points=``. None if not known."""
        each = [geometry.points for geometry in self._layout if geometry is not None]
        if not any(isinstance(points, Points) for points in each):
            return self.positions
        split = [as_points(points, split=False) for points in each]
        horizontal = self._for_each_entry([points.horizontal for points in split])
        assert self.positions is not None
        layered = any(points.vertical is not None for points in split)
        return Points(horizontal, self.positions[:, -1] if layered else None)

    @cached_property
    def _mask(self) -> Mask:
        return np.isnan(self.read(0))

    def _finite(self, values: Array, path: Path) -> Array:
        if np.isinf(values).any():
            raise ValueError(f"{path} holds infinite values; did the model diverge? Leave that step out")
        return values

    def _allocate(self, count: int) -> Array:
        require_memory(8 * count * self.size, f"holding {count} steps", "use fewer at once")
        return np.empty((count, self.size))

    def _indices(self, steps: Any) -> list[int]:
        try:
            return np.atleast_1d(np.arange(len(self))[slice(None) if steps is None else steps]).tolist()
        except IndexError:
            raise IndexError(f"the series has steps 0 to {len(self) - 1}, not {steps!r}") from None

    def read(self, steps: "int | slice | Sequence[int] | None" = None) -> Array:
        """States as a (k, n) array, or (n,) for one index. ``series[steps]`` is the same."""
        indices = self._indices(list(steps) if isinstance(steps, tuple) else steps)
        states = self._allocate(len(indices))
        for row, step in enumerate(self._steps(indices)):
            states[row] = step.state
        return states[0] if isinstance(steps, numbers.Integral) else states

    __getitem__ = read

    def read_members(self, step: int = 0) -> Array:
        """The (members, n) ensemble at one step."""
        return self._members(self._indices(step)[0])

    def blocks(self, size: int | None = None) -> Iterator[Array]:
        """The whole series in order, `size` steps at a time; by default about 16 MB."""
        size = max(BLOCK_BYTES // (8 * self._whole_size), 1) if size is None else whole(size, "size")
        return (self.read(slice(start, start + size)) for start in range(0, len(self), size))

    def triangles(self) -> Indices | None:
        """The first field's cells as (m, 3) node indices, for plotting; None unless it is on a flat mesh."""
        return None if self._layout[0] is None else self._layout[0].triangles()

    def _component(self, name: str | None) -> tuple[int, int]:
        """The field and component that a name such as "Velocity:x" means."""
        for number, field in enumerate(self.fields):
            count = field.components
            parts = [f"{field.name}:{_AXES[i] if count <= 3 else i}" for i in range(count)]
            if name in (None, field.name, field.label):
                if count == 1:
                    return number, 0
                raise ValueError(
                    f"{field.name} has {count} components, and a sensor reads one number; "
                    f"name one of {', '.join(parts)}, or use the magnitude"
                )
            if name in parts and count > 1:
                return number, parts.index(name)
        raise ValueError(f"the series has no field {name!r}; it has {', '.join(f.name for f in self.fields)}")

    def _place(self, positions: ArrayLike, field: str | None, step: Step | None = None) -> tuple[Any, Any]:
        """A row for every position, and the reasons for the empty ones; on `step`'s own nodes if given."""
        number, component = self._component(field)
        geometry = (step.layout if step is not None and step.layout else self._layout)[number]
        if geometry is None:
            raise ValueError(f"{self.files[0]} gives no positions, so sensors cannot be placed; pass its points")
        sizes = self._own_sizes(step)
        nodes = self._held(geometry.size)
        start = sum(sizes[:number]) + component * nodes
        mask = self._mask if step is None else np.isnan(step.own)
        matrix, reasons = self._weights(geometry, positions, mask[start : start + nodes])
        parts = matrix.data, matrix.indices.astype(np.int64) + start, matrix.indptr
        return sparse.csr_matrix(parts, (matrix.shape[0], sum(sizes))), reasons

    def _weights(self, geometry: Geometry, positions: ArrayLike, mask: Mask) -> Weights:
        """Interpolation from the nodes that this process holds of one component."""
        matrix, reasons = place(geometry, positions, mask)
        if self._ranks.many:
            # A sensor belongs to the first rank that finds it, and the longest reason is the most specific.
            each = self._ranks.gather(reasons)
            mine = [all(row in theirs for theirs in each[: self._ranks.rank]) for row in range(matrix.shape[0])]
            matrix = sparse.csr_matrix(sparse.diags(np.array(mine, float)) @ matrix)
            nowhere = set(reasons).intersection(*each)
            reasons = {row: max((theirs[row] for theirs in each), key=len) for row in nowhere}
        return matrix, reasons

    def sensor_operator(
        self, positions: ArrayLike, *, field: str | None = None, names: Sequence[Any] | None = None
    ) -> SensorOperator:
        """Interpolation from a state to sensors, dropping those outside or masked at the first step.

        Parameters
        ----------
        positions : (p, 1..3) array
            x, y, z, or latitude, longitude and level if the series is `geographic`.
        field : str, optional
            What the sensors read: a field (the first by default) or a component, as ``"Velocity:x"``.
        names : list, optional
            What to call each sensor.
        """
        return name_dropped(*self._place(positions, field), names)

    def write(
        self,
        folder: "str | os.PathLike[str]",
        analysis: ArrayLike,
        *,
        std: ArrayLike | None = None,
        overwrite: bool = False,
    ) -> Path:
        """Write an analysis and its increment in the series' format, and return the file to open.

        Parameters
        ----------
        folder : path
        analysis : (K, n) array
            On an adaptive mesh, its increment is added to each step on that step's own mesh.
        std : (n,) or (K, n) array, optional
            The analysis error's standard deviation.
        overwrite : bool
            Replace earlier results in `folder`. An input is never replaced.
        """
        given = {"analysis": np.atleast_2d(as_array(analysis, "analysis"))}
        if std is not None:
            spread = as_array(std, "std")
            given["std"] = np.broadcast_to(spread, self.shape) if spread.shape == (self.size,) else spread
        for name, values in given.items():
            if values.shape != self.shape:
                raise ValueError(f"{name} has shape {values.shape}, but the series has {self.shape}")
        check_folder(Path(folder), self.files, replace=overwrite, option="overwrite=True")
        clear_folder(Path(folder))
        with self._writer(Path(folder), [*given, "increment"]) as writer:
            for step in self._steps(range(len(self))):
                writer.write(step, own_quantities(step, {name: rows[step.index] for name, rows in given.items()}))
        writer.finish()
        return writer.paths[0]

    def describe(self) -> list[str]:
        """What was understood, as lines of text."""
        span = " to ".join(dict.fromkeys(format_time(time) for time in self.times[[0, -1]]))
        count = len(self.files)
        lines = [
            f"format: {self._format}, {count} file{'s' * (count > 1)}",
            f"steps: {len(self)}" + (f", at {span} ({self._clock})" if self._clock else ", with no times"),
        ]
        if self.members:
            lines.append(f"members: {self.members}")
        for field, geometry in zip(self.fields, self._layout, strict=True):
            values = self.read(0)[field.entries]
            valid = values[~np.isnan(values)]
            facts = [f"{field.nodes:,} {'cells' if getattr(geometry, 'on_cells', False) else 'nodes'}"]
            facts += [f"a {' x '.join(map(str, field.shape))} grid"] if field.shape else []
            facts += [f"{field.components} components"] if field.components > 1 else []
            facts += [f"{len(values) - len(valid):,} masked"] if len(valid) < len(values) else []
            facts += [f"{valid.min():.4g} to {valid.max():.4g} at the first step"] if len(valid) else []
            lines.append(f"field {field.label}{f' [{field.units}]' * bool(field.units)}: {', '.join(facts)}")
        return lines + self._describe_space()

    def _describe_space(self) -> list[str]:
        if self.positions is None or not self.size:
            return ["positions: none in the file"]
        names: Any = ("latitude", "longitude", "level") if self.geographic else _AXES
        names = [names[i] for i in getattr(self._layout[0], "axes_kept", range(self.positions.shape[1]))]
        spans = [f"{name} {x.min():g} to {x.max():g}" for name, x in zip(names, self.positions.T, strict=False)]
        return [f"extent: {', '.join(spans)}" + "; distances in km" * self.geographic]


def own_quantities(step: Step, values: Mapping[str, Array]) -> dict[str, Array]:
    """Results on the step's own nodes. Only the increment is interpolated, which keeps the detail."""
    results = {**values, "increment": values["analysis"] - step.state}
    if step.to_own is None:
        return results
    matrix = step.to_own()
    own = {name: np.where(np.isnan(step.own), np.nan, matrix @ array) for name, array in results.items()}
    return own | {"analysis": step.own + np.nan_to_num(own["increment"])}
