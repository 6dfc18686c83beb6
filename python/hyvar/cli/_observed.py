"""What was measured, step by step: a table of sensors, or whole fields."""

import argparse
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from hyvar._checks import Array, Indices
from hyvar._parallel import SERIAL
from hyvar._warnings import warn
from hyvar.cli._history import History
from hyvar.cli._share import divided, require_same_pieces
from hyvar.io import SensorTable, Series
from hyvar.io._open import field_names, open_files
from hyvar.io._operators import name_dropped
from hyvar.io._sensors import check_magnitudes, is_sensor_table, sensors_from_arguments
from hyvar.io._series import Step, choose_fields
from hyvar.io._sources import common_format, find_files
from hyvar.observations import Observations
from hyvar.tuning._support import Support

# Under MPI, about this many of a field's values are gathered to check its units.
_COMPARED = 100_000


class Observed(ABC):
    """p observations a step, NaN where missing.

    Under MPI each rank has those on its own nodes, or if they are `replicated` has them all, with the
    operator's columns for its own nodes. The methods are then collective.
    """

    replicated = True
    #: The ranks among which the observations are divided.
    ranks = SERIAL
    size: int
    files: Sequence[Path]
    #: On the reference nodes; None is the identity.
    operator: Any = None
    #: A number, (p,) or (K, p); None if it is to be estimated.
    sigma: Any = None
    #: Sensors have names and positions, and fields do not.
    names: Sequence[str] | None = None
    positions: Array | None = None
    unit = ""

    def __init__(self, history: History) -> None:
        self._series = history.series
        self._irregular = history.series.adaptive or history.mean is not None
        self.notes: list[str] = []
        self.dropped: dict[str, str] = {}

    @abstractmethod
    def values(self, indices: Sequence[int]) -> Array:
        """The (k, p) readings of some steps."""

    @property
    def ids(self) -> Indices:
        """Each observation's place among those of all ranks."""
        return np.arange(self.size)

    @cached_property
    def support(self) -> Support:
        """The nodes that the observations read, on every rank."""
        network = Observations(np.zeros(self.size), operator=self.operator, replicated=self.replicated)
        return Support(network, self._series.size, self._series._ranks)

    @cached_property
    def _joined(self) -> Any:
        """H on the support. Adding up the ranks' shares would round unlike one process, and tuning can tell."""
        # The product leaves each row's terms in the order that placing the sensors does.
        return sparse.identity(self.size, format="csr") @ self.support.observations.operator.sorted_indices()

    def _added(self, shares: Array) -> Array:
        """Readings, from what each rank's nodes contribute to them."""
        return self._series._ranks.sum(shares) if self.replicated else shares

    def sigma_at(self, indices: Sequence[int]) -> Any:
        return self.sigma[list(indices)] if np.ndim(self.sigma) == 2 else self.sigma

    def apply(self, states: Array) -> Array:
        """H on (k, n) or (n,) reference states."""
        if not (self.replicated and self._series._ranks.many):
            return states if self.operator is None else (self.operator @ states.T).T
        return (self._joined @ self.support.nodes(states).T).T

    def modelled(self, step: Step, state: Array, own: Array) -> Array:
        """What the instruments would read of a state, given on the reference nodes and on its own."""
        return self.apply(state)

    def for_solver(self, steps: Sequence[Step], states: Array, values: Array, transform: Any = None) -> Array:
        """Readings shifted so that their departures from `states` are those from each step's own nodes."""
        if not self._irregular:
            return values
        seen, own = (
            self.apply(states),
            np.array([self.modelled(step, step.state, step.own) for step in steps]),
        )
        if transform is None:
            return values + (seen - own)
        return transform.inverse(transform.forward(values) + transform.forward(seen) - transform.forward(own))


def _positions(table: SensorTable, series: Series, field: str | None, height: float | None) -> Array:
    """The table's coordinates in the columns that the series expects."""
    assert table.positions is not None
    geometry = series._layout[series._component(field)[0]]
    if geometry is None:
        raise ValueError(f"{series.files[0]} holds no positions, so sensors cannot be placed; add --points FILE")
    order = ("latitude", "longitude", "z") if series.geographic else ("x", "y", "z")
    given = dict(zip(table.axes, table.positions.T, strict=True))
    if height is not None:
        given["z"] = np.nan_to_num(given.get("z", np.full(len(table.sites), np.nan)), nan=height)
    needed = [order[i] for i in getattr(geometry, "axes_kept", range(geometry.positions.shape[1]))]
    if lacking := [name for name in needed if name not in given]:
        advice = "give one for all with --height" if lacking == ["z"] else "name the columns with --column ROLE=NAME"
        raise ValueError(f"the model has {', '.join(needed)}, but the sensors have {', '.join(given)}; {advice}")
    return np.column_stack([given.get(name, np.zeros(len(table.sites))) for name in order])


