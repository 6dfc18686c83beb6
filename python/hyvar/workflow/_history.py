"""A series as the solvers need it: masked at the same nodes in every step."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hyvar._checks import Array
from hyvar._warnings import warn
from hyvar.io import BLOCK_BYTES, Step
from hyvar.workflow._division import Share


def sums_of(step: Step) -> tuple[float, float]:
    """The sum of a state's values, and of their magnitudes."""
    state = step.state if not np.isnan(total := step.state.sum()) else np.nan_to_num(step.state)
    return float(total if state is step.state else state.sum()), float(np.abs(state).sum())


class History:
    """Reads lazily, as a (K, n) array would be sliced.

    A NetCDF cell may be masked at some steps only (sea ice, a drying shore). It then stands at its mean
    for the solver, and is masked again in the output. In other formats that is a sign of a diverged model.
    """

    def __init__(self, series: Share) -> None:
        self.series, self.shape = series, (len(series), series.size)
        self.mean: Array | None = None
        self._sums = np.full((len(series), 2), np.nan)
        # Working this out is collective, which could not be done in the midst of a read or an error.
        self._ids = series.ids if series.divided else range(series.size)
        self._block = int(np.clip(BLOCK_BYTES // (16 * series.whole_size), 1, 64))
        if series.has_fill_values:
            total, valid = np.zeros(series.size), np.zeros(series.size)
            for block in series.blocks():
                total += np.nansum(block, axis=0)
                valid += np.isfinite(block).sum(axis=0)
            series.mask = valid == 0
            if changing := int(series.total(np.count_nonzero(valid % len(series)))):
                self.mean = total / np.where(valid, valid, np.nan)
                warn(f"{changing:,} cells of {series.name} are masked at some steps only; they stay so")
        if series.everywhere(series.mask.all()):
            raise ValueError(f"every value of {series.fields[0].name} in {series.name} is masked or NaN")

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Array:
        indices = self.series.indices(rows)
        states = self.states(self.series.steps(indices), len(indices))
        return states[0] if isinstance(rows, int | np.integer) else states

    def states(self, steps: "Sequence[Step] | Iterator[Step]", count: int) -> Array:
        """The steps' states as rows."""
        states = self.series.allocate(count)
        for row, step in zip(states, steps, strict=True):
            missing = np.isnan(step.state)
            row[:] = step.state if self.mean is None else np.where(missing, self.mean, step.state)
            if self.mean is None and len(odd := np.flatnonzero(missing != self.series.mask)):
                bad = step.index if missing[odd[0]] else 0
                raise ValueError(
                    f"{self.series.whole.file_of(bad)} has NaN at entry {self._ids[odd[0]]} of step {bad}, which other "
                    "steps do not; a masked node must be NaN throughout, so did the model diverge?"
                )
            if np.isnan(self._sums[step.index, 0]):
                self._sums[step.index] = sums_of(step)
        return states

    def totals(self) -> Array:
        """(K, 2): `sums_of` each step when it was first read, by which a later change to the model can be told."""
        return np.asarray(self.series.total(self._sums))

    def blocks(self, multiple: int = 1) -> list[range]:
        """Runs of steps that take a bounded amount of memory, whatever the length of the series."""
        size = max(self._block // multiple, 1) * multiple
        return [range(start, min(start + size, len(self))) for start in range(0, len(self), size)]
