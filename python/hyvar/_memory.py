"""Refuse a request that cannot fit in memory before any of it is allocated."""

import os
from pathlib import Path

_NEGLIGIBLE = 1 << 26


def _fields(path: str) -> dict[str, int]:
    rows = (line.split() for line in Path(path).read_text().splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows}


def available_memory() -> float:
    """Bytes that this process can still take, within its container's limit; infinite if unknown."""
    try:
        free = 1024.0 * _fields("/proc/meminfo")["MemAvailable"]
    except (OSError, KeyError):
        try:
            return float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        except (AttributeError, OSError, ValueError):
            return float("inf")
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        return min(free, limit - _fields("/sys/fs/cgroup/memory.stat")["anon"])
    except (OSError, KeyError, ValueError):
        return free


def fits(size: float) -> bool:
    """Whether `size` more bytes can be allocated."""
    return size < _NEGLIGIBLE or size <= available_memory()


def require_memory(size: float, what: str, advice: str) -> None:
    """Raise MemoryError, with the size and what to change, unless `size` bytes are available."""
    if not fits(size):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, but {available_memory() / 1e9:,.1f} GB is available; {advice}"
        )
