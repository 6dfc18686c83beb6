"""The sensors as a function of the field's logarithm, and the linear problems that approximate them."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import ObservedCovariance
from hyvar.methods._log_readings import pull_of
from hyvar.solvers import SeriesSolver, SolverOptions, reweight

# Up to this many nodes, B between them is kept as a matrix, and many steps are solved in one call.
_DENSE_NODES = 3000
# So few sensors are solved for soonest in their own space, however few control variables there are.
_FEW_SENSORS = 150
_WELL_CONDITIONED = 1e8


class Tangent(NamedTuple):
    """The Jacobian N = diag(1 / size) H diag(field) at each step. For interpolation its rows add up to 1."""

    #: x + offset at the nodes that are read.
    field: Array
    #: |H| times that, which is the prediction plus the offset unless H has negative weights.
    size: Array

    def at(self, steps: Any) -> "Tangent":
        return Tangent(self.field[steps], self.size[steps])


class Linear(NamedTuple):
    """The solutions of the linear problems, with a row for each step."""

    #: Control variables χ, or else weights v on the nodes, which make the change V χ or B v.
    coefficients: Array
    #: Each reading's residual divided by its variance.
    pull: Array
    iterations: Indices
    converged: Mask


class LogNetwork:
    """B at the `nodes` that are read, and H as a `matrix` on them. It is None if each sensor reads one with weight 1.

    `largest` completes a maximum over these sensors with those that are held elsewhere.
    """

    def __init__(
        self, nodes: ObservedCovariance, matrix: Any, options: SolverOptions, largest: Callable[[Any], Any]
    ) -> None:
        self.nodes, self.matrix, self.options, self.largest = nodes, matrix, options, largest
        self._settings = dataclasses.replace(options, huber=None)
        self._magnitudes = None if matrix is None else abs(matrix)
        self._solver = SeriesSolver(nodes, self._settings)
        #: False if other processes hold more of the sensors.
        self.is_whole = bool(nodes.total(1) == 1)

    def reset(self) -> None:
        self._solver.reset()

    def apply(self, rows: Array) -> Array:
        """H times each row."""
        return rows if self.matrix is None else np.ascontiguousarray((self.matrix @ rows.T).T)

    def tangent(self, field: Array, sigma: Array) -> Tangent:
        size = field if self._magnitudes is None else (self._magnitudes @ field.T).T
        return Tangent(field, np.maximum(size, 1e-30 * sigma, order="C"))

    def forward(self, tangent: Tangent, rows: Array) -> Array:
        """N times each row."""
        return rows if self.matrix is None else self.apply(tangent.field * rows) / tangent.size

    def backward(self, tangent: Tangent, rows: Array) -> Array:
        """Nᵀ times each row."""
        return rows if self.matrix is None else tangent.field * (rows / tangent.size @ self.matrix)

    def _stacked(self, tangent: Tangent, apart: bool = False) -> Any:
        """Every step's N, one below another and, if `apart`, each on columns of its own."""
        H, steps = self.matrix, np.arange(len(tangent.field))[:, None]
        data = H.data * tangent.field[:, H.indices] / np.repeat(tangent.size, np.diff(H.indptr), axis=1)
        columns, starts = H.indices + steps * (H.shape[1] * apart), np.append(0, H.indptr[1:] + steps * H.nnz)
        shape = (len(steps) * H.shape[0], H.shape[1] * (len(steps) if apart else 1))
        return scipy.sparse.csr_matrix((data.ravel(), columns.ravel(), starts), shape)

    def solver(self, tangent: Tangent) -> SeriesSolver:
        """The solver of the linear problem at one step."""
        if self.matrix is None:
            return self._solver
        return SeriesSolver(_Linearised(self, self._stacked(tangent)), self._settings)

    def choose(self, observed: ObservedCovariance, values: Array) -> str:
        """The solver's name. No two steps share a factorisation, so it is the one that suits a single step."""
        few = observed.count <= _FEW_SENSORS and self.nodes.count <= _DENSE_NODES
        if self.options.solver == "auto" and few and self.is_whole:
            return "dual"
        solver = SeriesSolver(observed, self.options)
        return solver.choose(solver.group(values, np.zeros(values.shape), np.ones(values.shape[1])), 1)

    def is_dense(self, name: str) -> bool:
        return name == "dual" and self.nodes.count <= _DENSE_NODES

    def between_sensors(self, tangent: Tangent) -> Array:
        """N B Nᵀ at each step, if the network `is_dense`."""
        (steps, count), B = tangent.size.shape, self.nodes.matrix
        if self.matrix is None:
            return np.tile(B, (steps, 1, 1))
        half = (self._stacked(tangent) @ B).reshape(steps, count, len(B)).transpose(0, 2, 1).reshape(-1, count)
        return np.asarray(self._stacked(tangent, apart=True) @ half).reshape(steps, count, count)

    def spans(self, steps: int, name: str) -> list[slice]:
        """Runs of steps whose arrays take a few megabytes."""
        count = self.nodes.operator.shape[0] if self.matrix is None else self.matrix.shape[0]
        width = max(self.nodes.operator.shape[0], count, 1) * (max(count, 1) if self.is_dense(name) else 2)
        length = max(2**20 // int(self.largest(width)), 1)
        return [slice(start, start + length) for start in range(0, steps, length)]

    def variance(self, tangent: Tangent, name: str) -> Array:
        """The diagonal of N B Nᵀ / α at each step."""
        if self.matrix is None:
            found = np.broadcast_to(self.nodes.variance, tangent.size.shape)
        elif self.is_dense(name):
            found = self.between_sensors(tangent).diagonal(axis1=1, axis2=2)
        else:
            found = np.array([self.solver(tangent.at([k])).observed.variance for k in range(len(tangent.size))])
        return np.asarray(np.maximum(found, 0) / self.options.alpha)

    def system(self, tangent: Tangent, precision: Array) -> Array:
        """αI + D N B Nᵀ D at each step, where D holds the `precision`, which is zero for a missing reading."""
        system = self.between_sensors(tangent)
        system *= precision[:, None]
        system *= precision[:, :, None]
        np.einsum("kii->ki", system)[:] += self.options.alpha
        return system

    def solve(self, tangent: Tangent, values: Array, sigma: Array, name: str, robust: Mask) -> Linear:
        """Minimise α/2 δᵀ B⁻¹ δ + ½ ‖(N δ - values) / sigma‖² at each step. NaN is a missing value.

        The `robust` steps have Huber's cost in place of the square.
        """
        steps, alpha = len(values), self.options.alpha
        control = self.in_control_space(name)
        weights = np.zeros((steps, self.nodes.root.size if control else values.shape[1]))
        iterations, converged, rest = np.zeros(steps, np.int64), np.ones(steps, bool), np.ones(steps, bool)
        if self.is_dense(name):
            precision = np.where(np.isnan(values), 0, 1 / sigma)
            system = self.system(tangent, precision)
            if (rest := np.einsum("kii->k", system) > _WELL_CONDITIONED * alpha).any():
                # Precise readings do no harm unless they repeat each other, which shows once their scale is out.
                scale = 1 / np.sqrt(np.einsum("kii->ki", system))
                system *= scale[:, None] * scale[:, :, None]
                precision *= scale
                rest[rest] = np.linalg.eigvalsh(system[rest])[:, 0] * _WELL_CONDITIONED < values.shape[1]
                system[rest] = np.eye(values.shape[1])
            weights = np.linalg.solve(system, (np.nan_to_num(values) * precision)[:, :, None])[:, :, 0] * precision
        for k in np.flatnonzero(rest | robust):
            solver, own = self.solver(tangent.at([k])), values[[k]]
            found = solver.solve(own, np.zeros(own.shape), sigma[k], name=name)[0]
            if robust[k]:
                found.is_robust = False
                reweight(SeriesSolver(solver.observed, self.options), found, own, sigma[k])
            weights[k], iterations[k], converged[k] = found.coefficients[0], found.iterations[0], found.converged[0]
        if not control:
            return Linear(self.backward(tangent, weights), alpha * weights, iterations, converged)
        residual = np.nan_to_num(values - self.forward(tangent, self.nodes.root.expand(weights)))
        # A precise reading's residual may be nothing but the solver's own error.
        noise = 1e-13 if name == "direct" else 10 * self.options.tolerance
        limit = np.where(robust, self.options.huber or np.inf, np.inf)[:, None]
        pull = np.where(np.abs(residual) > noise, pull_of(residual, sigma, limit), 0)
        return Linear(weights, pull, iterations, converged)

    def in_control_space(self, name: str) -> bool:
        if self.matrix is None or name != "direct":
            return self._solver.in_control_space(name)
        return self._direct_in_control_space

    @cached_property
    def _direct_in_control_space(self) -> bool:
        return SeriesSolver(self.nodes.through(self.matrix), self._settings).in_control_space("direct")

    def change(self, coefficients: Array, name: str) -> Array:
        """The change in the logarithm at the nodes that are read."""
        if self.in_control_space(name):
            return self.nodes.root.expand(coefficients)
        return self.nodes.product(coefficients)


class _Linearised(ObservedCovariance):
    """B as the sensors see it through one step's Jacobian."""

    def __init__(self, network: LogNetwork, jacobian: Any) -> None:
        # That one serves to solve. The rest adds the way from the nodes that are read to the whole state.
        self.__dict__.update(network.nodes.through(jacobian).__dict__)
        self._nodes, self._jacobian, self.covariance = network.nodes, jacobian, network.nodes.covariance
        if network.is_whole and network.nodes.count <= _DENSE_NODES and "matrix" in network.nodes.__dict__:
            self.__dict__["matrix"] = jacobian @ (jacobian @ network.nodes.matrix).T

    def observe(self, rows: Array) -> Array:
        return np.asarray(self._nodes.observe(rows) @ self._jacobian.T)

    def spread(self, weights: Array) -> Array:
        return self._nodes.spread(np.ascontiguousarray(weights @ self._jacobian))

    def add_increments(self, coefficients: Array, in_control_space: bool, out: Array) -> None:
        on_nodes = coefficients if in_control_space else np.ascontiguousarray(coefficients @ self._jacobian)
        self._nodes.add_increments(on_nodes, in_control_space, out)
