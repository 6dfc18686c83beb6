"""One .vtu file as a set of encoded arrays.

VTK's reader inflates every array and its writer deflates them all again, holding the GIL. An analysis
changes one or two, so the usual binary layouts are indexed here, only the arrays asked for are decoded,
and the rest are copied to the output as they are. Any other layout goes through VTK first.
"""

import base64
import binascii
import hashlib
import re
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from hyvar._atomic import atomic
from hyvar._checks import Indices, require
from hyvar.geometry import Cells

Element = ElementTree.Element

_ZLIB = "vtkZLibDataCompressor"
_CHUNK = 1 << 20
_PROBE = 4096
_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_GHOSTS = ("vtkGhostType", "vtkGhostLevels")
_TYPES = {
    f"{kind}{bits}": np.dtype(f"<{kind[0].lower()}{bits // 8}")
    for kind, sizes in (("Float", (32, 64)), ("Int", (8, 16, 32, 64)), ("UInt", (8, 16, 32, 64)))
    for bits in sizes
}
_VTK_LOCK = threading.Lock()


def damaged(path: Path, why: object) -> OSError:
    """The error for a file that cannot be what it claims."""
    return OSError(f"{path} is truncated or damaged ({why}); write it again or leave it out")


def parse_xml(path: Path, text: bytes, kind: str) -> Element:
    """The root of a VTK XML file of the given kind."""
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise damaged(path, error) from None
    if root.find(kind) is None:
        raise OSError(f"{path} is not a VTK {kind} file; it holds {root.get('type', root.tag)}")
    return root


def _through_vtk(path: Path) -> bytes:
    """The file as VTK rewrites it: one piece, no ghosts, little-endian, uncompressed."""
    xml, core = require("vtkmodules.vtkIOXML", "io"), require("vtkmodules.vtkCommonCore", "io")
    with _VTK_LOCK:
        # VTK reports errors to a global window and to its log, and carries on.
        window, before = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
        verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
        core.vtkOutputWindow.SetInstance(window)
        core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
        try:
            reader = xml.vtkXMLUnstructuredGridReader()
            reader.SetFileName(str(path))
            reader.Update()
        finally:
            core.vtkOutputWindow.SetInstance(before)
            core.vtkLogger.SetStderrVerbosity(verbosity)
        if "ERROR" in window.GetOutput():
            raise damaged(path, window.GetOutput().split("): ", 1)[-1].splitlines()[0])
        grid = reader.GetOutput()
        grid.RemoveGhostCells()
        grid.GetCellData().RemoveArray(_GHOSTS[0])
        writer = xml.vtkXMLUnstructuredGridWriter()
        writer.SetInputData(grid)
        writer.SetCompressorTypeToNone()
        writer.SetHeaderTypeToUInt64()
        writer.SetByteOrderToLittleEndian()
        writer.WriteToOutputStringOn()
        writer.Write()
        return str(writer.GetOutputString()).encode()


