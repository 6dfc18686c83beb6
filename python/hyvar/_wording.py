"""How a message names an option: as a Python argument, or as a flag on the command line."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, TypeAlias

Caller: TypeAlias = Literal["library", "assimilate", "command"]
_caller: ContextVar[Caller] = ContextVar("caller", default="library")


@contextmanager
def called_by(caller: Caller) -> Iterator[None]:
    """Word the messages inside this block for a caller, unless an outer block has named one."""
    token = _caller.set(caller if _caller.get() == "library" else _caller.get())
    try:
        yield
    finally:
        _caller.reset(token)


def flag(name: str, value: Any = None) -> str:
    """An option as it is typed on the command line."""
    if (name, value) == ("day_first", False):
        return "--month-first"
    if isinstance(value, dict):
        value = " ".join(
            f"{key}={item:g}" if isinstance(item, float) else f"{key}={item}" for key, item in value.items()
        )
    return "--" + name.replace("_", "-") + ("" if value is None or value is True else f" {shlex.quote(str(value))}")


def option(name: str, value: Any = None, *, below: str = "") -> str:
    """An option of `assimilate` as the present caller writes it. `below` is its name in the layer below, if other."""
    if _caller.get() == "command":
        return flag(name, value)
    return f"{below if below and _caller.get() == 'library' else name}={'' if value is None else repr(value)}"
