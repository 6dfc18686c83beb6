"""The library's warning categories."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
_filters: ContextVar[tuple[Callable[[str, type], bool], ...]] = ContextVar("filters", default=())


class HyvarWarning(UserWarning):
    """Something about the input or the result deserves a look."""


class ConvergenceWarning(HyvarWarning):
    """A solve stopped before it reached its tolerance."""


@contextmanager
def filtered(keep: Callable[[str, type], bool]) -> Iterator[None]:
    """Give only the warnings whose message and category `keep` accepts. Other threads are not affected."""
    token = _filters.set((keep, *_filters.get()))
    try:
        yield
    finally:
        _filters.reset(token)


def warn(message: str, category: type[HyvarWarning] = HyvarWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    if not all(keep(message, category) for keep in _filters.get()):
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
