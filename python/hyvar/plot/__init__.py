"""Maps and time series, drawn on Matplotlib axes that the caller supplies."""

from hyvar.plot._geometry import Geometry
from hyvar.plot._maps import draw_map
from hyvar.plot._report import Map, plot_panels, render_report
from hyvar.plot._series import draw_series
from hyvar.plot._style import ANALYSIS, BACKGROUND, REJECTED, new_figure, save_png

__all__ = ["Geometry", "draw_map", "draw_series"]
