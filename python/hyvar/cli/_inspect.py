"""``hyvar inspect``: say what was understood of a file, before a run depends on it."""

import argparse
from typing import Any

from hyvar.cli._console import say
from hyvar.cli._inputs import is_table
from hyvar.io import open_series
from hyvar.io._open import field_names
from hyvar.io._sensors import add_sensor_arguments, describe_sensors
from hyvar.io._sources import find_files

_DESCRIBED = 12


def add_parser(commands: Any) -> None:
    """Register the command."""
    summary = "print what is understood of model output or a sensor table"
    parser = commands.add_parser("inspect", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("source", metavar="SRC", nargs="+", help="a file, a folder or a glob")
    parser.add_argument("--field", metavar="NAME", action="append", help="describe only this field; may be repeated")
    add_sensor_arguments(parser)
    parser.set_defaults(handler=_inspect)


def _inspect(args: argparse.Namespace) -> None:
    if is_table(args.source):
        say(describe_sensors(args.source, args))
        return
    files = find_files(args.source)
    names = args.field or field_names(files)
    described = names if args.field else names[:_DESCRIBED]
    try:
        lines = open_series(files, described or None).describe()
    except ValueError:
        if args.field or len(described) < 2:
            raise
        # The fields of one file need not share their times or their grid.
        lines = list(dict.fromkeys(line for name in described for line in _alone(files, name)))
    if len(described) < len(names):
        lines.append(f"other fields (--field describes one): {', '.join(names[len(described) :])}")
    say("\n".join(lines))


def _alone(files: Any, name: str) -> list[str]:
    try:
        return open_series(files, name).describe()
    except ValueError as error:
        return [f"field {name}: cannot be read: {error}"]
