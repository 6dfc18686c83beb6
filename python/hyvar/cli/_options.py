"""Types of option values, which refuse a bad one before any file is read."""

import argparse
import math
from collections.abc import Callable
from typing import Any


def _checked(convert: Callable[[str], Any], valid: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if valid(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return parse


def _number(text: str) -> int | float:
    return int(text) if text.isdigit() else float(text)


def _is_count_or_fraction(value: int | float) -> bool:
    return value >= 1 if isinstance(value, int) else 0 < value <= 1


def _modes(text: str) -> Any:
    if text == "exact":
        return text
    parts = tuple(map(_number, text.replace("x", ",").split(",")))
    return parts[0] if len(parts) == 1 else parts


finite = _checked(float, math.isfinite, "a finite number")
positive = _checked(float, lambda value: 0 < value < math.inf, "a positive number")
not_negative = _checked(float, lambda value: 0 <= value < math.inf, "a number of 0 or more")
share = _checked(float, lambda value: 0 <= value <= 1, "between 0 and 1")
count = _checked(int, lambda value: value >= 1, "a whole number of 1 or more")
seed = _checked(int, lambda value: value >= 0, "a whole number of 0 or more")
count_or_fraction = _checked(_number, _is_count_or_fraction, "a count, or a fraction of the variance like 0.9")
members = _checked(
    lambda text: text if text == "all" else int(text), lambda n: n == "all" or n >= 2, "2 or more, or all"
)
modes = _checked(
    _modes,
    lambda m: m == "exact" or all(map(_is_count_or_fraction, m if isinstance(m, tuple) else [m])),
    "a count, a pair like 3,3, a fraction of the variance or exact",
)


def flag(name: str) -> str:
    """The option that sets an attribute of the arguments."""
    return "--" + name.replace("_", "-")


def bound(text: str) -> tuple[str, float]:
    """A number, or FIELD=number."""
    name, _, value = text.rpartition("=")
    return name, finite(value)
