"""Background error covariances."""

from hyvar.covariance._base import Covariance, RowOperator, controls_of, mask_of, over_window, pairwise_of, root_of
from hyvar.covariance._base import draw_controls, slivers
from hyvar.covariance._diffusion import DiffusionCovariance
from hyvar.covariance._domain import Domain, checked_points, count_points, numbered_labels, rescaled
from hyvar.covariance._ensemble import EnsembleCovariance
from hyvar.covariance._error_terms import ErrorTerm, ErrorTerms, Features, Frame, Predictors, SensorPairs, Sizes
from hyvar.covariance._forms import four_rows
from hyvar.covariance._power import POWERS, Power
from hyvar.covariance._smoothing import Smoother
from hyvar.covariance._estimated import read_states
from hyvar.covariance._hybrid import BlockCovariance, HybridCovariance
from hyvar.covariance._localisation import Localisation, check_localisation, local_weights, order_in_space
from hyvar.covariance._made_for import FieldRecord, MadeFor, check_fields, check_layout, check_logarithm, layout_of
from hyvar.covariance._made_for import pieces_of
from hyvar.covariance._observed import ObservedCovariance, check_division, gathered
from hyvar.covariance._pairs import Pairs, Places, observed_fields
from hyvar.covariance._parts import draws_at, split_diagonal
from hyvar.covariance._pairwise import PairTerm, Pairwise
from hyvar.covariance._recursive import RecursiveFilterCovariance
from hyvar.covariance._roots import EPSILON, MatrixRoot, Root, batches, unit_rows, whitened
from hyvar.covariance._sampling import METHODS, sample_ensemble
from hyvar.covariance._single import SINGLE_RANGE, SingleRoot
from hyvar.covariance._static import DenseCovariance, DiagonalCovariance, DistanceCovariance, as_covariance
from hyvar.covariance._static import checked_model_error, full_root
from hyvar.covariance._storage import load_covariance, save_covariance, save_with
from hyvar.covariance._svd import TruncatedSVD
from hyvar.covariance._tapers import SOAR, TAPERS, AutoRegressive, CosineTaper, GaspariCohn, InverseQuadratic
from hyvar.covariance._terms import CORRELATIONS, TERMS, EnsembleTerm, Parameter, StaticTerm, TrendTerm, sum_of_terms
from hyvar.covariance._unpacked import UnpackedEnsemble

__all__ = ["BlockCovariance", "Covariance", "EnsembleCovariance", "HybridCovariance", "Localisation", "TruncatedSVD"]
__all__ += ["DenseCovariance", "DiagonalCovariance", "DiffusionCovariance", "DistanceCovariance"]
__all__ += ["SOAR", "AutoRegressive", "CosineTaper", "GaspariCohn", "InverseQuadratic", "RecursiveFilterCovariance"]
__all__ += ["load_covariance", "sample_ensemble", "save_covariance"]
