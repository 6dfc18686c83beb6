"""Readings beside their predictions: as a time series at a site, or one against the other."""

import datetime as dt
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, as_array, require
from hyvar.plot._style import ANALYSIS, BACKGROUND, LITERAL, REJECTED, with_unit

_MOST_DOTS = 20_000


def draw_series(
    ax: Any,
    times: ArrayLike,
    *,
    readings: ArrayLike | None = None,
    background: ArrayLike | None = None,
    analysis: ArrayLike | None = None,
    std: ArrayLike | None = None,
    rejected: ArrayLike | None = None,
    label: str = "",
    title: str = "",
    legend: bool = True,
    held_out: ArrayLike | None = None,
) -> None:
    """Draw one site's readings against the background and the analysis there.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        The axes to draw on.
    times : (K,) array
        The time of each step, as numbers, datetime64, timedelta64, or cftime dates in any calendar.
    readings, background, analysis : (K,) array, optional
        These are the site's values at each time. Readings are drawn as dots and the others as lines. NaN leaves a gap.
    std : (K,) array or number, optional
        The analysis error's standard deviation. It is drawn as a 95% band round `analysis`, which must be given too.
    rejected : (K,) bool array, optional
        It is True at the readings to cross out.
    label : str
        The quantity and its unit. It labels the y axis.
    title : str
        The title of the axes, such as the site's name.
    legend : bool
        If True, a legend is drawn.
    held_out : (K,) array, optional
        The analysis that was made without this site. It is drawn as a line, which is dashed if `analysis` is given too.

    See Also
    --------
    draw_map : Draws a whole field at one time.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from hyvar.plot import draw_series
    >>> ax = Figure().subplots()
    >>> draw_series(ax, [0, 1], readings=[41.5, 37], analysis=[41, 38], label="NO2 (µg/m³)", title="Roof")
    >>> ax.get_title()
    'Roof'
    """
    x = _time_axis(ax, np.asarray(times))

    def series(values: ArrayLike, name: str) -> Any:
        array = as_array(values, name)
        if array.shape != x.shape and not (name == "std" and array.ndim == 0):
            raise ValueError(f"{name} has shape {array.shape}, but there are {len(x)} times")
        return array

    lines = {"background": background, "analysis": analysis, "held_out": held_out}
    for name, values in lines.items():
        if values is not None:
            y = series(values, name)
            # A line cannot show a value with a gap on both sides.
            gap = np.pad(np.isnan(y), 1, constant_values=True)
            style = {"color": BACKGROUND if name == "background" else ANALYSIS, "label": name.replace("_", " ")}
            style["ls"] = "--" if name == "held_out" and analysis is not None else "-"
            ax.plot(x, y, **style, lw=1.4, marker="_", markevery=list(gap[:-2] & gap[2:]))
    if std is not None:
        if analysis is None:
            raise ValueError("std is drawn round the analysis; give analysis too")
        middle, reach = series(analysis, "analysis"), 1.96 * series(std, "std")
        ax.fill_between(x, middle - reach, middle + reach, color=ANALYSIS, alpha=0.18, lw=0, label="95% band")
    if readings is not None:
        y = series(readings, "readings")
        bad = np.zeros(len(x), dtype=bool) if rejected is None else series(rejected, "rejected") != 0
        ax.plot(x[~bad], y[~bad], "o", color="black", ms=3 if len(x) < 80 else 1.6, label="readings")
        if bad.any():
            ax.plot(x[bad], y[bad], "x", color=REJECTED, ms=5, label="rejected")
    ax.set_ylabel(label, **LITERAL)
    ax.set_title(title, **LITERAL)
    ax.ticklabel_format(axis="y", scilimits=(-3, 5))
    if legend and ax.lines:
        ax.legend(fontsize="small", frameon=False)


def draw_scatter(
    ax: Any, predicted: Array, readings: Array, limits: tuple[float, float], unit: str, colour: str
) -> None:
    """Readings against their predictions, with the line on which the two are equal."""
    margin = 0.03 * (limits[1] - limits[0]) or 0.03 * abs(limits[0]) or 1.0
    ends = limits[0] - margin, limits[1] + margin
    shown = slice(None, None, -(-len(readings) // _MOST_DOTS))
    faint = float(np.clip(25 / len(readings[shown]) ** 0.5, 0.15, 0.9))
    ax.plot(predicted[shown], readings[shown], "o", color=colour, ms=2 + 3 * faint, alpha=faint, mew=0)
    ax.plot(ends, ends, color="black", lw=0.8)
    ax.set(xlim=ends, ylim=ends)
    ax.set_xlabel(with_unit("prediction", unit), **LITERAL)
    ax.set_ylabel(with_unit("reading", unit), **LITERAL)
    ax.ticklabel_format(scilimits=(-3, 5))


def _time_axis(ax: Any, times: Any) -> Any:
    """Label the axis, and return the times as Matplotlib can plot them."""
    if times.ndim != 1 or not len(times):
        raise ValueError(f"times must have shape (K,), not {times.shape}")
    if times.dtype.kind == "m":
        ax.set_xlabel("time (s)")
        return times / np.timedelta64(1, "s")
    if hasattr(times[0], "calendar"):
        days = np.array([(time - times[0]).total_seconds() / 86400 for time in times])
        shown = "%Y" if np.ptp(days) > 3000 else "%Y-%m-%d" if np.ptp(days) > 5 else "%m-%d %H:%M"
        ax.xaxis.set_major_formatter(lambda day, _: (times[0] + dt.timedelta(days=day)).strftime(shown))
        ax.locator_params(axis="x", nbins=4)
        ax.set_xlabel(f"date ({times[0].calendar} calendar)")
        return days
    if times.dtype.kind == "M" or isinstance(times[0], dt.date):
        dates = require("matplotlib.dates", "plot")
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        ax.set_xlabel("time (UTC)")
        return times
    ax.set_xlabel("time (model units)")
    return as_array(times, "times")
