"""Series of .vtu files, in one piece or several, named directly or by .pvtu and .pvd files."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hyvar._checks import Array, Indices
from hyvar._warnings import warn
from hyvar.geometry import Cells, Mesh, avoid_masked, varying_axes
from hyvar.io._reader import Reader, Request, choose_fields, finite, refuse_points
from hyvar.io._steps import WHOLE, Portion, Step
from hyvar.io._threads import ordered_map
from hyvar.io._vtk_writer import VtkWriter, own_pieces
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


def _time(file: VtuFile) -> float | None:
    for section in ("FieldData", *_SECTIONS):
        for name, array in file.section(section).items():
            # A Time that varies over the mesh is some other quantity, such as an age.
            if _is_time(name) and (values := file.values(array)).size and values.min() == values.max():
                return float(values.flat[0])
    return None


def _real_mesh(files: list[VtuFile]) -> tuple[Cells, list[dict[str, Indices] | None]]:
    """A step's mesh without ghosts, and which rows of each piece belong to it."""
    parts = [real_cells(file) for file in files]
    return Cells.join([cells for cells, _ in parts]), [rows for _, rows in parts]


def is_in_pieces(files: Sequence[Path]) -> bool:
    """Whether these are VTK files whose first step is stored in several pieces."""
    return files[0].suffix.lower() in (".pvtu", ".pvd") and len(list_steps(files[:1])[0][0]) > 1


