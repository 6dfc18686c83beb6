"""From a file's bytes to rows of text cells: compression, encoding, delimiter, workbooks."""

import codecs
import csv
import datetime as dt
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hyvar._checks import require
from hyvar._warnings import option
from hyvar.io._formats import find_files
from hyvar.io._sensors._log import Log, either_way, some

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".csv.gz", ".tsv.gz", ".zip")
HEAD = 300  # rows searched for the header

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ALIGNED = "  "
_DELIMITERS = (",", ";", "\t", "|", _ALIGNED, " ")
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0\x1a\x1b\ufeff\u200b\u200e\u200f\u2060]")

Rows = list[list[str]]


@dataclass(frozen=True)
class Sheet:
    """Rows of stripped text, with the line on which each starts."""

    name: str
    rows: Rows
    lines: list[int]
    delimiter: str = ""
    ends_mid_line: bool = False


def is_sensor_table(path: str | PathLike[str]) -> bool:
    """Whether a file's name is that of a table."""
    return str(path).lower().endswith(SUFFIXES)


def table_files(sources: Sequence[str]) -> list[Path]:
    """Every file that may be read for these files, folders and globs."""
    folders = [Path(source) for source in sources if Path(source).is_dir()]
    files = find_files([source for source in sources if Path(source) not in folders])
    return files + sorted(path for folder in folders for path in folder.iterdir() if is_sensor_table(path))


def read_sheets(
    path: Path, score: Callable[[Rows], Any], log: Log, *, encoding: str | None, sheet: str | None = None
) -> list[Sheet]:
    """A workbook's sheets, or a text file split by the delimiter that `score` likes best."""
    try:
        raw = path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        if raw.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
                if "[Content_Types].xml" in names:
                    return _workbook(raw, path.name, sheet)
                tables = [name for name in names if is_sensor_table(name)]
                if len(tables) != 1:
                    raise ValueError(f"{path.name} holds {len(tables)} tables; unpack it and name the files")
                raw = archive.read(tables[0])
    except (EOFError, zlib.error, zipfile.BadZipFile, gzip.BadGzipFile) as error:
        raise OSError(f"{path} is damaged or cut short ({error}); export or copy it again") from None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is an old or encrypted Excel workbook; save it as .xlsx or .csv")
    return [_split(_decode(raw, path.name, encoding, log), path.name, score)]


