"""The experiments of Lim et al., as `hyvar compare` and `hyvar demo` repeat them."""

from hyvar.experiments._comparison import Experiment, Score, Settings, default_lengths, describe, explained_variance
from hyvar.experiments._comparison import paper_rank, size_sweep, sweep_sizes, table
from hyvar.experiments._demonstration import SIGMA, SLICE_HEIGHT, PlumeTwin
from hyvar.experiments._figures import demo_figure, sweep_figure, variance_figure
