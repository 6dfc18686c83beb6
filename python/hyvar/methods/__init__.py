"""The assimilation methods."""

from hyvar.methods._analyser import Analyser, expecting, locally_if_cheaper
from hyvar.methods._cost import CostFunction
from hyvar.methods._cycle import cycle, kalman_filter
from hyvar.methods._ensemble import enkf, letkf
from hyvar.methods._envar4d import envar4d, fgat
from hyvar.methods._log_readings import as_logarithm
from hyvar.methods._outcomes import CycledAnalysis, EnsembleAnalysis, WindowAnalysis
from hyvar.methods._ranges import LogTransform, clip
from hyvar.methods._result import Analysis, distance_of
from hyvar.methods._var3d import blue, var3d
from hyvar.methods._var4d import var4d

__all__ = ["blue", "cycle", "enkf", "envar4d", "fgat", "kalman_filter", "letkf", "var3d", "var4d"]
__all__ += ["Analyser", "CostFunction", "LogTransform"]
__all__ += ["Analysis", "CycledAnalysis", "EnsembleAnalysis", "WindowAnalysis"]
