"""One rank's share of a series that was not written in pieces."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, Mask
from hyvar._parallel import SERIAL, Ranks
from hyvar.io._geometry import Geometry, Weights
from hyvar.io._operators import place, unmask
from hyvar.io._series import Series, Step
from hyvar.io._writer import Writer


class Part(Series):
    """An even run of each field's nodes. The layouts stay whole, since a sensor may lie in any cell."""

    def __init__(self, source: Series, ranks: Ranks) -> None:
        self._source, self._ranks = source, ranks
        for name in ("files", "times", "adaptive", "members", "_layout", "_format", "_clock", "_has_fill_values"):
            setattr(self, name, getattr(source, name))
        fields, start = [], 0
        for field in source.fields:
            nodes = self._held(field.nodes)
            fields.append(replace(field, nodes=nodes, entries=slice(start, start := start + field.components * nodes)))
        self.fields = tuple(fields)

    @property
    def _whole(self) -> Series:
        return self._source

    def _held(self, nodes: int) -> int:
        span = self._ranks.span(nodes)
        return span.stop - span.start

    def _for_each_entry(self, columns: list[Array]) -> Array:
        return self._source._for_each_entry(columns)[self._ids]

    def _steps(self, indices: Sequence[int], ranks: Ranks = SERIAL) -> Iterator[Step]:
        if self.adaptive:
            return map(self._cut, self._source._steps(indices))
        return self._source._steps(indices, self._ranks)

    def _cut(self, step: Step) -> Step:
        """Our share of a step that had to be interpolated whole."""
        state = step.state[self._ids]
        if (to_own := step.to_own) is None:
            return Step(step.index, state, state)
        rows, start = [], 0
        for field, geometry in zip(self.fields, step.layout, strict=True):
            assert geometry is not None
            entries = np.arange(start, start := start + field.components * geometry.size)
            rows.append(entries.reshape(field.components, -1)[:, self._ranks.span(geometry.size)].ravel())
        own = np.concatenate(rows)
        return Step(step.index, state, step.own[own], step.layout, lambda: _Joining(self, to_own()[own]))

    def _members(self, step: int, ranks: Ranks = SERIAL) -> Array:
        return self._source._members(step, self._ranks)

    def _weights(self, geometry: Geometry, positions: ArrayLike, mask: Mask) -> Weights:
        matrix, reasons = place(geometry, positions, None)
        span, read, masked = self._ranks.span(geometry.size), np.unique(matrix.indices), np.zeros(geometry.size, bool)
        masked[span] = mask
        masked[read] = self._ranks.max(masked[read].astype(np.int32))
        matrix, reasons = unmask(matrix, reasons, masked)
        return matrix[:, span], reasons

    def _join(self, values: Array, step: Step | None = None, to: int | None = None) -> Array:
        """One whole state from every rank's share of it; with `to`, on that rank alone, and empty elsewhere."""
        sizes = zip(self._own_sizes(step), self.fields, strict=True)
        runs = np.split(values, np.cumsum([size // f.components for size, f in sizes for _ in range(f.components)]))
        return np.concatenate(
            [values[:0], *(run for same in zip(*self._ranks.gather(runs, to), strict=True) for run in same)]
        )

    def _file_of(self, index: int) -> Path:
        return self._source._file_of(index)

    def _describe_space(self) -> list[str]:
        return self._source._describe_space()

    def _writer(self, folder: Path, quantities: Sequence[str]) -> Writer:
        writer = self._source._writer(folder, quantities)
        return writer if writer.divide(self._ranks) else _Funnel(self, writer)


@dataclass(frozen=True)
class _Joining:
    """Some rows of an interpolation, which may read any rank's nodes."""

    part: Part
    rows: Any

    def __matmul__(self, values: Array) -> Array:
        return np.asarray(self.rows @ self.part._join(values))


class _Funnel(Writer):
    """Sends each step to the one rank that writes it. Ranks take turns if steps have files of their own."""

    def __init__(self, part: Part, writer: Writer) -> None:
        self._part, self._ranks, self._writer, self.paths = part, part._ranks, writer, writer.paths

    def _turn(self, index: int) -> int:
        return index % self._ranks.size if self._writer.independent else 0

    def has(self, index: int) -> bool:
        return self._turn(index) != self._ranks.rank or self._writer.has(index)

    def write(self, step: Step, values: Mapping[str, Array]) -> None:
        turn = self._turn(step.index)
        whole = {name: self._part._join(share, step, turn) for name, share in values.items()}
        if turn == self._ranks.rank:
            self._writer.write(step, whole)

    def close(self, error: BaseException | None) -> None:
        self._writer.close(error)

    def finish(self) -> None:
        self._writer.finish()
