"""The only place that picks compiled or NumPy code. Private to the library."""

from hyvar.kernels._backend import AVAILABLE, backend_name, use_backend
from hyvar.kernels._calls import Cloud, Factors, allocate, contract, correlate, expand, gather, gram, letkf, misfit
from hyvar.kernels._calls import normals, pack, recursive_filter, row_sums, sample, tridiagonal, waves
from hyvar.kernels._numpy import AUTO_REGRESSIVE, COSINE, GASPARI_COHN, INVERSE_QUADRATIC, ONE, TaperSpec
from hyvar.kernels._numpy import BLOCK, huber_loss, split_mix, taper, unpack
from hyvar.kernels._staircase import EPSILON, STIFF, staircase, stiff_transform
from hyvar.kernels._threads import blas_for, serial_blas, set_threads, threads
from hyvar.kernels._neighbours import Lists, Readings, Tree, condition, explained, interpolate, locate, runs
from hyvar.kernels._neighbours import spread_out, summarise, sweep
from hyvar.kernels._numpy_systems import COVARIANCE, JITTER, PRECISION, RESIDUAL, WHITENED, Model, covariances
from hyvar.kernels._numpy_trees import AXES, Ints
