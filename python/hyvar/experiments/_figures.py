"""The figures of `hyvar demo` and `hyvar compare`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hyvar.experiments._comparison import Score
from hyvar.experiments._demonstration import Slices
from hyvar.plot import ANALYSIS, BACKGROUND, REJECTED, Geometry, draw_map, new_figure


def demo_figure(slices: Slices, title: str) -> Any:
    """Truth, background and analysis, over the errors of the last two."""
    figure = new_figure(11.0, 5.9)
    axes = figure.subplots(2, 3, sharex=True, sharey=True)
    grid = Geometry.grid(slices.x, slices.y, labels=("x (m)", "y (m)"))
    top = float(np.nanpercentile([slices.truth, slices.background], 99))
    errors = slices.background - slices.truth, slices.analysis - slices.truth
    reach = float(np.nanpercentile(np.abs(errors[0]), 99))
    before, after = (np.sqrt(np.nanmean(error**2)) for error in errors)
    field: dict[str, Any] = {"limits": (0, top), "label": "concentration (µg/m³)"}
    error: dict[str, Any] = {"limits": (-reach, reach), "label": "error (µg/m³)", "diverging": True}
    panels = [
        ("Truth", slices.truth, field),
        ("Background", slices.background, field),
        ("Analysis", slices.analysis, field),
        (f"{len(slices.sensors)} sensors, seen from above", np.where(np.isnan(slices.truth), np.nan, 0), error),
        (f"Background error: RMS {before:.1f}", errors[0], error),
        (f"Analysis error: RMS {after:.1f}", errors[1], error),
    ]
    for i, (ax, (name, values, style)) in enumerate(zip(axes.flat, panels, strict=True)):
        draw_map(ax, grid, values, colourbar=i % 3 == 2, sensors=slices.sensors if i == 3 else None, **style)
        ax.set_title(name, fontsize=12)
        ax.label_outer()
    figure.suptitle(title, fontsize=11, color="#57606a")
    return figure


def sweep_figure(sizes: Sequence[int], sweep: Sequence[Score], svd: Score) -> Any:
    """The paper's Fig. 2: error and time against the number of members, beside the truncated SVD."""
    figure = new_figure(9.5, 3.6)
    error, cost = figure.subplots(1, 2)
    for ax, name, style, label in (
        (error, "fit", "-", ": fit"),
        (error, "held_out", "--", ": held out"),
        (cost, "seconds_a_step", "-", ""),
    ):
        scale = 1000 if ax is cost else 1
        if getattr(svd, name) is not None:
            curve = [scale * getattr(score, name) for score in sweep]
            ax.plot(sizes, curve, "o" + style, color=ANALYSIS, ms=4, label="ensemble" + label)
            ax.axhline(scale * getattr(svd, name), color=REJECTED, ls=style, lw=1.2, label=svd.method + label)
    for ax, label in ((error, "relative L2 error"), (cost, "time a step, with set-up (ms)")):
        ax.set(xlabel="members", ylabel=label, ylim=(0, 1.1 * ax.get_ylim()[1]))
        ax.legend(fontsize="small", frameon=False)
    return figure


def variance_figure(curves: Mapping[str, Sequence[float]]) -> Any:
    """The paper's Fig. 4: the share of each taper's variance in its leading modes."""
    figure = new_figure(5.2, 3.6)
    ax = figure.subplots()
    for (direction, shares), colour in zip(curves.items(), (ANALYSIS, REJECTED), strict=False):
        ax.plot(np.arange(1, len(shares) + 1), 100 * np.array(shares), "o-", color=colour, ms=4, label=direction)
    ax.axhline(90, color=BACKGROUND, lw=1, ls=":", label="90%")
    ax.set(xlabel="modes", ylabel="explained variance (%)", ylim=(0, 103))
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize="small", frameon=False, loc="lower right")
    return figure
