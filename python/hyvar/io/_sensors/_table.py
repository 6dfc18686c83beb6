"""Readings of one quantity at a set of sites."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hyvar._checks import Array, Indices
from hyvar._warnings import filtered, option
from hyvar.io._sensors._log import count
from hyvar.io._sensors._match import MatchedReadings, match_readings, time_span

_SITES_SHOWN = 30


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SensorTable:
    """Readings of one quantity, as `read_sensors` returns them: m readings at p sites, in order of time.

    Attributes
    ----------
    sites : tuple of p str
        The sites' names. A sensor that moves is a site for each of its positions.
    positions : (p, d) array or None
        The sites' coordinates; None if neither the table nor a list of sites gave any.
    axes : tuple of d str
        The columns of `positions`: some of x, y and z, or latitude, longitude and perhaps z.
    site : (m,) int array
        Each reading's index into `sites`.
    times : (m,) array or None
        UTC dates (datetime64, or cftime for a 360-day table), times in the model's unit (float), or
        step numbers (int). None if the table has no times.
    values : (m,) array
        The readings.
    sigma : (m,) array or None
        Standard deviations, if the table has them; NaN where one is blank.
    species, unit : str
        As the table spells them; empty if it does not say.
    notes, dropped : tuple of str
        What was understood, and what was left out and why.

    Examples
    --------
    >>> from hyvar.io import SensorTable
    >>> table = SensorTable(sites=("Roof",), site=np.array([0, 0]), times=np.array([0.1, 1.9]),
    ...                     values=np.array([41.5, 37.0]))
    >>> table.match([0.0, 1.0, 2.0]).values.tolist()
    [[41.5], [nan], [37.0]]
    """

    sites: tuple[str, ...]
    site: Indices
    times: NDArray[Any] | None
    values: Array
    sigma: Array | None = None
    positions: Array | None = None
    axes: tuple[str, ...] = ()
    species: str = ""
    unit: str = ""
    notes: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    _covariates: Mapping[str, Array] = field(default_factory=dict)
    """By name, each reading's value in the columns that were asked for as covariates; NaN where it has none."""
    _time_unit: float = 1.0
    """Seconds, where the heading of numeric times names another unit."""

    @property
    def geographic(self) -> bool:
        """Whether `positions` starts with latitude and longitude."""
        return "latitude" in self.axes

    def __repr__(self) -> str:
        return f"<SensorTable: {self._headline()}>"

    def _headline(self) -> str:
        what = f" of {self.species}" * bool(self.species) + f" in {self.unit}" * bool(self.unit)
        return f"{count(len(self.values), 'reading')}{what} at {count(len(self.sites), 'site')}"

    def match(
        self,
        times: ArrayLike,
        *,
        tolerance: float | str | dt.timedelta | np.timedelta64 | None = None,
        start: Any = None,
        sigma: float | None = None,
    ) -> MatchedReadings:
        """Give each reading to the nearest of a model's steps, if it lies within a tolerance.

        A reading midway between two steps goes to the earlier. Several readings of one site at one
        step are averaged (weighted, if they have a sigma), and count as one. Dates meet a model's
        own calendar by their year, month, day and time.

        Parameters
        ----------
        times : (K,) array
            The model's times: numbers, datetime64, or datetime or cftime objects in any calendar.
        tolerance : number, str or timedelta, optional
            In the model's unit of time, which is seconds for dates, or like ``"30min"``. By default
            half the median interval between steps.
        start : date or int, optional
            Where one side has dates and the other numbers: the date from which the numbers count
            seconds, or the unit that a heading like ``time (h)`` names. For a table of step numbers: the
            number of the first step (default 0).
        sigma : float, optional
            The standard deviation of readings for which the table gives none.
        """
        return match_readings(self, times, tolerance, start, sigma)

    def describe(self) -> str:
        """What was understood, and what was dropped and why, as lines of text."""
        lines = [self._headline(), f"  values: {self.values.min():.6g} to {self.values.max():.6g}"]
        if self.sigma is not None:
            lines.append(f"  sigma: {np.nanmin(self.sigma):.6g} to {np.nanmax(self.sigma):.6g}")
        if self.times is not None:
            kind = "steps" if self.times.dtype.kind == "i" else "times"
            lines.append(f"  {kind}: {len(np.unique(self.times)):,}, {time_span(self.times)}")
        lines.append(f"  sites ({', '.join(self.axes) or 'no positions; give a list with ' + option('sites')}):")
        readings = np.bincount(self.site, minlength=len(self.sites))
        for i, name in enumerate(self.sites[:_SITES_SHOWN]):
            place = "" if self.positions is None else " at " + ", ".join(f"{v:.10g}" for v in self.positions[i])
            lines.append(f"    {name}{place}: {count(readings[i], 'reading')}")
        if len(self.sites) > _SITES_SHOWN:
            lines.append(f"    and {len(self.sites) - _SITES_SHOWN:,} more")
        lines += [f"  understood: {note}" for note in self.notes]
        lines += [f"  dropped: {sentence}" for sentence in self.dropped or ["nothing"]]
        return "\n".join(lines)


def matched_covariates(table: SensorTable, times: Any, tolerance: Any, start: Any) -> dict[str, Array]:
    """The sensors' own covariates as (K, p), NaN where unknown. A value that never changes holds at every step."""
    found = {}
    for name, values in table._covariates.items():
        known, matched = ~np.isnan(values), []
        for column in (np.nan_to_num(values), 1.0 * known):
            with filtered(lambda text, kind: False):
                matched.append(
                    replace(table, values=column, sigma=None).match(times, tolerance=tolerance, start=start).values
                )
        low, high = np.full((2, len(table.sites)), np.nan)
        np.fmin.at(low, table.site, values)
        np.fmax.at(high, table.site, values)
        found[name] = np.where(low == high, low, matched[0] / np.where(matched[1] > 0, matched[1], np.nan))
    return found
