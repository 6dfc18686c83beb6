"""Readings at some places: a table of sensors, or `Observations` with their own operator."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hyvar._checks import Array
from hyvar._warnings import filtered, option, warn
from hyvar.geometry import centres, name_dropped
from hyvar.io import (
    Addresses,
    SensorTable,
    Step,
    column_option,
    matched_covariates,
    paths_in,
    some,
    species_key,
    species_readers,
    table_files,
)
from hyvar.observations import aligned, is_nonlinear, operator_of, rows_of, sparse_rows
from hyvar.workflow._division import Share
from hyvar.workflow._history import History
from hyvar.workflow._observed import Observed
from hyvar.workflow._options import Options


def _positions(table: SensorTable | Addresses, series: Share, field: str | None, height: float | None) -> Array:
    """The table's coordinates in the columns that the series expects."""
    assert table.positions is not None
    geometry = series.layout[series.component(field)[0]]
    if geometry is None:
        raise ValueError(f"{series.name} holds no positions, so sensors cannot be placed; add {option('points')}")
    order = ("latitude", "longitude", "z") if series.geographic else ("x", "y", "z")
    given = dict(zip(table.axes, table.positions.T, strict=True))
    if height is not None:
        given["z"] = np.nan_to_num(given.get("z", np.full(len(table.sites), np.nan)), nan=height)
    needed = [order[axis] for axis in geometry.axes_kept]
    if lacking := [name for name in needed if name not in given]:
        one, columns = f"give one for all with {option('height')}", f"name the columns with {column_option('ROLE')}"
        advice = one if lacking == ["z"] else columns
        raise ValueError(f"the model has {', '.join(needed)}, but the sensors have {', '.join(given)}; {advice}")
    return np.column_stack([given.get(name, np.zeros(len(table.sites))) for name in order])


def _table(options: Options, field: str) -> SensorTable:
    """A table with positions. Unless a species is named, the one that is named like the model's field is read."""
    if not isinstance(table := options.observations, SensorTable):
        held, read = species_readers(table, vars(options) | {"columns": options.column})
        table = read(options.species or (field if species_key(field) in map(species_key, held) else None))
    if table.positions is None:
        raise ValueError(
            f"the table does not say where {some(table.sites)} are; give a list of sites with x, y, z or "
            f"latitude and longitude, with {option('sites', 'sites.csv')}"
        )
    return table


class _Placed(Observed):
    """Named sites with positions, of which those within the model are `kept`."""

    is_table = True

    def _place(self, table: SensorTable | Addresses, height: float | None, noun: str) -> None:
        series = self._series
        positions = _positions(table, series, self.field, height)
        matrix, reasons = series.place(positions, self.field)
        if len(reasons) == len(positions):
            raise ValueError(
                f"no {noun} lies within the model: {table.sites[0]}, for one, is {reasons[0]}; "
                f"the model's {series.whole.describe_space()[-1]}"
            )
        with filtered(lambda text, kind: noun == "sensor"):
            placed = name_dropped(matrix, reasons, table.sites)
        self.operator, self.dropped, self.kept, self.size = placed.matrix, placed.dropped, placed.kept, len(placed.kept)
        self.names, self.positions = [table.sites[i] for i in placed.kept], positions[placed.kept]

    def modelled(self, step: Step, state: Array, own: Array) -> Array:
        series = self._series
        same_nodes = step.to_own is None
        if not self._irregular or (same_nodes and series.everywhere(np.array_equal(np.isnan(step.own), series.mask))):
            return self.apply(own)
        assert self.positions is not None
        matrix, reasons = series.place(self.positions, self.field, step)
        read = self._added(matrix @ own)
        read[list(reasons)] = np.nan
        return read


class Listed(_Placed):
    """Places at which the analysis is wanted. They have no readings."""

    def __init__(self, sites: Addresses, options: Options, history: History, field: str | None) -> None:
        super().__init__(history)
        self.field = field
        self._place(sites, options.height, "site")
        self.covariates = {name: values[None, self.kept] for name, values in sites.covariates.items()}
        if self.dropped:
            reasons = some(f"{name} ({why})" for name, why in self.dropped.items())
            warn(f"{len(self.dropped)} of {len(sites.sites)} sites have no value: {reasons}")

    def values(self, indices: Sequence[int]) -> Array:
        return np.full((len(indices), self.size), np.nan)

    def held_in_memory(self) -> Iterable[Any]:
        return ()


