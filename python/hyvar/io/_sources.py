"""From a file, folder, glob or list to the files of one series, in order."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from hyvar._warnings import warn
from hyvar.io._writer import JOURNAL, earlier_results

Source: TypeAlias = "str | os.PathLike[str] | Sequence[str | os.PathLike[str]]"

# In the order of preference within a folder: an index file stands for the files that it lists.
FORMATS = {
    ".pvd": "vtk",
    ".pvtu": "vtk",
    ".vtu": "vtk",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".cdf": "netcdf",
    ".netcdf": "netcdf",
    ".npy": "npy",
}
_KNOWN = ".vtu, .pvtu, .pvd, NetCDF or .npy"


def format_of(path: Path) -> str | None:
    """The family of a file's format, or None if it is not model output."""
    if path.suffix.lower() in FORMATS:
        return FORMATS[path.suffix.lower()]
    if path.is_file():
        # WRF and CMAQ write NetCDF without a suffix.
        with path.open("rb") as file:
            if file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"):
                return "netcdf"
    return None


def numeric_order(path: Path) -> list[tuple[str, float]]:
    """A sort key under which run_2 comes before run_10, and t0.25 before t0.5."""
    key = []
    for part in (*path.parent.parts, path.stem):
        number = r"(\d+(?:\.\d+)?)" if part.count(".") == 1 else r"(\d+)"
        pieces = [*re.split(number, part), "-1"]
        key += [(text, float(digits)) for text, digits in zip(pieces[::2], pieces[1::2], strict=True)]
    return key


def _pattern(path: Path) -> str:
    return re.sub(r"\d+(\.\d+)?", "*", path.stem) + path.suffix


def _in_folder(folder: Path) -> list[Path]:
    found = [path for path in folder.iterdir() if not path.name.startswith(".") and not path.is_dir()]
    found = [path for path in found if format_of(path)]
    if not found:
        raise FileNotFoundError(f"{folder} holds no {_KNOWN} file")
    if (folder / JOURNAL).exists():
        # A run that wrote beside its inputs must not be taken for them next time.
        found = sorted(set(found) - set(earlier_results(folder))) or found
    suffixes = {path.suffix.lower() for path in found}
    best = next((suffix for suffix in FORMATS if suffix in suffixes), None)
    if best in (".pvd", ".pvtu", ".vtu"):
        found = [path for path in found if path.suffix.lower() == best]
    elif best != ".npy":
        found = [path for path in found if format_of(path) == "netcdf"]
    steps = [path for path in found if "checkpoint" not in path.name]
    if steps and len(steps) < len(found):
        warn(f"{len(found) - len(steps)} checkpoint files in {folder} are left out of the series")
        found = steps
    patterns = Counter(map(_pattern, found))
    if len(patterns) > 1 and (max(patterns.values()) > 1 or best in (".pvd", ".npy")):
        choices = ", ".join(f"'{folder / pattern}'" for pattern in sorted(patterns)[:6])
        raise ValueError(f"{folder} holds more than one series; name one of {choices}")
    return found


def _expand(item: "str | os.PathLike[str]") -> list[Path]:
    path = Path(item).expanduser()
    if path.is_dir():
        return _in_folder(path)
    if path.exists():
        return [path]
    matches = [Path(match) for match in glob.glob(str(path), recursive=True) if not os.path.isdir(match)]
    if not matches:
        raise FileNotFoundError(f"no file or folder matches {item}")
    return [match for match in matches if format_of(match)] or matches


def find_files(source: Source) -> list[Path]:
    """Every file that a source names, once each, in numeric order of their indices."""
    items = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(items, Sequence) or not all(isinstance(i, str | os.PathLike) and str(i) for i in items):
        raise ValueError(f"source must be a file, a folder, a glob or a list of them, not {source!r}")
    if not items:
        raise ValueError("source is an empty list; name at least one file")
    return sorted({path for item in items for path in _expand(item)}, key=lambda p: (numeric_order(p), p))


def common_format(files: Sequence[Path]) -> str:
    """The one format that all the files have."""
    first = format_of(files[0])
    if first is None:
        raise ValueError(f"{files[0]} is not a {_KNOWN} file")
    for path in files:
        if format_of(path) != first:
            raise ValueError(f"{files[0]} and {path} have different formats; a series has one")
    return first
