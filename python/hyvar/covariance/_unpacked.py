"""An ensemble's covariance for a filter, which cannot afford a second copy of its members."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.covariance._base import Covariance, Facade, slivers
from hyvar.covariance._ensemble import form_of, partitioned
from hyvar.covariance._forms import compact_order
from hyvar.covariance._localisation import Localisation


class UnpackedEnsemble(Facade):
    """As `EnsembleCovariance`, but it refers to the members and packs only the nodes that it is asked about.

    Whatever needs all the nodes at once, such as an operator that is known only by its products, packs them all.
    """

    def __init__(self, members: Array, localisation: Localisation | None) -> None:
        Covariance.__init__(self, members.shape[1])
        self._members, self._localisation = members, localisation
        self._is_exact = localisation is not None and localisation.modes == "exact"
        self._modes = 1 if localisation is None else math.prod(map(len, localisation._factors))
        # Nodes that are near each other must be packed together, for the kernel to skip the sensors out of their reach.
        self._sorted = None
        if localisation is not None and self._is_exact:
            points = localisation.points
            self._sorted = compact_order(points.horizontal, points.vertical, localisation._tapers)

    @cached_property
    def _form(self) -> Covariance:  # type: ignore[override]
        return self._take(slice(None))

    @property
    def _controls(self) -> int | None:
        return None if self._is_exact else len(self._members) * self._modes

    def _take(self, nodes: Indices | slice) -> Covariance:
        taper = None if self._localisation is None else self._localisation[nodes]
        rows = self._members[:, nodes] if isinstance(nodes, slice) else self._members.take(nodes, axis=1)
        return form_of(rows, taper, np.dtype(np.float64), centre=True, scale=1 / math.sqrt(len(rows) - 1))

    def _partitioned(self) -> bool | None:
        return partitioned(self._localisation)

    def _add_expansion(self, control: Array, out: Array) -> None:
        for span in slivers(self.shape[0], len(self._members), len(self._members) + 2 * self._modes):
            root = self._take(span)._root
            assert root is not None
            out[:, span] += root.expand(control)

    def _add_spread(self, piece: Any, weights: Array, out: Array) -> None:
        piece = self._own(piece)
        if piece._root is not None:
            return self._add_expansion(piece._root.contract(weights), out)
        for span in slivers(self.shape[0], len(self._members)):
            nodes = span if self._sorted is None else self._sorted[span]
            out[:, nodes] += self._take(nodes)._spread(piece, weights)
