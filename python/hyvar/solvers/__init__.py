"""Minimisers. They see operators and cost functions, never a kind of covariance. Private to the library."""

from hyvar.solvers._cost import prefers_local, two_way_costs
from hyvar.solvers._direct import without_gaps
from hyvar.solvers._gauss_newton import gauss_newton
from hyvar.solvers._huber import reweight, robust_sigma
from hyvar.solvers._local import LocalSystem
from hyvar.solvers._local_covariance import LocalCovariance
from hyvar.solvers._many import Unserved
from hyvar.solvers._options import SOLVERS, Solution, SolverOptions
from hyvar.solvers._posterior import Posterior
from hyvar.solvers._series import SeriesSolver
from hyvar.solvers._single import single_weights
from hyvar.solvers._unpreconditioned import StateSpaceSolver
from hyvar.solvers._two_way import TwoWayPosterior, TwoWayPrediction
from hyvar.solvers._step_weights import StepGroup
from hyvar.solvers._cells import halves, halves_of, over_cells
from hyvar.solvers._patches import enough_width, patches_round
from hyvar.solvers._two_way_local import LocalPrediction, LocalTwoWay
from hyvar.solvers._two_way_terms import TwoWayTerms
from hyvar.solvers._two_way_distance import two_way_distance