class Sensors(_Placed):
    """A table's readings, matched to the steps and placed on the mesh."""

    def __init__(self, options: Options, history: History) -> None:
        super().__init__(history)
        series = history.series
        if len(options.sigma or ()) > 1 or len(options.observed_field or ()) > 1:
            raise ValueError(
                f"a sensor table measures one field; give one {option('sigma')} and {option('observed_field')}"
            )
        self.field = options.observed_field[0] if options.observed_field else None
        measured = series.fields[series.component(self.field)[0]]
        table = _table(options, measured.name)
        paths = [paths_in(source) for source in (options.observations, () if options.sites is None else options.sites)]
        self.files, self._in_memory = table_files([path for own in paths for path in own or ()]), None in paths
        sigma = options.sigma[0] if options.sigma else None
        matched = table.match(series.times, tolerance=options.time_tolerance, start=options.time_origin, sigma=sigma)
        self._place(table, options.height, "sensor")
        self._values = matched.values[:, self.kept]
        own = matched_covariates(table, series.times, options.time_tolerance, options.time_origin)
        self.covariates = {name: values[:, self.kept] for name, values in own.items()}
        self.unit = measured.units or table.unit
        self.notes = [*table.notes, *table.dropped, *matched.notes]
        if np.isnan(self._values).all():
            raise ValueError("every reading that matches a step is from a sensor that was dropped")
        if matched.sigma is not None:
            spread = matched.sigma[:, self.kept]
            # A missing reading's sigma is never used; one that repeats lets the solver keep its factors.
            usual = np.nan_to_num(np.fmax.reduce(spread, axis=0), nan=np.nanmax(spread))
            spread = np.where(np.isnan(spread), usual, spread)
            self.sigma = spread if np.ptp(spread, axis=0).any() else usual if np.ptp(usual) else float(usual[0])

    def values(self, indices: Sequence[int]) -> Array:
        return self._values[list(indices)]

    def held_in_memory(self) -> Iterable[Any]:
        return [self._values, self.sigma, self.positions, self.names, *self.covariates.values()] * self._in_memory


class Given(Observed):
    """A user's `Observations`. Their operator acts on a step as the user would flatten it."""

    def __init__(self, options: Options, history: History) -> None:
        super().__init__(history)
        series, given = history.series, options.observations
        if is_nonlinear(given.operator):
            raise ValueError("assimilate needs a linear operator; hv.var3d takes a nonlinear one")
        if options.sigma and (given.sigma is not None or len(options.sigma) > 1):
            raise ValueError("sigma= must be one number, and is only for Observations that have no errors of their own")
        given = aligned(given, series.whole.labels(), needs_sigma=False)
        self._values, self.error_covariance = rows_of(given), given.error_covariance
        if len(self._values) != len(series):
            raise ValueError(
                f"the model has {len(series)} steps but the readings have {len(self._values)}; "
                "pass one row for each step (NaN if missing)"
            )
        self.size, self.sigma = self._values.shape[1], options.sigma[0] if options.sigma else given.sigma
        operator, order = operator_of(given, series.whole_size), series.whole.own_order()
        matrix = sparse_rows(operator, np.arange(self.size))
        self._matrix = matrix = matrix if order is None else matrix[:, np.argsort(order)]
        if given.operator is not None or order is not None or series.divided:
            self.operator = matrix[:, series.ids] if series.divided else matrix
        if given.operator is not None:
            self.names = [f"sensor {number}" for number in range(self.size)]
            nodes, positions = series.layout[0], series.whole.positions
            if nodes is not None and positions is not None and len(positions) == series.whole_size:
                self.positions = np.zeros((self.size, max(nodes.axes_kept[-1] + 1, 3)))
                self.positions[:, nodes.axes_kept] = centres(matrix, positions)[:, : len(nodes.axes_kept)]

    def values(self, indices: Sequence[int]) -> Array:
        return self._values[list(indices)]

    def held_in_memory(self) -> Iterable[Any]:
        return self._values, self.sigma, self.error_covariance, *sparse.find(self._matrix)
