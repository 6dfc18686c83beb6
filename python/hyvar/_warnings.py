"""The library's warning categories."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class HyvarWarning(UserWarning):
    """Something about the input or the result deserves a look."""


class ConvergenceWarning(HyvarWarning):
    """A solve stopped before it reached its tolerance."""


def warn(message: str, category: type[HyvarWarning] = HyvarWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
