"""Series of .vtu files, in one piece or several, named directly or by .pvtu and .pvd files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hyvar._checks import Array, Indices
from hyvar._parallel import SERIAL, Ranks
from hyvar._warnings import warn
from hyvar.io._geometry import varying_axes
from hyvar.io._mesh import Cells, Mesh
from hyvar.io._operators import avoid_masked
from hyvar.io._parallel import ordered_map
from hyvar.io._series import Series, Step, choose_fields
from hyvar.io._vtk_writer import VtkWriter
from hyvar.io._vtu import VtuFile, components, damaged, parse_xml, real_cells
from hyvar.io._writer import Writer

_SECTIONS = ("PointData", "CellData")
_BOOKKEEPING = ("vtkGhostType", "vtkGhostLevels")


def _listed(index: Path, name: str | None) -> Path:
    path = index.parent / (name or "").replace("\\", "/")
    if not path.is_file():
        raise FileNotFoundError(f"{index} lists {name}, but there is no such file beside it")
    return path


def _pieces(path: Path) -> list[Path]:
    if path.suffix.lower() == ".vtu":
        return [path]
    if path.suffix.lower() != ".pvtu":
        raise ValueError(f"{path} is not an unstructured grid; a series is made of .vtu or .pvtu files")
    listed = parse_xml(path, path.read_bytes(), "PUnstructuredGrid").iter("Piece")
    if not (pieces := [_listed(path, piece.get("Source")) for piece in listed]):
        raise damaged(path, "it lists no pieces")
    return pieces


def list_steps(files: Sequence[Path]) -> tuple[list[list[Path]], list[float] | None, list[Path]]:
    """The pieces of each step, the times if .pvd files give them, and every file involved."""
    if len({path.suffix.lower() for path in files}) > 1:
        raise ValueError(f"the series mixes {', '.join(sorted({p.suffix for p in files}))} files; name one kind")
    times: list[float] | None = None
    parts = [[path] for path in files]
    if files[0].suffix.lower() == ".pvd":
        by_time: dict[float, list[Path]] = {}
        timed = True
        for path in files:
            # A restarted run lists a time again, and the later file is the one that counts.
            listed: dict[float, dict[Any, Path]] = {}
            for number, entry in enumerate(parse_xml(path, path.read_bytes(), "Collection").iter("DataSet")):
                timed &= "timestep" in entry.attrib
                try:
                    time = float(entry.get("timestep", number))
                except ValueError as error:
                    raise damaged(path, error) from None
                listed.setdefault(time, {})[entry.get("group"), entry.get("part")] = _listed(path, entry.get("file"))
            if not listed:
                raise damaged(path, "it lists no files")
            by_time |= {time: list(pieces.values()) for time, pieces in listed.items()}
        parts = [by_time[time] for time in sorted(by_time)]
        times = sorted(by_time) if timed else None
    steps = [[piece for part in step for piece in _pieces(part)] for step in parts]
    return steps, times, list(dict.fromkeys([*files, *(p for step in (*parts, *steps) for p in step)]))


def _is_time(name: str) -> bool:
    return name.rpartition("::")[2] in ("Time", "TimeValue", "TIME")


def _names(file: VtuFile) -> list[str]:
    names = [name for section in _SECTIONS for name in file.section(section) if name not in _BOOKKEEPING]
    return list(dict.fromkeys(names))


def field_names(files: Sequence[Path]) -> list[str]:
    """The fields of a series' first file."""
    return [name for name in _names(VtuFile(list_steps(files[:1])[0][0][0])) if not _is_time(name)]


def _time(file: VtuFile) -> float | None:
    for section in ("FieldData", *_SECTIONS):
        for name, array in file.section(section).items():
            # A Time that varies over the mesh is some other quantity, such as an age.
            if _is_time(name) and (values := file.values(array)).size and values.min() == values.max():
                return float(values.flat[0])
    return None


@dataclass(frozen=True, eq=False)
class _Survey:
    """What one pass over a step's headers finds."""

    key: tuple[bytes, ...]
    nodes: int
    time: float | None


@dataclass(frozen=True, eq=False)
class _Meshes:
    """A step's mesh without ghosts: as each field sees it, and which rows of each piece belong to it."""

    cells: Cells
    layout: list[Mesh]
    rows: list[dict[str, Indices] | None]


