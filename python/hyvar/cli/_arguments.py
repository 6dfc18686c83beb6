"""Flags for the options of `assimilate`, which refuse a bad value before any file is read."""

import argparse
from collections.abc import Callable
from typing import Any

from hyvar._wording import flag
from hyvar.workflow import FORMS, Kind, between

_GROUPS = {
    "background": "input (SRC is a file, a folder or a glob)",
    "sites": "sensor tables",
    "covariance": "covariance (lengths are in the mesh's unit, or km on a sphere)",
    "window": "analysis",
    "out": "output",
}


def typed(kind: Kind, as_text: bool = False) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        return text if as_text else value

    return parse


def add_options(parser: argparse.ArgumentParser, first: str, last: str) -> None:
    """Add a run of the options. Values stay as text, and are None unless they are given."""
    for name in between(first, last):
        if name in _GROUPS:
            group = parser.add_argument_group(_GROUPS[name])
        form, add = FORMS[name], group.add_argument
        if name in ("day_first", "overwrite"):
            pair = group.add_mutually_exclusive_group()
        if not form.word:
            add = pair.add_argument if name in ("day_first", "overwrite", "resume") else add
            add(flag(name), action="store_const", const=True, help=form.help)
            if name == "day_first":
                add(flag(name, False), action="store_const", const=False, dest=name, help="01/02/2024 is 2 January")
            continue
        how: dict[str, Any] = {"action": "append"} if form.repeats else {}
        if form.word == "SRC" or name == "modes":
            how = {"nargs": "+", "action": "store" if name == "modes" else "extend"}
        elif form.alone is not None:
            how = {"nargs": "?", "const": True}
        kind, required = (
            typed(form.kind, as_text=True) if form.kind else str,
            name in ("background", "observations", "out"),
        )
        add(flag(name), metavar=form.word, type=kind, required=required, help=form.help, **how)
