"""Parse the command line, run a command, and turn whatever goes wrong into one line."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from hyvar._config import __version__
from hyvar._warnings import called_by
from hyvar.cli import _compare, _demo, _inspect, _run
from hyvar.cli._console import complain, one_line_warnings

_COMMANDS = (_run, _inspect, _compare, _demo)
_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **options: Any) -> None:
        # An abbreviation that works today would break as soon as a like option is added.
        super().__init__(*args, **{"allow_abbrev": False, **options})
        # Before Python 3.13, argparse takes -1e-9 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        complain("error", f"{message}; see {self.prog} --help")
        raise SystemExit(_MISUSED)


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(prog="hyvar", description="Correct a model's output with measurements.")
    parser.add_argument("--version", action="version", version=f"hyvar {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.add_parser(commands)
    return parser


def _explain(error: BaseException) -> str:
    """An error as a user should read it."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError | ImportError | MemoryError | ArithmeticError):
        return str(error) or "out of memory"
    return f"unexpected {type(error).__name__}: {error}; set HYVAR_DEBUG=1 for the traceback"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``hyvar`` command and return its exit status.

    Parameters
    ----------
    argv : list of str, optional
        The arguments after the program's name; by default those of this process.

    Returns
    -------
    int
        0 on success, 1 for bad input, 2 for a misused option and 130 after Ctrl-C.

    Examples
    --------
    >>> from hyvar.cli import main
    >>> main(["--version"])  # doctest: +ELLIPSIS
    hyvar ...
    0
    """
    try:
        args = build_parser().parse_args(None if argv is None else [os.fspath(word) for word in argv])
        with called_by("command"), one_line_warnings():
            status = args.handler(args)
        sys.stdout.flush()
        return int(status or 0)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt as stop:
        complain("interrupted", str(stop) or "stopped by Ctrl-C")
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as with `| head`; Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except Exception as error:
        if os.environ.get("HYVAR_DEBUG"):
            raise
        complain("error", _explain(error))
        return _FAILED