class VtkSeries(Series):
    """Unstructured grids."""

    def __init__(
        self, files: Sequence[Path], fields: Sequence[str] | None, magnitude: bool, ranks: Ranks = SERIAL
    ) -> None:
        self._pieces, times, involved = list_steps(files)
        self._ranks = ranks
        self.files = tuple(involved)
        self._format = f"VTK ({files[0].suffix})"
        self._in_pieces = any(len(step) > 1 for step in self._pieces) or files[0].suffix.lower() == ".pvtu"
        first = next((f for f in map(VtuFile, self._pieces[0]) if f.count("PointData")), None)
        if first is None:
            raise ValueError(f"{self._pieces[0][0]} has no points")
        names = choose_fields(fields, _names(first) if fields else field_names(files), first.path)
        self._sections = [next(s for s in _SECTIONS if name in first.section(s)) for name in names]
        self._widths = [components(first.section(s)[name]) for s, name in zip(self._sections, names, strict=True)]
        self._names = names

        surveys = list(ordered_map(lambda step: self._survey(step, times is None), range(len(self._pieces))))
        self._counts = ranks.sum([survey.nodes for survey in surveys])
        if not self._counts.all():
            raise ValueError(f"{self._file_of(int(np.argmin(self._counts)))} has no points")
        stored = zip(*ranks.gather([survey.time for survey in surveys]), strict=True)
        self._keys = [survey.key for survey in surveys]
        self._set_times(times, [next((t for t in step if t is not None), None) for step in stored])
        reference = int(np.argmax(self._counts))
        self._reference = self._parse(self._open(reference), None)
        self._reference_keys = {self._keys[reference]}
        for index, key in enumerate(self._keys):
            # The same mesh can be stored in other bytes.
            if key not in self._reference_keys and not self.adaptive:
                self.adaptive = not self._is_reference(
                    self._parse(self._open(index), self._reference.layout[0].axes_kept)
                )
                self._reference_keys |= set() if self.adaptive else {key}
        self._layout = self._reference.layout
        self.adaptive = bool(ranks.max(int(self.adaptive)))
        found = zip(names, self._widths, self._reference.layout, strict=True)
        self._set_fields(((name, "", width, mesh.size, None) for name, width, mesh in found), magnitude)

    def _is_reference(self, meshes: _Meshes) -> bool:
        ghostless = not any((*meshes.rows, *self._reference.rows))
        return (
            ghostless and len(meshes.rows) == len(self._reference.rows) and meshes.cells.same_as(self._reference.cells)
        )

    def _set_times(self, listed: list[float] | None, stored: list[float | None]) -> None:
        self.times = np.arange(len(stored), dtype=float)
        if listed is not None:
            self.times, self._clock = np.array(listed), "from the .pvd"
        elif None not in stored and (len(stored) == 1 or len(set(stored)) > 1):
            self.times, self._clock = np.array(stored), "from the Time field"
            if len(back := np.flatnonzero(np.diff(self.times) < 0)):
                warn(
                    f"Time goes back from {self.times[back[0]]:g} to {self.times[back[0] + 1]:g} at "
                    f"{self._pieces[back[0] + 1][0]}; the files are taken in the order of their names"
                )

    def _survey(self, index: int, timed: bool) -> _Survey:
        files = self._open(index)
        filled = [file for file in files if file.count("PointData")]
        for file in filled:
            for name, section, width in zip(self._names, self._sections, self._widths, strict=True):
                choose_fields([name], list(file.section(section)) or _names(file), file.path)
                if name not in file.section(section) or components(file.section(section)[name]) != width:
                    raise ValueError(f"{name} in {file.path} is not laid out as it is in {self._pieces[0][0]}")
        nodes = sum(file.count("PointData") for file in files)
        return _Survey(tuple(file.mesh_key() for file in files), nodes, _time(filled[0]) if timed and filled else None)

    def _share(self, index: int) -> slice:
        """Which of a step's pieces are this process's."""
        count, rank, size = len(self._pieces[index]), self._ranks.rank, self._ranks.size
        return slice(-(-count * rank // size), -(-count * (rank + 1) // size))

    def _open(self, index: int) -> list[VtuFile]:
        return [VtuFile(path) for path in self._pieces[index][self._share(index)]]

    def _parse(self, files: list[VtuFile], axes: Indices | None) -> _Meshes:
        parts = [real_cells(file) for file in files]
        cells = Cells.join([part[0] for part in parts])
        box = None
        if axes is None:
            # One piece may be flat though the mesh is not.
            axes = varying_axes(box := self._ranks.box(cells.xyz))
        meshes = {section: Mesh(cells, section == "CellData", axes, box) for section in set(self._sections)}
        return _Meshes(cells, [meshes[section] for section in self._sections], [part[1] for part in parts])

    def _transfer(self, source: Sequence[Mesh], target: Sequence[Mesh], values: Array) -> Any:
        """Interpolation of a whole state from one mesh to another, taking nothing from masked nodes."""
        pairs = dict.fromkeys(zip(source, target, strict=True))
        matrices = {old: old.weights(new.positions, snap=True)[0] for old, new in pairs}
        blocks = [matrices[old] for old, f in zip(source, self.fields, strict=True) for _ in range(f.components)]
        whole = sparse.block_diag(blocks, format="csr")
        if not np.isnan(values).any():
            return whole
        # A row that lies in a masked cell keeps its weights, and so comes out as NaN.
        clear, lost = avoid_masked(whole, np.isnan(values))
        return clear + sparse.diags(lost * 1.0) @ whole

    def _load(self, index: int, ranks: Ranks) -> Step:
        files = self._open(index)
        meshes = self._reference
        if self._keys[index] not in self._reference_keys:
            meshes = self._parse(files, meshes.layout[0].axes_kept)
        spans = [ranks.span(mesh.size) for mesh in meshes.layout]
        sizes = [(span.stop - span.start) * field.components for span, field in zip(spans, self.fields, strict=True)]
        own = np.empty(sum(sizes))
        outs = np.split(own, np.cumsum(sizes))
        for field, section, span, out in zip(self.fields, self._sections, spans, outs, strict=False):
            start, table = 0, out.reshape(field.components, -1)
            for file, rows in zip(files, meshes.rows, strict=True):
                count = file.count(section) if rows is None else len(rows[section])
                low, high = max(span.start - start, 0), min(span.stop - start, count)
                if low < high:
                    array, real = file.section(section)[field.name], None if rows is None else rows[section][low:high]
                    stored = slice(low, high) if real is None else slice(int(real[0]), int(real[-1]) + 1)
                    values = file.values(array, file.count(section), stored)
                    values = values if real is None else values[real - real[0]]
                    if field.magnitude:
                        values = np.sqrt(np.einsum("nc,nc->n", values, values, dtype=float))[:, None]
                    table[:, start + low - span.start : start + high - span.start] = self._finite(values, file.path).T
                start += count
        if meshes is self._reference:
            return Step(index, own, own)
        state = self._transfer(meshes.layout, self._reference.layout, own) @ own
        return Step(
            index,
            state,
            own,
            meshes.layout,
            lambda: self._transfer(self._reference.layout, meshes.layout, state),
        )

    def _steps(self, indices: Sequence[int], ranks: Ranks = SERIAL) -> Iterator[Step]:
        load = partial(self._load, ranks=ranks)
        return ordered_map(load, indices) if len(indices) > 1 else map(load, indices)

    def _file_of(self, index: int) -> Path:
        return self._pieces[index][0]

    def _writer(self, folder: Path, quantities: Sequence[str]) -> Writer:
        return VtkWriter(self, folder)

    def _describe_space(self) -> list[str]:
        cells = self._reference.cells
        distinct = len(np.unique(cells.xyz, axis=0))
        line = f"mesh: {len(cells.types):,} cells, {len(cells.xyz):,} nodes"
        line += f" at {distinct:,} distinct positions" * (distinct < len(cells.xyz))
        line += f", in {len(self._pieces[0])} pieces" * self._in_pieces
        lines = [line]
        if any(self._reference.rows):
            lines.append("dropped: ghost cells, and the nodes that only they use")
        if self.adaptive:
            lines.append(f"adaptive: {min(self._counts):,} to {max(self._counts):,} nodes; the finest is the reference")
        return lines + super()._describe_space()
