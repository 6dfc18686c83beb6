"""What a run keeps of each block: enough for its summary, and nothing the size of a state."""

import base64
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.workflow._log_scale import LogScale
from hyvar.workflow._problem import Problem
from hyvar.workflow._solve import Solved

# Of whole fields, about this many observations a step are followed, for the diagnostics.
_FOLLOWED = 256


def _pack(array: Array) -> str:
    return base64.b64encode(np.ascontiguousarray(array, "<f8").data).decode()


class Recorder:
    """Turns a block into a line of the journal."""

    def __init__(self, problem: Problem) -> None:
        self._series, self._observed = problem.series, problem.observed
        self.size = int(self._observed.total(problem.observed.size))
        #: The observations whose departures are kept, of `size` in all.
        self.followed: Indices = np.arange(self.size)
        if not problem.sensors and self.size > _FOLLOWED:
            self.followed = np.sort(np.random.default_rng(0).choice(self.size, _FOLLOWED, replace=False))
        self._ids = problem.observed.ids
        self._own = np.flatnonzero(np.isin(self._ids, self.followed))
        self._order = np.argsort(np.concatenate(self._observed.gather(self._ids[self._own])))

    def __call__(self, block: range, values: Array, before: Array, after: Array, solved: Solved, clipped: int) -> Any:
        """`before` and `after` are the background and the analysis as the instruments would read them."""
        used = ~(np.isnan(values + before + after) | solved.rejected)
        squares = [
            np.einsum("kp,kp->k", *[np.where(used, x, 0)] * 2) for x in (values, values - before, values - after)
        ]
        sigma = np.broadcast_to(self._observed.sigma_at(block), values.shape)
        # The trace of HK is the sum of the analysis variances at the observations, over theirs.
        spread = np.nan if solved.std is None else self._observed.apply(solved.std)
        freedom = np.where(used, spread / sigma, 0) ** 2
        products = np.where(used, (values - before) * (values - after), 0)
        followed = np.array([x[:, self._own] for x in (values, before, after, sigma)])
        flagged = np.argwhere(solved.rejected).tolist()
        rejected = [[block[k], int(self._ids[j]), values[k, j], before[k, j]] for k, j in flagged]
        return {
            "first": block[0],
            "sums": _pack(self._observed.total(np.column_stack([*squares, used.sum(axis=1), freedom.sum(axis=1)]))),
            "products": self._observed.total([products.sum(), np.where(used, products / sigma**2, 0).sum()]).tolist(),
            "followed": _pack(np.dstack(self._observed.gather(followed))[..., self._order].transpose(1, 0, 2)),
            "rejected": sorted(entry for entries in self._observed.gather(rejected) for entry in entries),
            "clipped": int(self._series.total(clipped)),
            "converged": bool(solved.converged),
            "iterations": solved.iterations,
            "solvers": sorted(solved.solvers),
            "std_is_exact": bool(solved.std_is_exact),
        }

    def has_readings_of(self, record: Mapping[str, Any]) -> bool:
        """Whether a block's stored readings are those that the run has now. Every rank gives the same answer."""
        steps = len(base64.b64decode(record["sums"])) // (5 * 8)
        stored = np.frombuffer(base64.b64decode(record["followed"]), "<f8").reshape(steps, 4, -1)[:, 0]
        values = self._observed.values(range(record["first"], record["first"] + steps))[:, self._own]
        values = np.hstack(self._observed.gather(values))[:, self._order]
        return values.shape == stored.shape and bool(np.allclose(values, stored, rtol=1e-9, atol=0, equal_nan=True))


class RunStatistics:
    """The blocks' records, joined."""

    def __init__(self, blocks: Iterable[Mapping[str, Any]], recorder: Recorder) -> None:
        records = sorted(blocks, key=lambda block: block["first"])

        def joined(key: str) -> Array:
            return np.frombuffer(b"".join(base64.b64decode(block[key]) for block in records), "<f8")

        size, background, analysis, used, freedom = joined("sums").reshape(-1, 5).T
        self.followed, self.size = recorder.followed, recorder.size
        #: (K, followed) each.
        self.values, self.before, self.after, self.sigma = joined("followed").reshape(len(used), 4, -1).swapaxes(0, 1)
        #: The mean over steps of ‖Hx - y‖ / ‖y‖; None if every reading is zero.
        self.errors = [
            float(np.mean(np.sqrt(misfit[size > 0] / size[size > 0]))) if size.any() else None
            for misfit in (background, analysis)
        ]
        self.used, self.steps_without = int(used.sum()), int(np.sum(used == 0))
        self.freedom = float(freedom.sum() / max(np.count_nonzero(used), 1))
        #: The mean product of the departures before and after, and the same in units of sigma. Old journals lack them.
        self.products = None
        if self.used and all("products" in block for block in records):
            self.products = np.sum([block["products"] for block in records], axis=0) / self.used
        self.rejected = [entry for block in records for entry in block["rejected"]]
        self.clipped = sum(block["clipped"] for block in records)
        self.iterations = sum(block["iterations"] for block in records)
        self.converged = all(block["converged"] for block in records)
        self.std_is_exact = all(block["std_is_exact"] for block in records)
        self.solver = ", ".join(sorted({name for block in records for name in block["solvers"]}))

    def as_logarithms(self, values: Array, offset: float) -> tuple[Array, Array, Array, Array]:
        """These readings, the background, the analysis and sigma, as those of a linear problem in the logarithm."""
        size = np.where(self.before > -offset, self.before + offset, np.nan)
        scale = LogScale(self.before, size, np.ones(size.shape))
        departures, sigma = scale.departures(values, self.sigma)
        return departures, 0 * size, scale.shift(self.after), sigma

    def rejected_mask(self) -> Any:
        """(K, followed) booleans."""
        mask = np.zeros(self.values.shape, bool)
        columns = {site: column for column, site in enumerate(self.followed.tolist())} if self.rejected else {}
        for step, site, *_ in self.rejected:
            if site in columns:
                mask[step, columns[site]] = True
        return mask
