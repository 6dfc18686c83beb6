"""Whole fields as the readings."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hyvar._checks import Array, Indices
from hyvar._warnings import option, warn
from hyvar.io import UNNAMED, Reader, Request, check_magnitudes, component_names, field_names
from hyvar.workflow._division import Share
from hyvar.workflow._history import History
from hyvar.workflow._observed import Observed
from hyvar.workflow._options import Options

# Under MPI, about this many of a field's values are gathered to check its units.
_COMPARED = 100_000


def _pairs(options: Options, series: Share) -> dict[str, str]:
    """For each model field that is observed, its name in the observations' files."""
    modelled = [field.name for field in series.fields]
    if options.observed_field:
        pairs = {text.partition("=")[0]: text.rpartition("=")[2] for text in options.observed_field}
        if unknown := set(pairs) - set(modelled):
            named = option("observed_field", min(unknown))
            raise ValueError(f"{named} is not among the {option('field')}, {', '.join(modelled)}")
        return pairs
    held = field_names(options.observations, "readings")
    pairs = {f.name: name for f in series.fields for name in (f.label, f.name) if name in held}
    # What has no name of its own is the first field. Otherwise opening it will say that it lacks that field.
    return pairs or {modelled[0]: UNNAMED if held == [UNNAMED] else modelled[0]}


def _on_same_nodes(source: Reader, number: int, series: Reader, at: int) -> bool:
    """Whether an observed field needs no interpolation. One that cannot be paired at all is refused."""
    field, seen = series.fields[at], source.fields[number]
    here, there, name = series.layout[at], source.layout[number], field.name
    if field.units and seen.units and field.units != seen.units:
        warn(f"{name} is in {field.units} in the background but in {seen.units} in the observations")
    bare = here is None or there is None or series.bare or source.bare
    unlike = (seen.nodes, seen.shape or field.shape) != (field.nodes, field.shape or seen.shape)
    if seen.components != field.components or (bare and unlike):
        raise ValueError(
            f"the observations have {seen.components} x {seen.shape or seen.nodes} values a step, "
            f"but {name} has {field.components} x {field.shape or field.nodes}; pass one for each node (NaN if missing)"
        )
    if bare or here is None or there is None or here.same_nodes(there):
        return True
    if here.geographic != there.geographic:
        raise ValueError("only one of the background and the observations has latitudes and longitudes")
    return False


class Fields(Observed):
    """A second series, whose steps pair with the background's in order."""

    def __init__(self, options: Options, history: History) -> None:
        super().__init__(history)
        series = history.series
        pairs = _pairs(options, series)
        numbers = [[field.name for field in series.fields].index(name) for name in pairs]
        request = Request(list(pairs.values()), options.magnitude, name="readings")
        self._whole = source = series.open_beside(options.observations, request, numbers, "the observations are")
        self.files = source.files
        if len(source) != len(series):
            raise ValueError(
                f"the background has {len(series)} steps but the observations have {len(source)}; "
                "they pair in order, so choose as many of each" + " with a glob" * bool(source.files)
            )
        if (
            series.clock
            and source.clock
            and set(source.times) == set(series.times)
            and any(source.times != series.times)
        ):
            raise ValueError("the observations have the background's times in another order; sort both by time")
        on_nodes = [_on_same_nodes(source, number, series.whole, at) for number, at in enumerate(numbers)]
        self.replicated = not all(on_nodes)
        if not self.replicated:
            source = series.share_of(source)
        elif series.divided:
            warn(f"{source.name} is not on the background's nodes, so every rank holds all the observations")
        self._source: Any = source
        blocks = [self._rows(number, at, on_nodes[number]) for number, at in enumerate(numbers)]
        matrix = sparse.vstack(blocks, format="csr")
        self._kept = np.flatnonzero(self._added(matrix.getnnz(axis=1)))
        self.size = len(self._kept)
        if not series.total(self.size):
            raise ValueError(f"no node of {source.name} lies within the background's mesh or grid")
        identity = self.size == series.size and not (matrix[self._kept] != sparse.identity(self.size)).nnz
        if (self.replicated and series.divided) or not series.everywhere(identity):
            self.operator = matrix[self._kept]
        self.unit = source.fields[0].units
        if options.sigma:
            sizes = [block.shape[0] for block in blocks]
            if len(options.sigma) > len(sizes):
                sizes = [field.nodes for field in source.fields for _ in range(field.components)]
            if len(options.sigma) not in (1, len(sizes)):
                each = f"each of {', '.join(pairs)}, or of their components"
                raise ValueError(f"give {option('sigma')} once, or once for {each}")
            self.sigma = options.sigma[0] if len(options.sigma) == 1 else np.repeat(options.sigma, sizes)[self._kept]
        if len(pairs) < len(series.fields):
            self.notes.append(f"observed: {', '.join(pairs)}; the other fields follow through the covariance")
        for block, field in zip(blocks, source.fields, strict=True):
            placed = self._added(block.getnnz(axis=1)) > 0
            both = np.array([source.read(0)[field.entries], self._added(block @ series.read(0))])[:, placed]
            stride = int(self.total(len(placed))) // _COMPARED + 1 if self.divided else 1
            check_magnitudes(*np.hstack(self.gather(both[:, ::stride])))

    @property
    def ids(self) -> Indices:
        return self._source.ids if self.divided else super().ids

    def held_in_memory(self) -> Iterable[Any]:
        return self._whole.held_in_memory()

    def _rows(self, number: int, at: int, on_nodes: bool) -> Any:
        """The operator for one observed field, with an empty row for a node that has no counterpart."""
        series, seen, there = self._series, self._source.fields[number], self._source.layout[number]
        if on_nodes:
            cut = self.replicated and series.divided
            target = series.whole if cut else series
            rows = sparse.eye(seen.components * seen.nodes, target.size, target.fields[at].entries.start, format="csr")
            return rows[:, series.ids] if cut else rows
        name = series.fields[at].name
        placed = [series.place(there.positions, part) for part in component_names(series.fields[at])]
        self.notes.append(
            f"{name} is observed on other nodes than the background's, which is interpolated to "
            f"{seen.nodes - len(placed[0][1]):,} of those {seen.nodes:,}"
        )
        return sparse.vstack([matrix for matrix, _ in placed], format="csr")

    def values(self, indices: Sequence[int]) -> Array:
        values = self._source.read(list(indices))
        return values if self.size == values.shape[1] else values[:, self._kept]