def _table_files(sources: Sequence[str]) -> list[Path]:
    folders = [Path(source) for source in sources if Path(source).is_dir()]
    files = [path for source in sources if Path(source) not in folders for path in find_files(source)]
    return files + sorted(path for folder in folders for path in folder.iterdir() if is_sensor_table(path))


class Sensors(Observed):
    """A table's readings, matched to the steps and placed on the mesh."""

    def __init__(self, args: argparse.Namespace, history: History) -> None:
        super().__init__(history)
        series = history.series
        if len(args.sigma or ()) > 1 or len(args.observed_field or ()) > 1:
            raise ValueError("a sensor table measures one field; give --sigma and --observed-field once")
        self.field = args.observed_field[0] if args.observed_field else None
        measured = series.fields[series._component(self.field)[0]]
        table = sensors_from_arguments(args.observations, args, field=measured.name)
        self.files = _table_files([*args.observations, *([args.sites] if args.sites else [])])
        sigma = args.sigma[0] if args.sigma else None
        matched = table.match(series.times, tolerance=args.time_tolerance, start=args.time_origin, sigma=sigma)
        positions = _positions(table, series, self.field, args.height)
        matrix, reasons = series._place(positions, self.field)
        if len(reasons) == len(positions):
            raise ValueError(
                f"no sensor lies within the model: {table.sites[0]}, for one, is {reasons[0]}; "
                f"the model's {series._describe_space()[-1]}"
            )
        placed = name_dropped(matrix, reasons, table.sites)
        self.operator, self.dropped, self.size = placed.matrix, placed.dropped, len(placed.kept)
        self.names = [table.sites[i] for i in placed.kept]
        self.positions, self._values = positions[placed.kept], matched.values[:, placed.kept]
        self.unit = measured.units or table.unit
        self.notes = [*table.notes, *table.dropped, *matched.notes]
        if np.isnan(self._values).all():
            raise ValueError("every reading that matches a step is from a sensor that was dropped")
        if matched.sigma is not None:
            spread = matched.sigma[:, placed.kept]
            # A missing reading's sigma is never used; one that repeats lets the solver keep its factors.
            usual = np.nan_to_num(np.fmax.reduce(spread, axis=0), nan=np.nanmax(spread))
            spread = np.where(np.isnan(spread), usual, spread)
            self.sigma = spread if np.ptp(spread, axis=0).any() else usual if np.ptp(usual) else float(usual[0])

    def values(self, indices: Sequence[int]) -> Array:
        return self._values[list(indices)]

    def modelled(self, step: Step, state: Array, own: Array) -> Array:
        if not self._irregular or (
            step.to_own is None and self._series._ranks.min(int(np.array_equal(np.isnan(step.own), self._series._mask)))
        ):
            return self.apply(own)
        assert self.positions is not None
        matrix, reasons = self._series._place(self.positions, self.field, step)
        read = self._added(matrix @ own)
        read[list(reasons)] = np.nan
        return read


def _pairs(args: argparse.Namespace, series: Series, files: list[Path]) -> dict[str, str]:
    """For each model field that is observed, its name in the observations' files."""
    modelled = [field.name for field in series.fields]
    if args.observed_field:
        pairs = {text.partition("=")[0]: text.rpartition("=")[2] for text in args.observed_field}
        if unknown := set(pairs) - set(modelled):
            raise ValueError(f"--observed-field {min(unknown)} is not among the --field, {', '.join(modelled)}")
        return pairs
    if common_format(files) == "npy":
        return {modelled[0]: modelled[0]}
    held = field_names(files)
    pairs = {f.name: name for f in series.fields for name in (f.label, f.name) if name in held}
    if not pairs:
        choose_fields(modelled, held, files[0])
    return pairs


def _on_same_nodes(source: Series, number: int, series: Series, at: int) -> bool:
    """Whether an observed field needs no interpolation. One that cannot be paired at all is refused."""
    field, seen = series.fields[at], source.fields[number]
    here, there, name = series._layout[at], source._layout[number], field.name
    if field.units and seen.units and field.units != seen.units:
        warn(f"{name} is in {field.units} in the background but in {seen.units} in the observations")
    bare = here is None or there is None or "npy" in map(common_format, (series.files[:1], source.files[:1]))
    if seen.components != field.components or (
        bare and (seen.nodes, seen.shape or field.shape) != (field.nodes, field.shape or seen.shape)
    ):
        raise ValueError(
            f"the observations have {seen.components} x {seen.shape or seen.nodes} values a step, "
            f"but {name} has {field.components} x {field.shape or field.nodes}; "
            "pass one for each node (NaN if missing)"
        )
    if bare or here is None or there is None or here.same_nodes(there):
        return True
    if here.geographic != there.geographic:
        raise ValueError("only one of the background and the observations has latitudes and longitudes")
    return False


