"""The times of steps: numbers, dates, or dates of a model's own calendar."""

from typing import Any

import numpy as np


def format_time(time: Any) -> str:
    """A time as short, exact text."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="s"))
    return str(time.isoformat()) if hasattr(time, "isoformat") else f"{time:.12g}"
