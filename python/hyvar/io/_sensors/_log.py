"""What the reader understood and what it left out, as sentences."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hyvar._extras import require


@dataclass
class Log:
    """Sentences gathered while reading. `doubts` are those that deserve a warning."""

    notes: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def drop(self, sentence: str, *, doubt: bool = False) -> None:
        self.dropped.append(sentence)
        if doubt:
            self.doubts.append(sentence)

    def copy(self) -> "Log":
        return Log(list(self.notes), list(self.dropped), list(self.doubts))


def option(name: str, value: Any) -> str:
    """An option as it is written in Python and on the command line."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {_quoted(value)})"


def column_option(role: str) -> str:
    """The option that names the column for a role, written both ways."""
    return f"columns={{{role!r}: NAME}} (--column {role}=NAME)"


def _quoted(value: Any) -> str:
    text = str(value)
    return text if all(c.isalnum() or c in "-_./" for c in text) else f'"{text}"'


def some(items: Iterable[Any], limit: int = 8) -> str:
    """The first few distinct items, for a message."""
    distinct = list(dict.fromkeys(items))
    more = f" and {len(distinct) - limit:,} more" if len(distinct) > limit else ""
    return ", ".join(repr(str(item)[:60]) for item in distinct[:limit]) + more


def count(number: Any, noun: str) -> str:
    """'1 reading', '2 readings'."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def distinct(column: Any) -> tuple[Any, Any]:
    """Codes and distinct entries, in order of first appearance."""
    return require("pandas", "io").factorize(np.asarray(column, dtype=object))


def each(function: Callable[[str], Any], column: Any, dtype: Any = object) -> Any:
    """Apply a function once to each distinct text of a column; tables repeat themselves a great deal."""
    codes, texts = distinct(column)
    return np.array([function(text) for text in texts], dtype=dtype)[codes]
