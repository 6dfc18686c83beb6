"""What an option's value may be. Values are checked as text, so that Python and the command line obey one rule."""

import contextlib
import datetime as dt
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Kind(NamedTuple):
    convert: Callable[[str], Any]
    valid: Callable[[Any], bool] = lambda value: True
    wanted: str = "text"

    def __call__(self, text: str) -> Any:
        with contextlib.suppress(ValueError):
            if self.valid(value := self.convert(text)):
                return value
        raise ValueError(f"must be {self.wanted}, not {text!r}")


def _number(text: str) -> int | float:
    return int(text) if text.isdigit() else float(text)


def _is_count_or_fraction(value: int | float) -> bool:
    return value >= 1 if isinstance(value, int) else 0 < value <= 1


def _modes(text: str) -> Any:
    parts = (text,) if text == "exact" else tuple(map(_number, text.replace("x", ",").split(",")))
    return parts[0] if len(parts) == 1 else parts


def _bound(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    return name, float(value)


def _column(text: str) -> tuple[str, str]:
    role, name = text.split("=", 1)
    return role.strip().lower(), name


def choice(*words: str) -> Kind:
    return Kind(str, words.__contains__, f"one of {', '.join(map(repr, words))}")


TEXT, PATH = Kind(str), Kind(Path)
FINITE = Kind(float, math.isfinite, "a finite number")
POSITIVE = Kind(float, lambda value: 0 < value < math.inf, "a positive number")
NOT_NEGATIVE = Kind(float, lambda value: 0 <= value < math.inf, "a number of 0 or more")
SHARE = Kind(float, lambda value: 0 <= value <= 1, "between 0 and 1")
COUNT = Kind(int, lambda value: value >= 1, "a whole number of 1 or more")
SEED = Kind(int, lambda value: value >= 0, "a whole number of 0 or more")
RANK = Kind(_number, _is_count_or_fraction, "a count, or a fraction of the variance like 0.9")
MEMBERS = Kind(lambda text: text if text == "all" else int(text), lambda n: n == "all" or n >= 2, "2 or more, or all")
BOUND = Kind(_bound, lambda bound: math.isfinite(bound[1]), "a finite number")
COLUMN = Kind(_column, wanted="ROLE=NAME, like value=NO2_raw")
MODES = Kind(
    _modes,
    lambda m: m == "exact" or all(map(_is_count_or_fraction, m if isinstance(m, tuple) else [m])),
    "a count, a pair like 3,3, a fraction of the variance or exact",
)


def as_words(value: Any) -> list[str]:
    """A Python value as the words that would follow its flag, one for each time that the flag is given."""
    if isinstance(value, Mapping):
        return [f"{key}={item}" for key, item in value.items()]
    if isinstance(value, list | tuple | set) or np.ndim(value):
        return [",".join(as_words(item)) for item in value]
    if isinstance(value, dt.timedelta | np.timedelta64):
        return [f"{np.timedelta64(value) / np.timedelta64(1, 's')}s"]
    return [os.fspath(value) if isinstance(value, os.PathLike) else str(value)]
