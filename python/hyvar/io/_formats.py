"""The table of formats, and from a file, folder, glob or list to the files of one series, in order."""

import glob
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hyvar._checks import is_frame
from hyvar._labelled import is_labelled
from hyvar._warnings import warn
from hyvar.io._netcdf import NetcdfReader
from hyvar.io._npy import ArrayReader, NpyReader
from hyvar.io._reader import Reader
from hyvar.io._vtk import VtkReader
from hyvar.io._writer import JOURNAL, earlier_results
from hyvar.io._xarray import XarrayReader

READERS: tuple[type[Reader], ...] = (VtkReader, NetcdfReader, NpyReader)
_KNOWN = ".vtu, .pvtu, .pvd, NetCDF or .npy"


def format_of(path: Path) -> type[Reader] | None:
    """The reader of a file, or None if it is not model output."""
    return next((reader for reader in READERS if reader.recognises(path)), None)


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
    best = next((suffix for reader in READERS for suffix in reader.suffixes if suffix in suffixes), None)
    if best in VtkReader.suffixes:
        found = [path for path in found if path.suffix.lower() == best]
    elif best != ".npy":
        found = [path for path in found if format_of(path) is NetcdfReader]
    steps = [path for path in found if "checkpoint" not in path.name]
    if steps and len(steps) < len(found):
        warn(f"{len(found) - len(steps)} checkpoint files in {folder} are left out of the series")
        found = steps
    patterns = Counter(map(_pattern, found))
    if len(patterns) > 1 and (max(patterns.values()) > 1 or best in (".pvd", ".npy")):
        choices = ", ".join(f"'{folder / pattern}'" for pattern in sorted(patterns)[:6])
        raise ValueError(f"{folder} holds more than one series; name one of {choices}")
    return found


def _expand(item: str) -> list[Path]:
    path = Path(item).expanduser()
    if path.is_dir():
        return _in_folder(path)
    if path.exists():
        return [path]
    matches = [Path(match) for match in glob.glob(str(path), recursive=True) if not os.path.isdir(match)]
    if not matches:
        raise FileNotFoundError(f"no file or folder matches {item}")
    return [match for match in matches if format_of(match)] or matches


def paths_in(source: Any) -> list[str] | None:
    """A path or several, as a list; None for anything else."""
    items = [source] if isinstance(source, str | os.PathLike) else source
    named = isinstance(items, Sequence) and all(isinstance(item, str | os.PathLike) and str(item) for item in items)
    return [os.fspath(item) for item in items] if named else None


def find_files(paths: Sequence[str]) -> list[Path]:
    """Every file that these files, folders and globs name, once each, in numeric order of their indices."""
    return sorted({path for item in paths for path in _expand(item)}, key=lambda p: (numeric_order(p), p))


def locate(source: Any, name: str) -> tuple[type[Reader], Any]:
    """The reader for the argument `name`, and what to give it: files, or the object itself."""
    if is_labelled(source):
        return XarrayReader, source
    if hasattr(source, "dtype") and hasattr(source, "shape") and not is_frame(source):
        return ArrayReader, source
    if (paths := paths_in(source)) is None:
        kinds = "a file, a folder, a glob or a list of them, " + "a DataFrame, Observations, " * (name == "readings")
        raise ValueError(f"{name} must be {kinds}an xarray object or a NumPy array, not {type(source).__name__}")
    if not paths:
        raise ValueError(f"{name} is an empty list; name at least one file")
    files = find_files(paths)
    if (first := format_of(files[0])) is None:
        raise ValueError(f"{files[0]} is not a {_KNOWN} file")
    for path in files:
        if format_of(path) is not first:
            raise ValueError(f"{files[0]} and {path} have different formats; a series has one")
    return first, files
