"""Write each step as a copy of its input with the analysis in it, and a .pvd over them all."""

from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from hyvar._atomic import write_text
from hyvar._checks import Array
from hyvar.io._reader import Reader
from hyvar.io._steps import WHOLE, Portion, Step
from hyvar.io._threads import workers
from hyvar.io._vtu import Element, VtuFile, real_cells
from hyvar.io._writer import Writer, numbered, output_name


def own_pieces(paths: list[Path], pieces: Portion) -> list[Path]:
    """One process's share of a step's pieces. The first always has one."""
    return paths[-(-len(paths) * pieces.number // pieces.parts) : -(-len(paths) * (pieces.number + 1) // pieces.parts)]


def _save_xml(path: Path, content: Element) -> None:
    root = Element("VTKFile", type=content.tag, version="0.1", byte_order="LittleEndian")
    root.append(content)
    ElementTree.indent(root)
    write_text(path, f'<?xml version="1.0"?>\n{ElementTree.tostring(root, encoding="unicode")}\n')


def _drop_ghosts(file: VtuFile) -> None:
    """Left in, ghosts would keep the background's values beside the analysis."""
    if (marks := file.ghost_array()) is None:
        return
    cells, rows = real_cells(file)
    for parent in file.piece.findall("CellData"):
        parent.remove(marks)
        parent.attrib = {role: name for role, name in parent.items() if name != marks.get("Name")}
    if rows is None:
        return
    for section, kept in rows.items():
        numeric = file.section(section)
        for parent in file.piece.findall(section):
            parent[:] = list(numeric.values())
        for name, array in numeric.items():
            file.put(section, name, file.values(array, file.count(section))[kept])
    for name, array in file.section("Points").items():
        file.put("Points", name, file.values(array)[rows["PointData"]])
    file.put("Cells", "connectivity", cells.connectivity)
    file.put("Cells", "offsets", cells.offsets[1:])
    file.put("Cells", "types", cells.types.astype(np.uint8))
    file.piece.attrib.update(NumberOfPoints=str(len(cells.xyz)), NumberOfCells=str(len(cells.types)))


def _index_of_pieces(first: VtuFile, pieces: list[Path]) -> Element:
    grid = Element("PUnstructuredGrid", GhostLevel="0")
    for section in first.piece:
        if section.tag in ("PointData", "CellData", "Points"):
            parent = ElementTree.SubElement(grid, f"P{section.tag}", section.attrib)
            for array in section:
                kept = {key: value for key, value in array.items() if key in ("type", "Name", "NumberOfComponents")}
                ElementTree.SubElement(parent, f"P{array.tag}", kept)
    for path in pieces:
        ElementTree.SubElement(grid, "Piece", Source=path.name)
    return grid


class VtkWriter(Writer):
    """Writes on threads, behind the analysis of the next steps."""

    independent = True

    def __init__(
        self,
        reader: Reader,
        inputs: list[list[Path]],
        sections: list[str],
        in_pieces: bool,
        folder: Path,
        portion: Portion,
    ) -> None:
        self._reader, self._inputs, self._sections, self._in_pieces = reader, inputs, sections, in_pieces
        self._steps = numbered(folder, len(reader), ".pvtu" if in_pieces else ".vtu")
        self._pieces = [
            [path.with_name(f"{path.stem}_{i}.vtu") for i in range(len(pieces))] if in_pieces else [path]
            for path, pieces in zip(self._steps, inputs, strict=True)
        ]
        every = [folder / "analysis.pvd", *self._steps, *(path for step in self._pieces for path in step)]
        self.paths = list(dict.fromkeys(every))
        self._pool = ThreadPoolExecutor(workers())
        self._pending: deque[Future[None]] = deque()
        # The steps that wait here are whole, which a process with only a portion should hold as seldom as it can.
        self._backlog = 4 * workers() if portion == WHOLE else 1

    def _own(self, index: int) -> list[Path]:
        return own_pieces(self._pieces[index], self._reader.pieces)

    def has(self, index: int) -> bool:
        try:
            # Opening checks the end of the file, which a power cut can lose even after the renaming.
            return all(VtuFile(path) for path in self._own(index))
        except OSError:
            return False

    def write(self, step: Step, values: Mapping[str, Array]) -> None:
        self._pending.append(self._pool.submit(self._write, step.index, values))
        while len(self._pending) > self._backlog or (self._pending and self._pending[0].done()):
            self._pending.popleft().result()

    def _write(self, index: int, values: Mapping[str, Array]) -> None:
        files = [VtuFile(path) for path in own_pieces(self._inputs[index], self._reader.pieces)]
        for file in files:
            _drop_ghosts(file)
        start = 0
        for field, section in zip(self._reader.fields, self._sections, strict=True):
            edges = np.cumsum([0, *(file.count(section) for file in files)])
            entries = slice(start, start + field.components * edges[-1])
            start = entries.stop
            for file, low, high in zip(files, edges, edges[1:], strict=False):
                stored = file.section(section).get(field.name)
                dtype = np.float32 if stored is not None and stored.get("type") == "Float32" else np.float64
                for quantity, state in values.items():
                    table = state[entries].reshape(field.components, -1)[:, low:high].T
                    file.put(section, output_name(field.label, quantity), table.astype(dtype, copy=False))
        for file, path in zip(files, self._own(index), strict=True):
            file.save(path)

    def flush(self) -> None:
        while self._pending:
            self._pending.popleft().result()

    def close(self, error: BaseException | None) -> None:
        self._pool.shutdown(cancel_futures=True)

    def finish(self) -> None:
        times = self._reader.times
        # A .pvd would take files that share a time for parts of one step.
        times = times if len(np.unique(times)) == len(times) else range(len(times))
        collection = Element("Collection")
        for time, path, pieces in zip(times, self._steps, self._pieces, strict=True):
            if self._in_pieces:
                fullest = max(pieces, key=lambda piece: piece.stat().st_size)
                _save_xml(path, _index_of_pieces(VtuFile(fullest), pieces))
            ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), part="0", file=path.name)
        _save_xml(self.paths[0], collection)