def _deflate(chunk: memoryview) -> bytes:
    # Computed floats hardly compress, and trying takes far longer than writing them.
    probe = chunk[len(chunk) // 2 :][:_PROBE]
    return zlib.compress(chunk, int(len(zlib.compress(probe, 1)) < 0.7 * len(probe)))


class VtuFile:
    """The XML tree of a .vtu file, with each array's bytes fetched when asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._held: dict[Element, bytes] = {}
        self._memory: bytes | None = None
        self._index(path.stat().st_size)
        if not self._is_plain():
            self._memory = _through_vtk(path)
            self._index(len(self._memory))
        piece = self.root.find("UnstructuredGrid/Piece")
        if piece is None:
            raise damaged(path, "it has no Piece")
        self.piece = piece
        self._word = np.dtype("<u8" if self.root.get("header_type") == "UInt64" else "<u4")
        self._compressed = bool(self.root.get("compressor"))

    def _bytes(self, start: int, stop: int) -> bytes:
        if self._memory is not None:
            return self._memory[start:stop]
        with self.path.open("rb", buffering=0 if stop - start < 1 << 30 else -1) as file:
            file.seek(start)
            return file.read(stop - start)

    def _index(self, size: int) -> None:
        tail = self._bytes(max(size - 256, 0), size)
        if b"</VTKFile>" not in tail:
            raise damaged(self.path, "it does not end with </VTKFile>")
        closing = tail.rfind(b"</AppendedData>")
        length = size if closing < 0 else 1 << 14
        head = self._bytes(0, length)
        while not (marker := _APPENDED.search(head)) and length < size:
            length *= 8
            head = self._bytes(0, length)
        text = head[: marker.start()] + b"</VTKFile>" if marker else head
        self.root = parse_xml(self.path, text, "UnstructuredGrid")
        self._spans: dict[Element, tuple[int, int]] = {}
        self._raw = marker is not None and b"raw" in marker[1]
        if marker:
            starts = {a: marker.end() + int(a.attrib["offset"]) for a in self._arrays() if "offset" in a.attrib}
            edges = sorted({*starts.values(), size - len(tail) + closing})
            if edges[-1] != size - len(tail) + closing:
                raise damaged(self.path, "an array starts beyond its end")
            ends = dict(zip(edges, [*edges[1:], edges[-1]], strict=True))
            self._spans = {array: (start, ends[start]) for array, start in starts.items()}

    def _arrays(self) -> Iterator[Element]:
        return (element for element in self.root.iter() if element.tag in ("DataArray", "Array"))

    def _is_plain(self) -> bool:
        names = {array.get("Name") for array in self._arrays()}
        return (
            self.root.get("compressor", "") in ("", _ZLIB)
            and self.root.get("byte_order") != "BigEndian"
            and len(self.root.findall("UnstructuredGrid/Piece")) == 1
            and all(array.get("format") in ("appended", "binary") for array in self._arrays())
            and not (names & {"faces", "face_connectivity"} and names & set(_GHOSTS))
        )

    def count(self, section: str) -> int:
        """The number of rows in "PointData" or "CellData"."""
        return int(self.piece.get("NumberOfPoints" if section == "PointData" else "NumberOfCells", 0))

    def section(self, name: str) -> dict[str, Element]:
        """The numeric arrays of PointData, CellData, Points, Cells or FieldData, by name."""
        parent = self.root.find("UnstructuredGrid/FieldData") if name == "FieldData" else self.piece.find(name)
        return {a.get("Name", ""): a for a in ([] if parent is None else parent) if a.get("type") in _TYPES}

    def ghost_array(self) -> Element | None:
        """The array that marks ghost cells, under its new or its old name."""
        cells = self.section("CellData")
        return next((cells[name] for name in _GHOSTS if name in cells), None)

    def _stored(self, array: Element) -> bytes:
        return self._bytes(*self._spans[array]) if array in self._spans else (array.text or "").encode()

    def _encoded(self, array: Element) -> bytes:
        """An array's length words and (perhaps deflated) data."""
        if array in self._held:
            return self._held[array]
        data = self._stored(array)
        if not (self._raw and array in self._spans):
            # The length words and the data may be encoded apart, each with its own padding.
            data = b"".join(data.split())
            split = data.find(b"=", 0, len(data) - 2) // 4 * 4 + 4
            data = base64.b64decode(data[:split]) + base64.b64decode(data[split:])
        words = np.frombuffer(data, self._word, 1)
        if self._compressed:
            words = np.frombuffer(data, self._word, 3 + int(words[0]))
        length = words.nbytes + int(words[3:].sum() if self._compressed else words[0])
        if length > len(data):
            raise ValueError("it is shorter than it says")
        return data[:length]

    def values(self, array: Element, rows: int | None = None, span: slice | None = None) -> NDArray[Any]:
        """Decode an array to (rows, components). For a `span` of the rows, only its blocks are inflated."""
        dtype, width = _TYPES[array.attrib["type"]], components(array)
        try:
            data = memoryview(self._encoded(array))[self._word.itemsize :]
            stride, length, skipped = width * dtype.itemsize, len(data), 0
            if self._compressed:
                blocks = int(np.frombuffer(data.obj, self._word, 1)[0])  # type: ignore[call-overload]
                words = np.frombuffer(data, self._word, 2 + blocks)
                edges = (words.nbytes + np.cumsum([0, *words[2:].tolist()])).tolist()
                size, last = words[:2].tolist()
                wanted = range(blocks)
                if span is not None and size:
                    wanted = wanted[span.start * stride // size : -(-span.stop * stride // size)]
                data = memoryview(b"".join([zlib.decompress(data[edges[i] : edges[i + 1]]) for i in wanted]))
                skipped = wanted.start * size
                length = len(data) if len(wanted) == blocks else (blocks - 1) * size + (last or size)
            if span is not None:
                if rows is not None and length != rows * stride:
                    raise ValueError(f"it has {length} bytes, not {rows * stride}")
                data, rows = data[span.start * stride - skipped : span.stop * stride - skipped], span.stop - span.start
            return np.frombuffer(data, dtype).reshape(-1 if rows is None else rows, width)
        except (ValueError, zlib.error, binascii.Error) as error:
            raise damaged(self.path, f"array {array.get('Name')!r}: {error}") from None

    def mesh_key(self) -> bytes:
        """Equal for files whose points, cells and ghosts are stored alike, without decoding them."""
        digest = hashlib.sha1(usedforsecurity=False)
        for array in (*self.section("Points").values(), *self.section("Cells").values(), self.ghost_array()):
            if array is not None:
                digest.update(self._stored(array))
        return digest.digest()

    def put(self, section: str, name: str, values: NDArray[Any]) -> None:
        """Replace or add an array, in memory only."""
        array = self.section(section).get(name)
        if array is None:
            parent = self.piece.find(section)
            parent = ElementTree.SubElement(self.piece, section) if parent is None else parent
            array = ElementTree.SubElement(parent, "DataArray", Name=name)
        # Ranges cached in the attributes and children would describe the old values.
        del array[:]
        array.attrib = {key: value for key, value in array.items() if not key.startswith("Range")}
        kind = next(kind for kind, dtype in _TYPES.items() if dtype == values.dtype.newbyteorder("<"))
        array.set("type", kind)
        if values.ndim == 2 and values.shape[1] > 1:
            array.set("NumberOfComponents", str(values.shape[1]))
        data = np.ascontiguousarray(values, _TYPES[kind]).reshape(-1).view(np.uint8).data
        parts: list[Any] = [data]
        words = [len(data)]
        if self._compressed:
            parts = [_deflate(data[start : start + _CHUNK]) for start in range(0, len(data), _CHUNK)]
            words = [len(parts), _CHUNK, len(data) % _CHUNK, *map(len, parts)]
        self._held[array] = b"".join([np.array(words, self._word).tobytes(), *parts])

    def save(self, path: Path) -> None:
        """Write the file with every array appended as raw bytes. This spends the object."""
        blocks, offset = [], 0
        for array in self._arrays():
            try:
                blocks.append(self._encoded(array))
            except ValueError as error:
                raise damaged(self.path, f"array {array.get('Name')!r}: {error}") from None
            array.text = None
            array.attrib.update(format="appended", offset=str(offset))
            offset += len(blocks[-1])
        head = ElementTree.tostring(self.root, encoding="unicode").rpartition("</VTKFile>")[0]
        with atomic(path) as temporary, temporary.open("wb") as file:
            file.write(f'<?xml version="1.0"?>\n{head}<AppendedData encoding="raw">\n_'.encode())
            file.writelines(blocks)
            file.write(b"\n</AppendedData>\n</VTKFile>\n")


def components(array: Element) -> int:
    """The number of values in each row of an array."""
    return int(array.get("NumberOfComponents") or 1)


def real_cells(file: VtuFile) -> tuple[Cells, dict[str, Indices] | None]:
    """A piece's mesh without its ghosts, and, if it had any, the rows of each section that are left."""
    points, count = file.count("PointData"), file.count("CellData")
    arrays, none = file.section("Cells"), np.zeros(0, np.int64)
    try:
        xyz = file.values(next(iter(file.section("Points").values())), points) if points else np.zeros((0, 3))
        connectivity, ends, types = (
            file.values(arrays[name], rows)[:, 0].astype(np.int64) if count else none
            for name, rows in (("connectivity", None), ("offsets", count), ("types", count))
        )
    except (StopIteration, KeyError):
        raise damaged(file.path, "its points or cells are missing") from None
    offsets = np.r_[0, ends]
    # VTK trusts these, and would read out of bounds.
    if (
        not np.isfinite(xyz).all()
        or np.any(np.diff(offsets) < 0)
        or offsets[-1] != len(connectivity)
        or np.any((connectivity < 0) | (connectivity >= points))
    ):
        raise damaged(file.path, "its cells do not fit its points")
    cells = Cells(xyz.astype(np.float64), connectivity, offsets, types)
    if (marks := file.ghost_array()) is None or not count:
        return cells, None
    # vtkGhostType is a set of flags, of which these two mean a copy and a blanked cell.
    ghost = file.values(marks, count)[:, 0].astype(int) & (0b100001 if marks.get("Name") == _GHOSTS[0] else -1)
    if not ghost.any():
        return cells, None
    cells, used = cells.select(ghost == 0)
    return cells, {"PointData": used, "CellData": np.flatnonzero(ghost == 0)}
