"""Gather what report.html shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hyvar._checks import Array
from hyvar.cli._problem import Problem
from hyvar.cli._tally import Tally
from hyvar.io._grids import Layered
from hyvar.io._mesh import Mesh
from hyvar.io._times import format_time
from hyvar.plot import Geometry
from hyvar.plot._report import Map, render_report

_SIDES = ("background", "analysis")
_DIAGNOSTICS = {
    "chi_squared": "χ²/p",
    "sigma": "observation error used",
    "desroziers_sigma": "observation error by Desroziers's estimate",
    "background_spread": "background spread at the observations",
    "degrees_of_freedom": "degrees of freedom for signal, a step",
    "before_rms": "departure before (RMS)",
    "after_rms": "departure after (RMS)",
}


def _drawable(layout: Any, sensors: Array | None) -> tuple[Geometry, Any, str]:
    """What to draw on, which of the field's nodes go there, and the level if one was chosen."""
    if isinstance(layout, Layered):
        height = layout.levels[0] if sensors is None else np.median(sensors[:, -1])
        level = int(np.argmin(np.abs(layout.levels - height)))
        nodes = level * layout.surface.size + np.arange(layout.surface.size)
        return _drawable(layout.surface, None)[0], nodes, f", level {layout.levels[level]:g}"
    columns = [1, 0] if layout.geographic else list(range(layout.positions.shape[1]))
    points = layout.positions[:, columns]
    labels = [f"{'xyz'[axis]} (model units)" for axis in getattr(layout, "axes_kept", columns)]
    labels = ["longitude (°E)", "latitude (°N)"] if layout.geographic else labels
    if isinstance(layout, Mesh) and len(layout.cells.types):
        cells, parents = layout.simplices()
        if cells.shape[1] > 1:
            corners = layout.cells.xyz[:, layout.axes_kept]
            return (
                Geometry(corners, cells, labels=labels, cell_data=layout.on_cells),
                parents if layout.on_cells else ...,
                "",
            )
    if layout.shape is not None and len(layout.shape) == 2 and min(layout.shape) > 1:
        x, y = points.T.reshape(2, *layout.shape)
        return Geometry.grid(x, y, labels=labels, geographic=layout.geographic), ..., ""
    return Geometry(points, labels=labels), ..., ""


def _maps(problem: Problem, shown: Mapping[str, Array]) -> list[Map]:
    series, observed, maps = problem.series._whole, problem.observed, []
    for field, layout in zip(series.fields, series._layout, strict=True):
        if layout is None or series._ranks.many:
            continue
        geometry, nodes, level = _drawable(layout, observed.positions)
        tables = {name: state[field.entries].reshape(field.components, -1) for name, state in shown.items()}
        values = {name: (np.linalg.norm(t, axis=0) if len(t) > 1 else t[0])[nodes] for name, t in tables.items()}
        name = f"{field.name} magnitude" if field.magnitude or field.components > 1 else field.name
        when = f"step {problem.typical}" + f", time {format_time(series.times[problem.typical])}" * bool(series._clock)
        maps.append(Map(name, unit=field.units, when=when + level, geometry=geometry, **values))
    sensed = series._component(getattr(observed, "field", None))[0] if problem.sensors and maps else 0
    return maps[sensed : sensed + 1] + maps[:sensed] + maps[sensed + 1 :]


def render(problem: Problem, tally: Tally, summary: Mapping[str, Any], shown: Mapping[str, Array]) -> str:
    """The page. `shown` has the background, the analysis and perhaps the std of the step that is mapped."""
    series, observed = problem.series, problem.observed
    found, held = summary["diagnostics"] or {}, summary["held_out"]
    by_site: dict[str, Any] = {}
    if observed.names is not None and observed.positions is not None:
        layout: Any = series._layout[0]
        flat = layout.surface if isinstance(layout, Layered) else layout
        columns = [1, 0] if series.geographic else getattr(flat, "axes_kept", range(flat.positions.shape[1]))
        sites = found.get("sites") or [{}]
        by_site = {
            "sensors": observed.positions[:, list(columns)],
            "sites": observed.names,
            "quantity": getattr(observed, "field", None) or series.fields[0].label,
            "times": series.times,
            "readings": tally.values,
            "background_at_sites": tally.before,
            "analysis_at_sites": tally.after,
            "rejected": tally.rejected_mask(),
            "site_table": {key.replace("_", " "): [s[key] for s in sites] for key in sites[0] if key != "name"},
        }
    return render_report(
        title=f"Analysis of {', '.join(summary['fields'])}",
        maps=_maps(problem, shown),
        unit=observed.unit,
        held_out=held and {"method": held["method"], **{side: held[f"{side}_rms"] for side in _SIDES}},
        fit=None if summary["analysis_error"] is None else {side: summary[f"{side}_error"] for side in _SIDES},
        diagnostics={label: found[key] for key, label in _DIAGNOSTICS.items() if key in found},
        messages=[*summary["warnings"], *found.get("remarks", ())],
        notes=summary["notes"],
        settings={
            name: value for name, value in summary["settings"].items() if value is not None and value is not False
        },
        **by_site,
    )
