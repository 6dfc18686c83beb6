"""Maps of a field."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, require
from hyvar.plot._geometry import Geometry, Section
from hyvar.plot._style import ANALYSIS, EMPTY, LITERAL

MOST_ELONGATED = 8.0  # beyond this, a map to scale is too thin to read


def draw_map(
    ax: Any,
    geometry: Geometry,
    values: ArrayLike,
    *,
    label: str = "",
    diverging: bool = False,
    limits: tuple[float, float] | None = None,
    sensors: ArrayLike | None = None,
    cut: tuple[int, float] | None = None,
    colourbar: bool = True,
) -> Any:
    """Draw a field: as a curve in 1D, a map in 2D, and a map of one plane in 3D.

    Where there are no cells, or the values are NaN, the map stays grey.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        The axes to draw on.
    geometry : Geometry
        It says where the values lie.
    values : (n,) array
        There is one for each of the geometry's points or cells. On a grid they may also have the grid's shape.
    label : str
        The quantity and its unit. It labels the colour bar, or the y axis of a curve.
    diverging : bool
        Use blue and red, centred on zero: for increments and errors.
    limits : (low, high), optional
        The range of the colours, or of a curve's y axis. By default it is that of the values drawn. With `diverging` it
        is widened to be symmetric about zero.
    sensors : (p, d) array, optional
        These positions are marked. In 3D all are projected on the plane, and those far from it are hollow.
    cut : (axis, position), optional
        The plane to show of a 3D field, where the axis is 0, 1 or 2. By default it is the level of the middle sensor
        or, without sensors, of the value of largest magnitude.
    colourbar : bool
        If True, a colour bar is drawn beside the map.

    Returns
    -------
    matplotlib.artist.Artist
        The artist that shows the values.

    See Also
    --------
    draw_series : Draws one site's values through time.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from hyvar.plot import Geometry, draw_map
    >>> mesh = Geometry([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], labels=("x (m)", "y (m)"))
    >>> drawn = draw_map(Figure().subplots(), mesh, [-1.0, 0.5, 3.0], label="increment (K)", diverging=True)
    >>> [float(limit) for limit in drawn.get_clim()]
    [-3.0, 3.0]
    """
    if not isinstance(geometry, Geometry):
        raise ValueError(f"geometry must be a hyvar.plot.Geometry, not {type(geometry).__name__}")
    if limits is not None and not -np.inf < limits[0] <= limits[1] < np.inf:
        raise ValueError(f"limits must be finite, the lower one first, not {limits!r}")
    places = None if sensors is None else geometry._sensors(sensors)
    section = geometry._section(geometry._values(values), cut, places)
    low, high = colour_range(section.values if limits is None else np.array(limits), diverging)
    ax.set_xlabel(geometry._labels[section.axes[0]], **LITERAL)
    if len(section.axes) == 1:
        ax.set_ylabel(label, **LITERAL)
        ax.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
        if places is not None:
            along = places[:, section.axes[0]]
            ax.plot(along, np.full(len(along), 0.03), "k^", ms=5, transform=ax.get_xaxis_transform())
        return _curve(ax, section, geometry._cell_data)
    drawn = _surface(ax, geometry, section)
    drawn.set(cmap="RdBu_r" if diverging else "viridis", clim=(low, high), rasterized=True)
    ax.set_facecolor(EMPTY if section.cells is not None or geometry._shape else "#eceef0")
    ax.set_ylabel(geometry._labels[section.axes[1]], **LITERAL)
    if geometry._shape is None:
        ax.update_datalim(geometry._points[:, section.axes])
        ax.margins(0.02 if section.cells is None else 0)
    if 1 / MOST_ELONGATED <= elongation(geometry, section) <= MOST_ELONGATED:
        ax.set_aspect(_stretch(geometry))
    if section.cut:
        plane = f"{geometry._labels[section.cut[0]]} {'≈' if section.cells is None else '='} {section.cut[1]:.4g}"
        ax.set_title(plane, loc="right", fontsize="small", **LITERAL)
    if places is not None:
        _mark(ax, geometry, section, places)
    if colourbar:
        seen = section.values[np.isfinite(section.values)]
        extend = ("neither", "min", "max", "both")[int((seen < low).any()) + 2 * int((seen > high).any())]
        bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.025, 0, 0.03, 1)), extend=extend)
        bar.formatter.set_powerlimits((-3, 5))
        bar.ax.yaxis.set_offset_position("left")
        bar.set_label(label, **LITERAL)
    return drawn


def colour_range(values: Array, diverging: bool) -> tuple[float, float]:
    """A range that covers the values and is never empty."""
    seen = values[np.isfinite(values)]
    low, high = (float(seen.min()), float(seen.max())) if len(seen) else (0.0, 0.0)
    if diverging:
        reach = max(-low, high) or 1.0
        return -reach, reach
    return (low, high) if low < high else (low, low + (abs(low) / 10 or 1.0))


def _stretch(geometry: Geometry) -> float:
    """How much longer a unit of y is than one of x."""
    north = geometry._points[:, -1]
    return 1 / max(np.cos(np.radians((north.min() + north.max()) / 2)), 0.3) if geometry._geographic else 1.0


def elongation(geometry: Geometry, section: Section) -> float:
    """A map's width over its height, drawn to scale; infinite for a curve."""
    extent = np.ptp(geometry._points[:, section.axes], axis=0)
    return float(extent[0] / extent[1] / _stretch(geometry)) if len(extent) == 2 else np.inf


