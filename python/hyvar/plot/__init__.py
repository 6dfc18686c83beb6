"""Maps and time series, drawn on Matplotlib axes that the caller supplies."""

from hyvar.plot._geometry import Geometry
from hyvar.plot._maps import draw_map
from hyvar.plot._series import draw_series

__all__ = ["Geometry", "draw_map", "draw_series"]
