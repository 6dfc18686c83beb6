"""What a 3D analysis with a linear operator settles before its first step."""

import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hyvar._checks import Array, positive, require_memory
from hyvar._parallel import SERIAL, Ranks
from hyvar.covariance import Covariance, ObservedCovariance
from hyvar.innovations import Background, share_sensors
from hyvar.methods._log_network import LogNetwork
from hyvar.methods._ranges import LogTransform, check_transform, checked_bounds
from hyvar.methods._single import inward
from hyvar.observations import Identity, LinearMap, MatrixMap, Selection, sparse_rows
from hyvar.solvers import Posterior, SeriesSolver, SolverOptions, Unserved


class Setup:
    """B, H and the options, checked against each other, with the solver that keeps their factorisations."""

    dtype: Any = np.float64
    """The type of the results."""

    def __init__(
        self,
        covariance: Covariance,
        operator: LinearMap,
        error_covariance: Array | None,
        options: SolverOptions,
        bounds: Any,
        transform: LogTransform | None,
        background_check: float | None,
        replicated: bool,
        ranks: Ranks = SERIAL,
    ) -> None:
        if error_covariance is not None and (options.huber or transform or (ranks.many and not replicated)):
            raise ValueError(
                "error_covariance cannot be combined with huber or transform, and under MPI it needs replicated=True"
            )
        if transform is not None:
            if options.solver == "local":
                raise Unserved("cannot be combined with a transform")
            check_transform(transform)
            operator = _with_weights(operator)
        self.covariance, self.operator, self.transform, self.ranks = covariance, operator, transform, ranks
        self.bounds = checked_bounds(bounds, covariance.shape[0])
        if options.single:
            self.dtype, self.bounds = np.float32, inward(self.bounds)
        self.threshold = None if background_check is None else positive(background_check, "background_check")
        ranks.same((options, transform, self.threshold, replicated), "the options of the analysis")
        if transform is not None:
            options = replace(options, single=False)
        dual, screened = options.solver in ("dual", "local"), self.threshold is not None
        observed, self.sensors = share_sensors(covariance, operator, ranks, replicated, dual, screened)
        self.solver = SeriesSolver(observed, options, error_covariance)
        self.network = None if transform is None else self._log_network(options)
        self.lock = threading.Lock()

    def _log_network(self, options: SolverOptions) -> LogNetwork:
        observed, size, gathered = self.solver.observed, self.covariance.shape[0], self.sensors.ranks.many
        read, compact = (MatrixMap(self.sensors.operator) if gathered else self.operator).support()
        if observed.ranks.min(int(compact.is_identity)):
            return LogNetwork(observed, None, options, observed.ranks.max)
        if gathered:
            own = Selection(np.unique(self.operator.sparse().indices).astype(np.int64), size)
            nodes = share_sensors(self.covariance, own, self.ranks, False, True, False)[0]
            return LogNetwork(nodes, self.sensors.operator, options, observed.ranks.max)
        selection = Identity(size) if read is None else Selection(read, size)
        nodes = ObservedCovariance(self.covariance, selection, observed.ranks)
        return LogNetwork(nodes, compact.sparse(), options, observed.ranks.max)

    def posterior(self, solver: SeriesSolver, groups: Any, name: str) -> Posterior:
        return Posterior(solver, groups, name, self.ranks)

    def reset(self) -> None:
        with self.lock:
            self.solver.reset()
            if self.network is not None:
                self.network.reset()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, lock=threading.Lock())

    def room_for(self, background: Background, values: Array, out: Any) -> Array:
        """Check one call's arrays, and give the rows that will hold its analysis."""
        rows = background.rows
        background.check_steps(values)
        self.ranks.same(len(values), "the number of steps")
        if self.ranks.min(int(np.isnan(rows[0]).all() if background.has_mask else not rows.size)):
            raise ValueError("the background is NaN everywhere")
        size = (2.0 if out is None else 1.0) * np.dtype(self.dtype).itemsize * rows.size
        require_memory(size, f"the analysis of {len(values):,} steps", "analyse fewer steps at a time with hv.Analyser")
        if out is None:
            return np.empty(rows.shape, self.dtype)
        shape = rows.shape[1:] if background.form.single else rows.shape
        if type(out) is not np.ndarray and not isinstance(out, np.memmap):
            raise ValueError(f"out must be a NumPy array, not {type(out).__name__}")
        if out.shape != shape or out.dtype != self.dtype or not out.flags.carray:
            wanted = f"{np.dtype(self.dtype)} of shape {shape}"
            raise ValueError(f"out must be writeable, C-ordered {wanted}, not {out.dtype} {out.shape}")
        if np.may_share_memory(out, rows) and (out.ctypes.data, out.dtype) != (rows.ctypes.data, rows.dtype):
            raise ValueError("out overlaps the background; it may be the background itself, or apart from it")
        return np.asarray(out).reshape(rows.shape)


def _with_weights(operator: LinearMap) -> LinearMap:
    """An operator whose weights are known, as the log transform needs them to be."""
    if isinstance(operator, Identity | Selection | MatrixMap) or not operator.shape[0]:
        return operator if operator.shape[0] else Selection(np.zeros(0, np.int64), operator.shape[1])
    size = 36.0 * operator.shape[0] * np.count_nonzero(operator.rows(0, 1))
    require_memory(size, "the operator's weights, which the log transform needs,", "pass it as a sparse matrix")
    return MatrixMap(sparse_rows(operator, np.arange(operator.shape[0])))


def double_only(options: Mapping[str, Any], method: str) -> None:
    """Refuse a `dtype` among the options that a method would pass on."""
    if "dtype" in options:
        raise ValueError(f"{method} works in float64, so it takes no dtype; var3d and Analyser do")


def serial_only(options: Mapping[str, Any], method: str) -> None:
    """Refuse a communicator among the options that a method would pass on."""
    if options.get("comm") is not None:
        raise ValueError(f"{method} does not run under MPI, so it takes no comm; call var3d or envar4d instead")