def _curve(ax: Any, section: Section, cell_data: bool) -> Any:
    along = section.points[:, 0]
    if section.cells is None:
        order = np.argsort(along, kind="stable")
        return ax.plot(along[order], section.values[order], ".-", color=ANALYSIS, ms=3, lw=1)[0]
    # Each cell is a stroke of its own, so that gaps and jumps between cells stay open.
    values, cells = section.values, section.cells
    heights = np.broadcast_to(values[:, None], cells.shape) if cell_data else values[cells]
    x, y = (np.column_stack([ends, np.full(len(ends), np.nan)]).ravel() for ends in (along[section.cells], heights))
    return ax.plot(x, y, color=ANALYSIS, lw=1.5, solid_capstyle="round")[0]


def _surface(ax: Any, geometry: Geometry, section: Section) -> Any:
    x, y = section.points.T
    values, cells = section.values, section.cells
    if geometry._shape is not None:
        shaped = (array.reshape(geometry._shape) for array in (x, y, values))
        return _grid(ax, *shaped)
    if cells is None or cells.shape[1] == 2 or not len(cells):
        if cells is not None and geometry._cell_data:
            x, y = x[cells].mean(axis=1), y[cells].mean(axis=1)
        seen = np.isfinite(values)
        return ax.scatter(x[seen], y[seen], c=values[seen], s=np.clip(3e4 / max(len(x), 1), 1, 40), linewidths=0)
    empty = np.isnan(values) if geometry._cell_data else np.isnan(values)[cells].any(axis=1)
    mesh = require("matplotlib.tri", "plot").Triangulation(x, y, cells, mask=empty)
    if geometry._cell_data:
        return ax.tripcolor(mesh, facecolors=values, antialiased=False)
    return ax.tripcolor(mesh, np.nan_to_num(values), shading="gouraud")


def _grid(ax: Any, x: Array, y: Array, values: Array) -> Any:
    def corners(centres: Array) -> Array:
        padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
        return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4

    if (x == x[0]).all():
        x, y, values = (array[:, np.argsort(x[0], kind="stable")] for array in (x, y, values))
    return ax.pcolormesh(corners(x), corners(y), np.ma.masked_invalid(values), shading="flat")


def _mark(ax: Any, geometry: Geometry, section: Section, places: Array) -> None:
    near = np.ones(len(places), dtype=bool)
    if section.cut:
        axis, level = section.cut
        near = np.abs(places[:, axis] - level) <= np.ptp(geometry._points[:, axis]) / 10
    size = np.clip(1500 / max(len(places), 1), 5, 26)
    # Where the field is itself drawn as dots, a filled mark would hide the value under it.
    dotted = section.cells is None and geometry._shape is None and not section.cut
    for chosen, face in ((~near, "none"), (near, "none" if dotted else "white")):
        if chosen.any():
            x, y = places[chosen][:, section.axes].T
            ax.scatter(x, y, s=size, facecolors=face, edgecolors="black", linewidths=0.7, zorder=3)
