"""y - Hx at the sensors: leaving sites out, gross errors, and gathering sensors under MPI. Private to the library."""

from hyvar.innovations._background import Background, read_background, read_state
from hyvar.innovations._blocks import identity_outside, log_determinant_from
from hyvar.innovations._gather import GatheredSensors, as_matrix, share_sensors
from hyvar.innovations._leave_out import Fit, LeaveOut, leave_out_correlated, leave_out_series, precision
from hyvar.innovations._lattice import Lattice
from hyvar.innovations._neighbours import NeighbourFactor, Neighbourhoods, coarse_to_fine
from hyvar.innovations._network import Network, at_sensors
from hyvar.innovations._readings import Readings, graded_whitening, join, read_window
from hyvar.innovations._held_out import LeftOut, SiteScorer
from hyvar.innovations._low_rank import ENOUGH, is_low_rank
from hyvar.innovations._sampling import evenly, search_blocks, whole_sites
from hyvar.innovations._tiles import WIDEST, Tiling, some_patches
from hyvar.innovations._screening import gross_errors