class Fields(Observed):
    """A second series, whose steps pair with the background's in order."""

    def __init__(self, args: argparse.Namespace, history: History) -> None:
        super().__init__(history)
        series, files = history.series, find_files(args.observations)
        pairs = _pairs(args, series, files)
        numbers = [[field.name for field in series.fields].index(name) for name in pairs]
        source = open_files(files, list(pairs.values()), args.magnitude, ranks=series._whole._ranks)
        require_same_pieces(source, series, numbers, "the observations are")
        self.files = source.files
        if len(source) != len(series):
            raise ValueError(
                f"the background has {len(series)} steps but the observations have {len(source)}; "
                "they pair in order, so choose as many of each with a glob"
            )
        on_nodes = [_on_same_nodes(source, number, series._whole, at) for number, at in enumerate(numbers)]
        self.replicated, ranks = not all(on_nodes), series._ranks
        if not self.replicated:
            source, self.ranks = divided(source, ranks), ranks
        elif ranks.many:
            warn(f"{files[0]} is not on the background's nodes, so every rank holds all the observations")
        self._source = source
        blocks = [self._rows(number, at, on_nodes[number]) for number, at in enumerate(numbers)]
        matrix = sparse.vstack(blocks, format="csr")
        self._kept = np.flatnonzero(self._added(matrix.getnnz(axis=1)))
        self.size = len(self._kept)
        if not ranks.sum(self.size):
            raise ValueError(f"no node of {files[0]} lies within the background's mesh or grid")
        identity = self.size == series.size and not (matrix[self._kept] != sparse.identity(self.size)).nnz
        if (self.replicated and ranks.many) or not ranks.min(int(identity)):
            self.operator = matrix[self._kept]
        self.unit = source.fields[0].units
        if args.sigma:
            sizes = [block.shape[0] for block in blocks]
            if len(args.sigma) > len(sizes):
                sizes = [field.nodes for field in source.fields for _ in range(field.components)]
            if len(args.sigma) not in (1, len(sizes)):
                raise ValueError(f"give --sigma once, or once for each of {', '.join(pairs)}, or of their components")
            self.sigma = args.sigma[0] if len(args.sigma) == 1 else np.repeat(args.sigma, sizes)[self._kept]
        if len(pairs) < len(series.fields):
            self.notes.append(f"observed: {', '.join(pairs)}; the other fields follow through the covariance")
        for block, field in zip(blocks, source.fields, strict=True):
            placed = self._added(block.getnnz(axis=1)) > 0
            both = np.array([source.read(0)[field.entries], self._added(block @ series.read(0))])[:, placed]
            stride = int(self.ranks.sum(len(placed))) // _COMPARED + 1 if self.ranks.many else 1
            check_magnitudes(*np.hstack(self.ranks.gather(both[:, ::stride])))

    @property
    def ids(self) -> Indices:
        return self._source._ids if self.ranks.many else super().ids

    def _rows(self, number: int, at: int, on_nodes: bool) -> Any:
        """The operator for one observed field, with an empty row for a node that has no counterpart."""
        series, seen, there = self._series, self._source.fields[number], self._source._layout[number]
        if on_nodes:
            cut = self.replicated and series._ranks.many
            target = series._whole if cut else series
            rows = sparse.eye(seen.components * seen.nodes, target.size, target.fields[at].entries.start, format="csr")
            return rows[:, series._ids] if cut else rows
        field, name = series.fields[at], series.fields[at].name
        assert there is not None
        parts = [f"{name}:{'xyz'[i] if field.components <= 3 else i}" for i in range(field.components)]
        placed = [series._place(there.positions, part) for part in (parts if field.components > 1 else [name])]
        self.notes.append(
            f"{name} is observed on other nodes than the background's, which is interpolated to "
            f"{seen.nodes - len(placed[0][1]):,} of those {seen.nodes:,}"
        )
        return sparse.vstack([matrix for matrix, _ in placed], format="csr")

    def values(self, indices: Sequence[int]) -> Array:
        values = self._source.read(list(indices))
        return values if self.size == values.shape[1] else values[:, self._kept]
