"""The sensor-sized view of a background and its observations: departures, errors and rows of H."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, Indices, as_array
from hyvar._labelled import Layout, check_rows, flatten, is_lazy
from hyvar._parallel import SERIAL, Ranks
from hyvar.covariance import Covariance, ObservedCovariance, numbered_labels, rescaled
from hyvar.geometry import Points, centres, coordinates
from hyvar.innovations._gather import GatheredSensors
from hyvar.observations import (
    MatrixMap,
    Observations,
    aligned,
    evaluate,
    is_nonlinear,
    linearise,
    operator_of,
    rows_of,
    sensors_of,
    sparse_rows,
)

# Of an operator that is known only by its products, rows are worked out up to so many entries, or 1,000 rows.
_OPAQUE_ENTRIES = 2**25


class Network:
    """Readings against a background. A nonlinear operator is linearised about the middle step.

    `size` and `layout` say what a state looks like, which tells a labelled state from a series.

    `present` (K, p) marks the readings in play, and `operator` is H as a sparse matrix. If H is known
    only by its products, its rows are worked out for as many sensors as is quick, and the rest are not in play.
    Under MPI, `size` is this rank's, and the rest describes what was `gathered` on all ranks.
    """

    def __init__(
        self,
        background: Any,
        observations: Observations,
        rng: np.random.Generator,
        size: int | None,
        layout: Layout | None = None,
        ranks: Ranks = SERIAL,
    ) -> None:
        self.background, self.layout = background, layout
        if not is_lazy(background):
            self.background, form = flatten(background, "background", layout=layout, size=size)
            self.layout = form.layout or layout
        self.observations = aligned(observations, self.layout, needs_sigma=False)
        (steps, self.size), values = self.background.shape, rows_of(self.observations)
        if not steps or (steps != 1 and len(values) != steps):
            raise ValueError(
                f"the background has {steps} steps, but the observations have {len(values)}; "
                "pass one row of values for each step (NaN if missing)"
            )
        ranks.same(steps, "the number of steps")
        #: As they were passed, but in the state's order.
        self.given = self.observations
        self.gathered = GatheredSensors(self.given.operator, self.size, observations.replicated, ranks)
        if ranks.many:
            self.observations = self.gathered.observations(self.given)
            self.background = self.gathered.rows(self._blocks())
            values = rows_of(self.observations)
        self.present = ~np.isnan(values)
        middle = as_array(self.background[steps // 2 : steps // 2 + 1], "background")[0]
        self._nonlinear = is_nonlinear(observations.operator)
        linear: Any
        if self._nonlinear:
            linear = linearise(observations.operator, np.nan_to_num(middle), values.shape[1])
        else:
            linear = operator_of(self.observations, len(middle))
        wanted = np.arange(values.shape[1])
        if linear.sparse() is None:
            wanted, most = np.flatnonzero(self.present.any(axis=0)), max(_OPAQUE_ENTRIES // len(middle), 1000)
            wanted = wanted if len(wanted) <= most else np.sort(rng.choice(wanted, most, replace=False))
            self.present[:, np.setdiff1d(np.arange(values.shape[1]), wanted)] = False
        self.operator = sparse_rows(linear, wanted)
        self.exclude(np.isnan(middle))

    def exclude(self, masked: Any) -> None:
        """Take the sensors that read these nodes out of play."""
        if masked is not None and masked.any():
            self.present[:, abs(self.operator) @ masked.astype(float) > 0] = False
        if not self.present.any():
            raise ValueError("there are no readings to go by: every one is missing, or lies on a masked node")

    def sites(self, given: ArrayLike | None, points: Points | None) -> Indices:
        """Each sensor's site: as given, or else shared by sensors at one position or with one row of H."""
        if given is not None:
            check_rows(sensors_of(self.given), "sites and the observations", given)
            return numbered_labels(self.gathered.sensors(given), self.operator.shape[0], "sites", "sensor")
        if points is None:
            keys = np.random.default_rng(0).random((self.operator.shape[1], 2))
        else:
            low, high = self.gathered.ranks.box(coordinates(points))
            keys = (coordinates(self.gathered.points(points)) - low) / np.where(high > low, high - low, 1.0)
        rounded = centres(self.operator, keys).round(9)
        order = np.lexsort(rounded.T)
        sites = np.empty(len(order), dtype=np.int64)
        sites[order] = np.r_[0, np.cumsum(np.diff(rounded[order], axis=0).any(axis=1))]
        return sites

    def centres(self, points: Points) -> Array:
        """The middle of the nodes that each sensor reads, `rescaled`."""
        box = self.gathered.ranks.box(coordinates(points))
        return rescaled(centres(self.operator, coordinates(self.gathered.points(points))), box, points)

    def departures(self, rows: Indices, steps: Any = slice(None)) -> Array:
        """y - H(background) at these sensors and steps, as (steps, rows) with NaN where there is none."""
        nodes, compact = MatrixMap(self.operator[rows]).support()
        seen = []
        for block in self._blocks():
            if self._nonlinear:
                operator, count = self.observations.operator, self.operator.shape[0]
                seen += [evaluate(operator, np.nan_to_num(state), count)[rows] for state in block]
            else:
                seen += list(compact.apply(block[:, nodes]))
        if np.isinf(seen).any():
            step, sensor = np.argwhere(np.isinf(seen))[0]
            raise ValueError(f"the background has infinity at step {step}, at sensor {rows[sensor]}")
        return np.where(self.present[:, rows], rows_of(self.observations)[:, rows] - np.array(seen), np.nan)[steps]

    def _blocks(self) -> Iterator[Array]:
        steps, length = self.background.shape[0], max(1, 2**21 // max(self.size, 1))
        for start in range(0, steps, length):
            yield as_array(self.background[start : min(start + length, steps)], "background")


def at_sensors(covariance: Covariance, operator: Any) -> Array:
    """H B Hᵀ for a sparse H, touching only the nodes that it reads."""
    if not operator.count_nonzero():
        return np.zeros((operator.shape[0],) * 2)
    return ObservedCovariance(covariance, MatrixMap(operator.copy())).matrix
