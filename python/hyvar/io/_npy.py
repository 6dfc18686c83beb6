"""Series in .npy files: one file with a row for each step, or one file for each step."""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from hyvar._atomic import atomic, temporary_name
from hyvar._checks import Array, finite_array
from hyvar._parallel import SERIAL, Ranks
from hyvar.io._geometry import Cloud, Geometry
from hyvar.io._grids import Rectilinear
from hyvar.io._series import Field, Series, Step
from hyvar.io._vtu import damaged
from hyvar.io._writer import Writer

_MOST_COMPONENTS = 3


def map_array(path: Path) -> Any:
    """The array on disk, unread. A pickle is refused, since loading one runs code."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise damaged(path, f"not a whole .npy array of numbers: {error}") from None
    if array.dtype.kind not in "fiu" or not array.size or not array.ndim:
        raise ValueError(f"{path} holds {array.dtype} of shape {array.shape}, not an array of real numbers")
    return array


class NpySeries(Series):
    """A state of shape (n,), (n, components), or a grid of two or three axes with or without components."""

    _format = "NumPy (.npy)"

    def __init__(self, files: Sequence[Path], fields: Sequence[str] | None, magnitude: bool, points: Any) -> None:
        if fields is not None and len(fields) > 1:
            raise ValueError(f"{files[0]} is one array, so it has one field, not {len(fields)}")
        self.files = tuple(files)
        first = map_array(files[0])
        for path in files[1:]:
            if (other := map_array(path).shape) != first.shape:
                raise ValueError(f"{path} has shape {other}, but {files[0]} has {first.shape}; each file is a step")
        self._stacked = len(files) == 1 and first.ndim > 1
        shape: tuple[int, ...] = first.shape[self._stacked :]
        self._state_shape = shape
        self._dtype = np.dtype(np.float32 if first.dtype == np.float32 else np.float64)
        self.times = np.arange(len(first) if self._stacked else len(files), dtype=float)
        vector = len(shape) > 1 and shape[-1] <= _MOST_COMPONENTS
        self._grid, self._width = (shape[:-1], shape[-1]) if vector else (shape, 1)
        if len(self._grid) > 3:
            raise ValueError(f"a step of {files[0]} has shape {shape}; a grid has three axes at most")
        nodes = math.prod(self._grid)
        self._layout = [self._geometry(points, nodes)]
        grid = self._grid if len(self._grid) > 1 else None
        self._set_fields([(fields[0] if fields else "values", "", self._width, nodes, grid)], magnitude)

    def _geometry(self, points: Any, nodes: int) -> Geometry | None:
        if points is None:
            axes = [np.arange(length, dtype=float) for length in self._grid]
            return Rectilinear(axes, range(len(axes))[::-1]) if len(axes) > 1 else None
        if isinstance(points, str | Path):
            self.files = (*self.files, Path(points))
            points = map_array(Path(points))
        xyz = finite_array(points, "points")
        if xyz.shape not in [(nodes,), *((nodes, width) for width in (1, 2, 3))]:
            raise ValueError(f"points have shape {xyz.shape}, but {self.files[0]} needs ({nodes}, 1..3)")
        return Cloud(np.array(xyz).reshape(nodes, -1))

    def _steps(self, indices: Sequence[int], ranks: Ranks = SERIAL) -> Iterator[Step]:
        for index in indices:
            path = self._file_of(index)
            # Mapped afresh each time, or every page that was ever read would count as this process's memory.
            stored = map_array(path)[index if self._stacked else ...].reshape(-1, self._width)
            values = np.array(stored[ranks.span(len(stored))], np.float64)
            del stored
            state = np.linalg.norm(values, axis=1) if self.fields[0].magnitude else values.T.ravel()
            yield Step(index, self._finite(state, path), state)

    def _file_of(self, index: int) -> Path:
        return self.files[0 if self._stacked else index]

    def _writer(self, folder: Path, quantities: Sequence[str]) -> Writer:
        shape = self._grid if self.fields[0].magnitude else self._state_shape
        steps = (len(self),) if self._stacked or len(self) > 1 else ()
        return _NpyWriter(folder, quantities, (*steps, *shape), self._dtype, self.fields[0])


class _NpyWriter(Writer):
    """analysis.npy, increment.npy and std.npy. Each rank writes its own nodes, and the first names the files."""

    def __init__(self, folder: Path, names: Sequence[str], shape: Any, dtype: Any, field: Field) -> None:
        self._names = sorted(names)
        self.paths = [folder / f"{name}.npy" for name in self._names]
        self._header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, shape))}
        self._dtype, self._field, self._ranks = dtype, field, SERIAL
        self._stack = contextlib.ExitStack()
        self._files: list[IO[bytes]] = []

    def divide(self, ranks: Ranks) -> bool:
        self._ranks = ranks
        return True

    def has(self, index: int) -> bool:
        return all(path.exists() for path in self.paths)

    def _begin(self) -> None:
        start = 0
        for path in self.paths if self._ranks.rank == 0 else ():
            with self._stack.enter_context(atomic(path)).open("wb") as file:
                np.lib.format.write_array_header_1_0(file, self._header)
                start = file.tell()
        self._start = self._ranks.gather(start)[0]
        for path in self.paths:
            # Write-only, or a network file system may write back whole pages, with stale bytes of another rank's.
            handle = os.open(temporary_name(path), os.O_WRONLY | getattr(os, "O_BINARY", 0))
            self._files.append(self._stack.enter_context(os.fdopen(handle, "wb")))

    def write(self, step: Step, values: Mapping[str, Array]) -> None:
        if not self._files:
            self._begin()
        nodes, components = self._field.nodes, self._field.components
        before = (step.index * nodes + self._ranks.span(nodes).start) * components
        for name, file in zip(self._names, self._files, strict=True):
            file.seek(self._start + before * self._dtype.itemsize)
            file.write(np.ascontiguousarray(values[name].reshape(components, -1).T, self._dtype).ravel().data)

    def close(self, error: BaseException | None) -> None:
        if error is not None:
            self._stack.__exit__(type(error), error, None)
            return
        with self._stack:
            for file in self._files:
                file.close()
            # The files get their names only once every rank's part is in them.
            self._ranks.gather(None)
