"""Hybrid ensemble-variational data assimilation on compiled kernels."""

import importlib
from types import ModuleType

from hyvar._config import __version__, show_config
from hyvar._warnings import ConvergenceWarning, HyvarWarning
from hyvar.covariance import (
    SOAR,
    AutoRegressive,
    BlockCovariance,
    CosineTaper,
    Covariance,
    DenseCovariance,
    DiagonalCovariance,
    DiffusionCovariance,
    DistanceCovariance,
    EnsembleCovariance,
    GaspariCohn,
    HybridCovariance,
    InverseQuadratic,
    Localisation,
    RecursiveFilterCovariance,
    TruncatedSVD,
    load_covariance,
    sample_ensemble,
    save_covariance,
)
from hyvar.geometry import Points, ring_points, sphere_points
from hyvar.kernels import set_threads, use_backend
from hyvar.methods import (
    Analyser,
    Analysis,
    CostFunction,
    CycledAnalysis,
    EnsembleAnalysis,
    LogTransform,
    WindowAnalysis,
    blue,
    cycle,
    enkf,
    envar4d,
    fgat,
    kalman_filter,
    letkf,
    var3d,
    var4d,
)
from hyvar.observations import Observations
from hyvar.tuning import tune
from hyvar.workflow import Assimilation, assimilate

__all__ = [
    "SOAR",
    "Analyser",
    "Analysis",
    "Assimilation",
    "AutoRegressive",
    "BlockCovariance",
    "ConvergenceWarning",
    "CosineTaper",
    "CostFunction",
    "Covariance",
    "CycledAnalysis",
    "DenseCovariance",
    "DiagonalCovariance",
    "DiffusionCovariance",
    "DistanceCovariance",
    "EnsembleAnalysis",
    "EnsembleCovariance",
    "GaspariCohn",
    "HybridCovariance",
    "HyvarWarning",
    "InverseQuadratic",
    "Localisation",
    "LogTransform",
    "Observations",
    "Points",
    "RecursiveFilterCovariance",
    "TruncatedSVD",
    "WindowAnalysis",
    "__version__",
    "assimilate",
    "blue",
    "cycle",
    "enkf",
    "envar4d",
    "fgat",
    "kalman_filter",
    "letkf",
    "load_covariance",
    "ring_points",
    "sample_ensemble",
    "save_covariance",
    "set_threads",
    "show_config",
    "sphere_points",
    "tune",
    "use_backend",
    "var3d",
    "var4d",
]


def __getattr__(name: str) -> ModuleType:
    """Import ``hv.io`` and its like when they are first used."""
    if name in ("diagnostics", "io", "models", "plot", "testing"):
        return importlib.import_module(f"hyvar.{name}")
    raise AttributeError(f"module 'hyvar' has no attribute {name!r}")