def _decode(raw: bytes, name: str, encoding: str | None, log: Log) -> str:
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    if not marked and not encoding and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[0:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(marked or encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; an example is {option('encoding', 'cp1252')}") from None
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise ValueError(f"{name} is not {marked or encoding} text (byte {error.start})") from None
        text = _western(raw, name, log)
    if len(re.findall("[\0-\x08]", text[:4000].rstrip("\0"))) > len(text[:4000]) / 10:
        raise ValueError(f"{name} is not a text table or an .xlsx workbook")
    return _tidy(text)


def _western(raw: bytes, name: str, log: Log) -> str:
    """Text with the bytes that are not UTF-8 read as Windows-1252. At worst, only names suffer."""
    text = raw.decode("utf-8", errors="surrogateescape")
    if re.search("[\udc80-\udcff]{4}|([\udc80-\udcff][^ ]?){5}", text):
        raise ValueError(
            f"{name} is neither Unicode nor Western European text; give its code page, like "
            f"{option('encoding', 'cp1251')}, gbk, cp932 or cp949"
        )
    log.note(f"{name} was read as Windows-1252; if names look wrong: {either_way('encoding', 'cp1250')}")
    return re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines: Any = io.StringIO(text, newline=None)
    if delimiter == _ALIGNED:
        lines, delimiter = (re.sub(r"\s{2,}", "\t", line.strip()) for line in lines), "\t"
    elif delimiter == " ":
        lines = (" ".join(line.removeprefix("#").split()) for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    for row in reader:
        yield line, list(map(str.strip, row))
        line = reader.line_num + 1


def _split(text: str, name: str, score: Callable[[Rows], Any]) -> Sheet:
    if not text.strip():
        raise ValueError(f"{name} is empty")
    head, lines, rows = text[:1_000_000], [0], []

    def merit(delimiter: str) -> Any:
        try:
            found = score([row for _, row in islice(_rows(head, delimiter), HEAD)])
        except csv.Error:
            return ()
        # Blanks split any text with names in it, so they come after a real delimiter that fits.
        return (found[0], delimiter not in (_ALIGNED, " "), *found[1:]) if found else ()

    delimiter = max(_DELIMITERS, key=merit)
    try:
        for line, row in _rows(text, delimiter):
            lines.append(line)
            rows.append(row)
    except csv.Error as error:
        raise ValueError(f"{name}, after line {lines[-1]}: {error}; is a quotation mark left open?") from None
    for row, line, following in zip(rows, lines[1:], [*lines[2:], None], strict=True):
        # A quoted cell may span lines, but one that holds whole rows has swallowed readings.
        if following != line + 1 and any(re.search(rf"\n\d.*{re.escape(delimiter)}", cell) for cell in row):
            raise ValueError(f"{name}, line {line}: a quotation mark is left open; close or remove it")
    return Sheet(name, rows, lines[1:], delimiter, not text.endswith(("\n", "\r")))


def _workbook(raw: bytes, name: str, wanted: str | None) -> list[Sheet]:
    openpyxl = require("openpyxl", "io")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no readings
            book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True, read_only=True)
            pages = {}
            for page in book.worksheets:
                page.reset_dimensions()  # some writers store a wrong extent
                pages[page.title] = [[_text(cell) for cell in row] for row in page.iter_rows(values_only=True)]
    except (KeyError, SyntaxError, TypeError, ValueError, OSError) as error:
        raise OSError(f"{name} is not a readable .xlsx workbook ({error}); save it again") from None
    if wanted is not None and wanted not in pages:
        raise ValueError(f"{name} has no sheet {wanted!r}; its sheets are {some(pages)}")
    chosen = {title: rows for title, rows in pages.items() if wanted in (None, title)}
    return [Sheet(f"{name}[{title}]", rows, list(range(1, len(rows) + 1))) for title, rows in chosen.items()]


def frame_sheet(table: Any, name: str) -> Sheet:
    """A pandas table as the text that it would be saved as, so that a file's rules apply to it."""
    pandas, frame = require("pandas", "io"), table if table.ndim == 2 else table.to_frame(table.name or "value")
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    # An index of plain row numbers says nothing, and one that is also a column would say it twice.
    levels = [own for own in levels if (own.name or own.dtype.kind not in "iu") and own.name not in list(frame.columns)]
    headings = [_headings(frame.columns.get_level_values(level)) for level in range(frame.columns.nlevels)]
    corner = [[_text(label), *[""] * len(levels)][: len(levels)] for label in frame.columns.names[:-1]]
    head = [[*left, *row] for left, row in zip([*corner, [_text(own.name) for own in levels]], headings, strict=True)]
    cells = np.empty((len(frame), len(head[-1])), object)
    for at, column in enumerate([*levels, *(column for _, column in frame.items())]):
        codes, values = pandas.factorize(column)
        cells[:, at] = np.array([*map(_text, values.tolist()), ""], object)[codes]
    return Sheet(name, head + cells.tolist(), list(range(1, len(head) + len(frame) + 1)))


def _headings(labels: Any) -> list[str]:
    """As the file had them, before pandas named the blank ones and numbered the repeats."""
    found: list[str] = []
    for text in map(_text, labels.tolist()):
        stem, _, number = text.rpartition(".")
        repeated = stem in found and number == str(found.count(stem)) and not stem.isdigit()
        found.append(stem if repeated else re.sub(r"^Unnamed: \d+(_level_\d+)?$", "", text))
    return found


def _text(cell: Any) -> str:
    if isinstance(cell, dt.datetime):
        # Excel stores a time of 24:00 as its day 1.
        if cell == dt.datetime(1900, 1, 1):
            return "24:00:00"
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, float):
        # A trailing zero keeps a stored 1.234 from looking like a grouped thousand.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(cell)).removesuffix(".0")
    return "" if cell is None else _tidy(str(cell)).strip()
