"""What the command says: one line for each error or warning, and progress on a terminal."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from hyvar._warnings import HyvarWarning
from hyvar.cli._share import launched_as


def _printable(text: str) -> str:
    # Names come from files, and may hold a terminal's control codes or letters that it cannot show.
    clean = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return clean.encode(encoding, "backslashreplace").decode(encoding)


def _speaks() -> bool:
    """Under MPI every rank learns of an error, and the first tells it."""
    return launched_as()[0] == 0


def say(text: str) -> None:
    """Print to standard output, above any progress bar."""
    if _speaks():
        tqdm.write(_printable(text), file=sys.stdout)


def complain(kind: str, message: object) -> None:
    """Print one line to standard error."""
    if _speaks():
        tqdm.write(_printable(f"hyvar: {kind}: {' '.join(str(message).split())}"), file=sys.stderr)


def progress(total: int, what: str, quiet: bool) -> Any:
    """A bar that shows only on a terminal, so that logs stay clean."""
    return tqdm(total=total, desc=what, unit="step", leave=False, disable=quiet or not _speaks() or None)


@contextlib.contextmanager
def one_line_warnings() -> Iterator[list[str]]:
    """Show each distinct warning once, as one line, and collect this library's."""
    seen: set[str] = set()
    ours: list[str] = []

    def handle(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            if issubclass(category, HyvarWarning):
                ours.append(str(message))
            complain("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", HyvarWarning)
        warnings.showwarning = handle  # type: ignore[assignment]
        yield ours
