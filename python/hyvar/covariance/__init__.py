"""Background error covariances."""

from hyvar.covariance._base import Covariance
from hyvar.covariance._diffusion import DiffusionCovariance
from hyvar.covariance._ensemble import EnsembleCovariance
from hyvar.covariance._hybrid import BlockCovariance, HybridCovariance
from hyvar.covariance._localisation import Localisation
from hyvar.covariance._recursive import RecursiveFilterCovariance
from hyvar.covariance._sampling import sample_ensemble
from hyvar.covariance._static import DenseCovariance, DiagonalCovariance, DistanceCovariance
from hyvar.covariance._storage import load_covariance, save_covariance
from hyvar.covariance._svd import TruncatedSVD
from hyvar.covariance._tapers import SOAR, AutoRegressive, CosineTaper, GaspariCohn, InverseQuadratic

__all__ = [
    "SOAR",
    "AutoRegressive",
    "BlockCovariance",
    "CosineTaper",
    "Covariance",
    "DenseCovariance",
    "DiagonalCovariance",
    "DiffusionCovariance",
    "DistanceCovariance",
    "EnsembleCovariance",
    "GaspariCohn",
    "HybridCovariance",
    "InverseQuadratic",
    "Localisation",
    "RecursiveFilterCovariance",
    "TruncatedSVD",
    "load_covariance",
    "sample_ensemble",
    "save_covariance",
]
