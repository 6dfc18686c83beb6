"""A window's analysis as one 3D-Var on a longer state, which holds the nodes at several steps."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from hyvar._checks import Array, Indices, as_array
from hyvar._dynamics import Dynamics
from hyvar._labelled import Form
from hyvar.covariance import Covariance, RowOperator
from hyvar.innovations import Background, Readings, join
from hyvar.methods._outcomes import Leading, WindowAnalysis
from hyvar.methods._ranges import checked_bounds
from hyvar.methods._result import Uncertainty
from hyvar.methods._var3d import var3d
from hyvar.observations import LinearMap, Observations


class Stack:
    """Which nodes at which steps make up the long state. Step 0 comes first, whole.

    A stored series is analysed everywhere. With a model, later steps need only the nodes that are read.
    """

    def __init__(self, prior: Background, window: dict[int, Readings], dynamics: Dynamics | None) -> None:
        self._prior, self._window, self._dynamics = prior, window, dynamics
        self._size, self.steps = prior.rows.shape[1], max(window) if dynamics else len(prior.rows) - 1
        if max(window) > self.steps:
            raise ValueError(f"there are observations at step {max(window)}, but the background ends at {self.steps}")
        everything = np.arange(self._size)
        self._kept = dict.fromkeys([0, *window] if dynamics else range(self.steps + 1), everything)
        self._maps: dict[int, LinearMap | None] = {step: own.linear for step, own in window.items()}
        for step, own in window.items():
            if dynamics and step and own.linear is not None:
                nodes, self._maps[step] = own.linear.support()
                self._kept[step] = everything if nodes is None else nodes
        self.nodes: Indices = np.concatenate(list(self._kept.values()))
        ends = np.cumsum([len(nodes) for nodes in self._kept.values()])
        self._slots = {
            k: slice(end - len(nodes), end) for (k, nodes), end in zip(self._kept.items(), ends, strict=True)
        }

    def collect(self, run: Iterable[Array]) -> Array:
        """The long state, or a stack of them, from the states at steps 0, 1, 2, ..."""
        return np.hstack([x[..., self._kept[step]] for step, x in enumerate(run) if step in self._kept])

    def analyse(self, covariance: Covariance, *, bounds: Any = None, **options: Any) -> WindowAnalysis:
        """Run `var3d` with the long state's covariance."""
        prior, size, dynamics = self._prior, self._size, self._dynamics
        long = self.collect(dynamics.run(prior.rows[0], self.steps) if dynamics else prior.rows)
        joined, limits = join(list(self._window.values())), checked_bounds(bounds, size)
        if limits is not None:
            # Later steps of a model's run are not part of the result, so they are left as they are.
            bounded = np.arange(len(long)) < (size if dynamics else len(long))
            bounds = [
                np.where(bounded, np.broadcast_to(limit, size)[self.nodes], free)
                for limit, free in zip(limits, (-np.inf, np.inf), strict=True)
            ]
        for (step, own), values in zip(self._window.items(), np.split(joined.values, joined.edges), strict=True):
            if own.given.operator is None:  # a whole field's masked nodes are no cause for a warning
                values[np.isnan(long[self._slots[step]])] = np.nan
        replicated = {own.given.replicated for own in self._window.values()}
        if len(replicated) > 1:
            raise ValueError("the observations must be replicated at every step, or at none")
        H, R = self._operator(joined.edges, len(joined.values)), joined.error_covariance
        sigma = joined.sigma if R is None else None
        observations = Observations(joined.values, sigma, H, error_covariance=R, replicated=replicated.pop())
        result = var3d(np.ma.masked_array(long, np.isnan(long)), observations, covariance, bounds=bounds, **options)

        state, increment = (as_array(part, "the analysis")[None] for part in (result.state, result.increment))
        form: Form = prior.form.step(0)
        if dynamics:
            run = np.array(list(dynamics.run(state[0, :size], self.steps)))
            trajectory = form.series("step", len(run)).restore(run)
        else:
            trajectory = prior.form.restore(state.reshape(self.steps + 1, size))
        first, whole = state[:, :size].copy(), result._known()
        rejected = None if result.rejected is None else np.split(result.rejected, joined.edges)
        return WindowAnalysis(
            state=form.restore(first),
            increment=form.restore(increment[:, :size].copy()),
            cost=result.cost,
            converged=result.converged,
            iterations=result.iterations,
            solver=result.solver,
            rejected=None if rejected is None else dict(zip(self._window, rejected, strict=True)),
            clipped=result.clipped,
            cost_history=result.cost_history,
            trajectory=trajectory,
            _uncertainty=Uncertainty(Leading(whole.errors, size), first, form, options.get("transform"), limits),
            _stored=None if dynamics else (whole, prior.form, state.reshape(self.steps + 1, size).shape),
        )

    def _operator(self, edges: Indices, count: int) -> Any:
        """Each step's operator on its own slot: sparse if they all are, and linear if they all are."""
        matrices = {step: own and own.sparse() for step, own in self._maps.items()}
        if all(matrix is not None for matrix in matrices.values()):
            blocks = [matrices.get(step, scipy.sparse.csr_matrix((0, len(own)))) for step, own in self._kept.items()]
            return scipy.sparse.block_diag(blocks, format="csr")
        parts = [(self._slots[step], self._maps[step], own) for step, own in self._window.items()]
        operator = _SlotOperator(parts, edges, (count, len(self.nodes)))
        return operator if None in self._maps.values() else operator.linearise(np.zeros(len(self.nodes)))


class _SlotOperator:
    """Operators side by side, some of them opaque or nonlinear."""

    def __init__(
        self, parts: list[tuple[slice, LinearMap | None, Readings]], edges: Indices, shape: tuple[int, int]
    ) -> None:
        self._parts, self._edges, self._shape = parts, edges, shape

    def __call__(self, x: Array) -> Array:
        parts = ((linear.apply if linear else own.predict)(x[None, slot]) for slot, linear, own in self._parts)
        return np.hstack(list(parts))[0]

    def linearise(self, x: Array) -> RowOperator:
        maps = [(slot, linear or own.jacobian(x[slot])) for slot, linear, own in self._parts]

        def backward(rows: Array) -> Array:
            result = np.zeros((len(rows), self._shape[1]))
            for (slot, own), part in zip(maps, np.hsplit(rows, self._edges), strict=True):
                result[:, slot] = own.transpose(part)
            return result

        return RowOperator(self._shape, lambda rows: np.hstack([own.apply(rows[:, at]) for at, own in maps]), backward)
