"""Steps grouped by their errors and by which observations they lack, since each group shares a Hessian."""

from typing import NamedTuple

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar._parallel import Ranks


class SameGaps(NamedTuple):
    """`bits` packs the mask of missing observations, and `absent` counts them over all ranks."""

    steps: Indices
    bits: bytes
    absent: int

    def missing(self, count: int) -> Mask:
        bits = np.frombuffer(self.bits, np.uint8)
        return np.unpackbits(bits, count=count).view(bool) if self.bits else np.zeros(count, bool)


class SameSigma(NamedTuple):
    """The patterns that share one row of sigma."""

    sigma: Array
    patterns: list[SameGaps]


def pack_mask(missing: Mask) -> bytes:
    return np.packbits(missing).tobytes() if missing.any() else b""


def _labels(keys: list[bytes], ranks: Ranks) -> list[object]:
    """Labels that are equal for two steps if their keys are equal on every rank."""
    if not ranks.many:
        return list(keys)
    first: dict[bytes, int] = {}
    return list(zip(*ranks.gather([first.setdefault(key, k) for k, key in enumerate(keys)]), strict=True))


def group_steps(values: Array, predicted: Array, sigma: Array, ranks: Ranks) -> list[SameSigma]:
    steps = len(values)
    bits, absent, known = [b""] * steps, np.zeros(steps, dtype=np.int64), {b"": b""}
    for k in np.flatnonzero(np.isnan(kernels.row_sums(values) + kernels.row_sums(predicted))):
        missing = np.isnan(values[k]) | np.isnan(predicted[k])
        key = pack_mask(missing)
        bits[k], absent[k] = known.setdefault(key, key), np.count_nonzero(missing)
    absent = ranks.sum(absent)
    rows = [b""] * steps if sigma.ndim == 1 else [row.tobytes() for row in sigma]
    steps_of: dict[object, dict[object, list[int]]] = {}
    for step, (group, pattern) in enumerate(zip(_labels(rows, ranks), _labels(bits, ranks), strict=True)):
        steps_of.setdefault(group, {}).setdefault(pattern, []).append(step)
    groups = []
    for members in steps_of.values():
        patterns = [SameGaps(np.array(own), bits[own[0]], int(absent[own[0]])) for own in members.values()]
        groups.append(SameSigma(sigma if sigma.ndim == 1 else sigma[patterns[0].steps[0]], patterns))
    return groups