class VtkReader(Reader):
    """Unstructured grids. Opened for some of the pieces, it must `settle` with the readers of the others."""

    suffixes = (".pvd", ".pvtu", ".vtu")
    layout: Sequence[Mesh]

    def __init__(self, files: Sequence[Path], request: Request) -> None:
        refuse_points(request, files[0])
        self._paths, self._listed_times, involved = list_steps(files)
        self.files, self.name, self.format = tuple(involved), str(files[0]), f"VTK ({files[0].suffix})"
        self._in_pieces = any(len(step) > 1 for step in self._paths) or files[0].suffix.lower() == ".pvtu"
        self._given, self.pieces, self._magnitude = files, request.pieces, request.magnitude
        first = next((f for f in map(VtuFile, self._paths[0]) if f.count("PointData")), None)
        if first is None:
            raise ValueError(f"{self._paths[0][0]} has no points")
        names = choose_fields(request.fields, _names(first) if request.fields else self.field_names(files), first.path)
        self._sections = [next(s for s in _SECTIONS if name in first.section(s)) for name in names]
        self._widths = [components(first.section(s)[name]) for s, name in zip(self._sections, names, strict=True)]
        self._names = names

        self._keys, self._counts, stored = zip(*ordered_map(self._survey, range(len(self._paths))), strict=True)
        if self.pieces == WHOLE and not all(self._counts):
            raise ValueError(f"{self.file_of(int(np.argmin(self._counts)))} has no points")
        reference = int(np.argmax(self._counts))
        self._cells, self._rows = _real_mesh(self._open(reference))
        self._reference_keys = {self._keys[reference]}
        for index, key in enumerate(self._keys):
            # The same mesh can be stored in other bytes.
            if key not in self._reference_keys and not self.adaptive:
                cells, rows = _real_mesh(self._open(index))
                self.adaptive = any(rows + self._rows) or len(rows) != len(self._rows) or not cells.same_as(self._cells)
                self._reference_keys |= set() if self.adaptive else {key}
        xyz = self._cells.xyz
        #: What these pieces say of the whole: each step's time, the corners of their box, and whether they change.
        self.findings = stored, np.array([xyz.min(axis=0), xyz.max(axis=0)]) if len(xyz) else xyz, self.adaptive
        if self.pieces == WHOLE:
            self.settle([self.findings])

    def settle(self, findings: Sequence[Any]) -> None:
        """Finish opening, with the `findings` of every portion of the pieces."""
        stored, corners, adaptive = zip(*findings, strict=True)
        self._set_times([next((t for t in step if t is not None), None) for step in zip(*stored, strict=True)])
        # One piece may be flat though the mesh is not.
        box = np.concatenate(corners)
        self.layout, self.adaptive = self._meshes(self._cells, varying_axes(box), box), any(adaptive)
        found = zip(self._names, self._widths, self.layout, strict=True)
        self._set_fields(((name, "", width, mesh.size, None) for name, width, mesh in found), self._magnitude)

    @staticmethod
    def field_names(source: Sequence[Path]) -> list[str]:
        return [name for name in _names(VtuFile(list_steps(source[:1])[0][0][0])) if not _is_time(name)]

    def _set_times(self, stored: list[float | None]) -> None:
        self.times = np.arange(len(stored), dtype=float)
        if self._listed_times is not None:
            self.times, self.clock = np.array(self._listed_times), "from the .pvd"
        elif None not in stored and (len(stored) == 1 or len(set(stored)) > 1):
            self.times, self.clock = np.array(stored), "from the Time field"
            if len(back := np.flatnonzero(np.diff(self.times) < 0)):
                warn(
                    f"Time goes back from {self.times[back[0]]:g} to {self.times[back[0] + 1]:g} at "
                    f"{self._paths[back[0] + 1][0]}; the files are taken in the order of their names"
                )

    def _survey(self, index: int) -> tuple[tuple[bytes, ...], int, float | None]:
        """From a step's headers: a key for its mesh, its number of nodes, and its time."""
        files = self._open(index)
        filled = [file for file in files if file.count("PointData")]
        for file in filled:
            for name, section, width in zip(self._names, self._sections, self._widths, strict=True):
                choose_fields([name], list(file.section(section)) or _names(file), file.path)
                if name not in file.section(section) or components(file.section(section)[name]) != width:
                    raise ValueError(f"{name} in {file.path} is not laid out as it is in {self._paths[0][0]}")
        nodes = sum(file.count("PointData") for file in files)
        time = _time(filled[0]) if self._listed_times is None and filled else None
        return tuple(file.mesh_key() for file in files), nodes, time

    def _open(self, index: int) -> list[VtuFile]:
        return [VtuFile(path) for path in own_pieces(self._paths[index], self.pieces)]

    def _meshes(self, cells: Cells, axes: Indices, box: Array | None = None) -> list[Mesh]:
        """The mesh as each field sees it."""
        meshes = {section: Mesh(cells, section == "CellData", axes, box) for section in set(self._sections)}
        return [meshes[section] for section in self._sections]

    def transfer(self, source: Sequence[Mesh], target: Sequence[Mesh], values: Array) -> Any:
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

    def _load(self, index: int, portion: Portion) -> Step:
        files, layout, real_rows = self._open(index), self.layout, self._rows
        if self._keys[index] not in self._reference_keys:
            cells, real_rows = _real_mesh(files)
            layout = self._meshes(cells, layout[0].axes_kept)
        spans = [portion.span(mesh.size) for mesh in layout]
        sizes = [(span.stop - span.start) * field.components for span, field in zip(spans, self.fields, strict=True)]
        own = np.empty(sum(sizes))
        outs = np.split(own, np.cumsum(sizes))
        for field, section, span, out in zip(self.fields, self._sections, spans, outs, strict=False):
            start, table = 0, out.reshape(field.components, -1)
            for file, rows in zip(files, real_rows, strict=True):
                count = file.count(section) if rows is None else len(rows[section])
                low, high = max(span.start - start, 0), min(span.stop - start, count)
                if low < high:
                    array, real = file.section(section)[field.name], None if rows is None else rows[section][low:high]
                    stored = slice(low, high) if real is None else slice(int(real[0]), int(real[-1]) + 1)
                    values = file.values(array, file.count(section), stored)
                    values = values if real is None else values[real - real[0]]
                    if field.magnitude:
                        values = np.sqrt(np.einsum("nc,nc->n", values, values, dtype=float))[:, None]
                    table[:, start + low - span.start : start + high - span.start] = finite(values, file.path).T
                start += count
        if layout is self.layout:
            return Step(index, own, own)
        state = self.transfer(layout, self.layout, own) @ own
        return Step(index, state, own, layout, lambda: self.transfer(self.layout, layout, state))

    def steps(self, indices: Sequence[int], portion: Portion = WHOLE) -> Iterator[Step]:
        load = partial(self._load, portion=portion)
        return ordered_map(load, indices) if len(indices) > 1 else map(load, indices)

    def file_of(self, index: int) -> Path:
        return self._paths[index][0]

    def writer(self, folder: Path, quantities: Sequence[str], portion: Portion = WHOLE) -> Writer:
        return VtkWriter(self, self._paths, self._sections, self._in_pieces, folder, portion)

    def results(self, paths: Sequence[Path], quantity: str, steps: Any) -> Array:
        return super().results(paths[:1], quantity, steps)

    def with_all_pieces(self) -> Reader:
        if self.pieces == WHOLE:
            return self
        whole = VtkReader(self._given, Request(self._names, self._magnitude))
        whole.times, whole.clock = self.times, self.clock
        return whole

    def describe_space(self) -> list[str]:
        cells = self._cells
        distinct = len(np.unique(cells.xyz, axis=0))
        line = f"mesh: {len(cells.types):,} cells, {len(cells.xyz):,} nodes"
        line += f" at {distinct:,} distinct positions" * (distinct < len(cells.xyz))
        line += f", in {len(self._paths[0])} pieces" * self._in_pieces
        lines = [line]
        if any(self._rows):
            lines.append("dropped: ghost cells, and the nodes that only they use")
        if self.adaptive:
            lines.append(f"adaptive: {min(self._counts):,} to {max(self._counts):,} nodes; the finest is the reference")
        return lines + super().describe_space()
