"""The record from which an interrupted run resumes: its settings and inputs, then each finished block."""

import contextlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import hyvar
from hyvar._atomic import write_text
from hyvar.io._writer import JOURNAL, earlier_results

FORMAT_VERSION = 1
_AFRESH = "use --overwrite to start again"


class Journal:
    """One line of JSON for the run, and one more for each block. A line cut short is ignored."""

    def __init__(self, folder: Path, settings: Mapping[str, Any], inputs: Mapping[str, Iterable[Path]]) -> None:
        self._path = folder / JOURNAL
        stamps = {
            f"{role} file {path.resolve()}": [(s := path.stat()).st_size, s.st_mtime_ns]
            for role, paths in inputs.items()
            for path in paths
        }
        head = {
            "format_version": FORMAT_VERSION,
            "version": hyvar.__version__,
            "settings": settings,
            "inputs": stamps,
        }
        self._head = json.loads(json.dumps(head))
        #: The record of each finished block, by its first step.
        self.blocks: dict[int, Any] = {}

    def load(self) -> bool:
        """Take up the earlier run, if there is one and it is this one."""
        folder, lines = self._path.parent, []
        if self._path.exists():
            with contextlib.suppress(ValueError):
                for line in self._path.read_bytes().splitlines():
                    lines.append(json.loads(line))
        if not lines:
            if any(not path.name.startswith(".") for path in earlier_results(folder)):
                raise ValueError(f"{folder} has no record of the run that wrote it, so it cannot resume; {_AFRESH}")
            return False
        if change := self._change(lines[0]):
            raise ValueError(f"cannot resume the run in {folder}: {change}; {_AFRESH}")
        self.blocks = {block["first"]: block for block in lines[1:]}
        return True

    def _change(self, old: Mapping[str, Any]) -> str:
        new = self._head
        if any(old.get(key) != new[key] for key in ("format_version", "version")):
            return f"hyvar {old.get('version')} wrote it"
        for key, value in new["settings"].items():
            if old["settings"].get(key) != value:
                return f"--{key.replace('_', '-')} was {old['settings'].get(key)}, and is now {value}"
        for path in sorted({*old["inputs"], *new["inputs"]}):
            if old["inputs"].get(path) != new["inputs"].get(path):
                return f"the {path} has been changed, added or removed"
        return ""

    def begin(self) -> None:
        """Write what is known so far, without any broken last line."""
        write_text(self._path, "".join(json.dumps(line) + "\n" for line in (self._head, *self.blocks.values())))

    def add(self, block: Mapping[str, Any], save: bool) -> None:
        """Record a finished block."""
        self.blocks[block["first"]] = block
        if not save:
            return
        try:
            with self._path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(block) + "\n")
        except OSError as error:
            raise OSError(f"cannot write {self._path}: {error.strerror}") from error
